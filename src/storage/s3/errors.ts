import { MillraceError } from '../../base/errors.js';
import { RetryableError } from '../../base/retry.js';

/** The members that an error of the AWS SDK may have. */
export interface SdkError {
  readonly name?: string;
  readonly message?: string;
  readonly code?: string;
  readonly $metadata?: { readonly httpStatusCode?: number; readonly clockSkewCorrected?: boolean };
}

const TRANSIENT = /^(?:SlowDown|Throttl|RequestTimeout|InternalError|OperationAborted|ConditionalRequestConflict)/;
const BAD_KEY = /^(?:InvalidAccessKeyId|SignatureDoesNotMatch|InvalidToken|ExpiredToken)/;
const BAD_CERTIFICATE = /CERT|^EPROTO$/;
const KEYS = 'AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY';
const PERMISSIONS =
  'GetObject, PutObject, DeleteObject, ListBucket, AbortMultipartUpload and ListBucketMultipartUploads';

export const statusOf = (error: SdkError): number | undefined => error.$metadata?.httpStatusCode;

/** Keeps neither the SDK's error as a cause nor the text of a refused login, since both can hold credentials. */
export function explainSdkError(error: SdkError, server: string, bucket: string, key: string): Error {
  const { name = 'Error', code = '' } = error;
  const status = statusOf(error);
  const text = error.message?.split('\n')[0].replace(/\.$/, '');
  const location = `s3://${bucket}/${key}`;
  if (/^(?:Credentials|Token)ProviderError$/.test(name))
    return new MillraceError('ACCESS_DENIED', `No key was found for ${location}.\nSet ${KEYS}, or AWS_PROFILE.`);
  if (BAD_CERTIFICATE.test(code)) {
    return new MillraceError(
      'CONNECTION_FAILED',
      `${server} has no TLS that can be trusted (${code}).\nCheck http or https in AWS_ENDPOINT_URL, or name the server's authority in NODE_EXTRA_CA_CERTS.`,
    );
  }
  if (status === undefined) return new RetryableError(text || code || name);
  const isBusy = status === 408 || status === 429 || (status >= 500 && status !== 501) || TRANSIENT.test(name);
  // An error with a good status came in the middle of the response.
  if (isBusy || status < 300 || error.$metadata?.clockSkewCorrected)
    return new RetryableError(`it answers ${status} ${name}`);
  if (name === 'NoSuchBucket') {
    return new MillraceError(
      'INVALID_OPTION',
      `${server} has no bucket "${bucket}", which ${location} needs.\nCreate the bucket, or correct the name or AWS_ENDPOINT_URL.`,
    );
  }
  if (BAD_KEY.test(name))
    return new MillraceError('ACCESS_DENIED', `${server} refuses the key for ${location} (${name}).\nCheck ${KEYS}.`);
  if (status === 401 || status === 403)
    return new MillraceError(
      'ACCESS_DENIED',
      `${server} denies access to ${location} (${name}).\nCheck ${KEYS}, and allow that key ${PERMISSIONS}.`,
    );
  return new MillraceError(
    'IO_FAILED',
    `${server} refused a request for ${location} with ${status} ${name}: ${text}.\n` +
      'Check that AWS_ENDPOINT_URL and AWS_REGION name an S3 server, mend the cause and run again: nothing committed is lost.',
  );
}
