import { logNotice } from '../../base/log.js';
import { logFirstOutage, MAX_BACKOFF_MILLIS, type RetryPolicy, withRetry } from '../../base/retry.js';
import type { StorageContext } from '../../contracts/context.js';
import type { Bucket } from '../../contracts/storage.js';

const ROUTINE_MILLIS = 3000;

/** Retries a request for the object at `location`. Outside a query there is no `warn`, so an outage goes to the log. */
export function withS3Retry<T>(
  bucket: Bucket,
  location: string,
  context: StorageContext,
  request: (isRetry: boolean) => Promise<T>,
): Promise<T> {
  const { scheduler, randomId, log, follows = false, stopping = new AbortController().signal } = context;
  const warn = context.warn ?? logFirstOutage((line) => logNotice(log, line));
  // From a half to one, so that tasks that were throttled together do not come back together.
  const jitter = (): number => 0.5 + Number.parseInt(randomId().slice(0, 2), 16) / 512;
  const policy: RetryPolicy = {
    backoff: (attempt) => jitter() * Math.min(MAX_BACKOFF_MILLIS, 50 * 2 ** attempt),
    warnAfter: ROUTINE_MILLIS,
    giveUpAfter: 300_000,
    isRoutine: ({ elapsed }) => elapsed <= ROUTINE_MILLIS,
    describe: (server) => `${server} does not serve ${location}`,
    addressAdvice: 'Check AWS_ENDPOINT_URL and AWS_REGION, and that the server is running.',
  };
  return withRetry(bucket.server, { scheduler, follows, stopping, warn, spareRetries: 2 }, request, policy);
}
