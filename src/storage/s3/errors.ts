import { MillraceError } from '../../base/errors.js';
import { RetryableError } from '../../base/retry.js';

/** What the client's errors may have. */
export interface Failure {
  readonly name?: string;
  readonly message?: string;
  readonly code?: string;
  readonly $metadata?: { readonly httpStatusCode?: number; readonly clockSkewCorrected?: boolean };
}

const PASSING = /^(?:SlowDown|Throttl|RequestTimeout|InternalError|OperationAborted|ConditionalRequestConflict)/;
const BAD_KEY = /^(?:InvalidAccessKeyId|SignatureDoesNotMatch|InvalidToken|ExpiredToken)/;
const BAD_CERTIFICATE = /CERT|^EPROTO$/;
const KEYS = 'AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY';
const RIGHTS = 'GetObject, PutObject, DeleteObject, ListBucket, AbortMultipartUpload and ListBucketMultipartUploads';

export const statusOf = (failure: Failure): number | undefined => failure.$metadata?.httpStatusCode;

/** The client's error is not kept as a cause, and nor is the text of a refused key: both can hold the key and the token. */
export function explain(failure: Failure, server: string, bucket: string, key: string): Error {
  const { name = 'Error', code = '' } = failure;
  const status = statusOf(failure);
  const text = failure.message?.split('\n')[0].replace(/\.$/, '');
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
  const isBusy = status === 408 || status === 429 || (status >= 500 && status !== 501) || PASSING.test(name);
  // A failure with a good status has come in the middle of the answer.
  if (isBusy || status < 300 || failure.$metadata?.clockSkewCorrected)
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
      `${server} denies access to ${location} (${name}).\nCheck ${KEYS}, and allow that key ${RIGHTS}.`,
    );
  return new MillraceError(
    'IO_FAILED',
    `${server} refused a request for ${location} with ${status} ${name}: ${text}.\n` +
      'Check that AWS_ENDPOINT_URL and AWS_REGION name an S3 server, mend the cause and run again: nothing committed is lost.',
  );
}
