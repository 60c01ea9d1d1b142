import { Interrupted, MillraceError, Unanswered } from '../../base/errors.js';
import { sleep } from '../../base/rx.js';
import { printable } from '../../base/text.js';
import type { StorageContext } from '../../contracts/context.js';
import type { Bucket } from '../../contracts/storage.js';

const FIRST_PAUSE = 50;
const LONGEST_PAUSE = 5000;
const QUIET_MILLIS = 3000;
// A server that has never answered is more likely a wrong address.
const FOR_A_STRANGER = 3000;
const FOR_A_RUN_THAT_ENDS = 300_000;
const FEWEST_TRIES = 3;

const known = new WeakSet<Bucket>();

/** Repeats a request, with growing pauses, while it is unanswered. It is told whether an earlier try may have got through. */
export async function persistently<T>(
  bucket: Bucket,
  location: string,
  { scheduler, randomId, log, follows, stopping }: StorageContext,
  request: (isRepeat: boolean) => Promise<T>,
): Promise<T> {
  const since = scheduler.now();
  for (let tries = 1, hasWarned = false; ; tries++) {
    try {
      const result = await request(tries > 1);
      known.add(bucket);
      return result;
    } catch (error) {
      if (!(error instanceof Unanswered)) throw error;
      const waited = scheduler.now() - since;
      const fault = `${bucket.server} does not serve ${location}: ${error.message}.`;
      if (stopping?.aborted && waited > QUIET_MILLIS)
        throw new Interrupted(
          `The query was stopped while ${bucket.server} was away. The next run goes on from there.`,
        );
      const patience = !known.has(bucket) ? FOR_A_STRANGER : follows ? Number.POSITIVE_INFINITY : FOR_A_RUN_THAT_ENDS;
      // The time alone would not do: this process may have been paused.
      if (tries >= FEWEST_TRIES && waited > patience) {
        const remedy = known.has(bucket)
          ? 'Run again when it is back: nothing committed is lost.'
          : 'Check AWS_ENDPOINT_URL and AWS_REGION, and that the server is running.';
        throw new MillraceError('CONNECTION_FAILED', `${fault}\n${remedy}`);
      }
      if (waited > QUIET_MILLIS && known.has(bucket) && !hasWarned) {
        log(printable(`millrace: ${fault} The query keeps trying, and loses nothing.`));
        hasWarned = true;
      }
      // By chance, so that tasks that were throttled together do not come back together.
      const share = 0.5 + Number.parseInt(randomId().slice(0, 2), 16) / 512;
      await sleep(share * Math.min(LONGEST_PAUSE, FIRST_PAUSE * 2 ** (tries - 1)), scheduler);
    }
  }
}
