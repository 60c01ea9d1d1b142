import type { S3, S3Client } from '@aws-sdk/client-s3';
import { parseUrl } from '../../base/addresses.js';
import { MillraceError } from '../../base/errors.js';
import { requireModule } from '../../base/lazy.js';
import { invalidOption } from '../../base/options.js';

export interface S3Connection {
  readonly client: S3;
  /** The server's name in messages. */
  readonly server: string;
  /** Whether any response so far has named the server as MinIO. */
  isMinio(): boolean;
}

function loadSdk(): typeof import('@aws-sdk/client-s3') {
  try {
    return requireModule('@aws-sdk/client-s3');
  } catch (cause) {
    // The client's versions from 2027 on need Node 22. A date also holds back the packages that it depends on.
    const limit = Number.parseInt(process.versions.node, 10) < 22 ? ' --before 2027-01-01' : '';
    throw new MillraceError(
      'PACKAGE_MISSING',
      `An s3:// address needs the AWS client. Run: npm install @aws-sdk/client-s3${limit}`,
      { cause },
    );
  }
}

function originOf(endpoint: string): string {
  const url = parseUrl(endpoint);
  if (url) return url.origin;
  throw new MillraceError(
    'INVALID_OPTION',
    'AWS_ENDPOINT_URL, or the endpoint_url of the AWS profile, is not the address of a server.\nWrite it as http://host:port or https://host.',
  );
}

/** Uses the SDK's own look-up, in the environment and then in the AWS config file. The SDK's types leave it out. */
async function endpointOf({ config }: S3Client): Promise<string | undefined> {
  const { serviceConfiguredEndpoint } = config as { serviceConfiguredEndpoint?: () => Promise<string | undefined> };
  return (await serviceConfiguredEndpoint?.()) || process.env.AWS_ENDPOINT_URL_S3 || process.env.AWS_ENDPOINT_URL;
}

/** Servers other than Amazon's seldom have a host name for each bucket. */
function usesPathStyle(endpoint: string | undefined): boolean {
  const given = process.env.AWS_S3_FORCE_PATH_STYLE?.toLowerCase();
  if (given && given !== 'true' && given !== 'false')
    throw invalidOption('AWS_S3_FORCE_PATH_STYLE', given, 'true or false');
  return given ? given === 'true' : Boolean(endpoint);
}

/** The SDK finds the endpoint, the region and the credentials in its usual places. */
export async function connect(): Promise<S3Connection> {
  const sdk = loadSdk();
  const defaults = new sdk.S3Client({});
  const endpoint = await endpointOf(defaults);
  const server = endpoint ? `S3 at ${originOf(endpoint)}` : 'S3';
  const client = new sdk.S3({
    region: await defaults.config.region().catch(() => 'us-east-1'),
    forcePathStyle: usesPathStyle(endpoint),
    followRegionRedirects: true,
    // S3Objects does the retries, since it has to know that a response was lost.
    maxAttempts: 1,
    // Many servers refuse the newer checksums.
    requestChecksumCalculation: 'WHEN_REQUIRED',
    responseChecksumValidation: 'WHEN_REQUIRED',
  });
  let isMinio = false;
  client.middlewareStack.add(
    (next) => async (request) => {
      const answer = await next(request);
      const { headers } = answer.response as { headers: Record<string, string | undefined> };
      isMinio ||= headers.server?.startsWith('MinIO') ?? false;
      return answer;
    },
    { step: 'deserialize' },
  );
  return { server, client, isMinio: () => isMinio };
}
