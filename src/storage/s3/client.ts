import type { S3Client } from '@aws-sdk/client-s3';
import { MillraceError } from '../../base/errors.js';
import { requireModule } from '../../base/lazy.js';

type Sdk = typeof import('@aws-sdk/client-s3');

export interface Connection {
  readonly sdk: Sdk;
  readonly client: S3Client;
  /** For messages. */
  readonly server: string;
}

function loadSdk(): Sdk {
  try {
    return requireModule('@aws-sdk/client-s3');
  } catch (cause) {
    throw new MillraceError(
      'PACKAGE_MISSING',
      'An s3:// address needs the AWS client. Run: npm install @aws-sdk/client-s3',
      { cause },
    );
  }
}

function originOf(endpoint: string): string {
  const origin = URL.canParse(endpoint) ? new URL(endpoint).origin : '';
  if (/^https?:/.test(origin)) return origin;
  throw new MillraceError(
    'INVALID_OPTION',
    'AWS_ENDPOINT_URL is not the address of a server.\nWrite it as http://host:port or https://host.',
  );
}

/** The endpoint, the region and the keys are found by the client, in its usual places. */
export async function connect(): Promise<Connection> {
  const sdk = loadSdk();
  const endpoint = process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL;
  const server = endpoint ? `S3 at ${originOf(endpoint)}` : 'S3';
  const settings = {
    // Other servers than Amazon's seldom have a host name for each bucket.
    forcePathStyle: Boolean(endpoint),
    followRegionRedirects: true,
    // The caller tries again, since it has to know that an answer was lost.
    maxAttempts: 1,
    // Many servers refuse the newer checksums. The signature covers each body.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
  } as const;
  const client = new sdk.S3Client(settings);
  const hasRegion = await client.config.region().then(Boolean, () => false);
  return { sdk, server, client: hasRegion ? client : new sdk.S3Client({ ...settings, region: 'us-east-1' }) };
}
