import { setMaxListeners } from 'node:events';
import type { SchedulerLike } from 'rxjs';
import { Interrupted, MillraceError } from './errors.js';
import { printable } from './text.js';

/** A failure that may pass by itself. Its message is the cause, with no secret in it. */
export class RetryableError extends Error {}

export interface RemoteServer {
  /** For messages: "Kafka at localhost:9092". */
  readonly name: string;
  /** Whether the server has ever answered at this address. If not, the address is probably wrong, so retries end soon. */
  wasReached: boolean;
}

/** Goes with the warning that a server is down or is back, for listeners that act on it. */
export interface Outage {
  readonly server: string;
  /** A sentence that says what fails. Undefined once the server is back. */
  readonly fault: string | undefined;
}

export interface RetryContext {
  /** Whether the query keeps running, and so can wait for what is not there yet. */
  readonly follows: boolean;
  /** Aborted when the query is told to stop. The running batch goes on, but waits for no server that is down. */
  readonly stopping: AbortSignal;
  readonly scheduler: SchedulerLike;
  /** Retries that a request gets even after its time is up, for when this thread may have been busy or paused. */
  readonly spareRetries?: number;
  readonly warn: (topic: string, message: string, outage?: Outage) => void;
}

/** All times are in milliseconds, and those of a request count from its first attempt. */
export interface RetryPolicy {
  /** The pause after a failed attempt. Attempts count from 0. */
  backoff(attempt: number): number;
  /** A shorter outage is worth no warning. */
  readonly warnAfter: number;
  /** The limit for a run that ends. A query that keeps running retries for ever. */
  readonly giveUpAfter: number;
  /** Whether a retry is still part of the usual work, which a stop lets finish. */
  isRoutine(retry: { readonly pause: number; readonly elapsed: number }): boolean;
  /** The start of the warning and of the error, which the cause follows. */
  describe(server: string, hasGivenUp: boolean): string;
  /** The remedy for a server that was never reached. */
  readonly addressAdvice: string;
}

const NEVER_REACHED_MILLIS = 3000;

/** For Kafka, ClickHouse and the schema registry. */
export const CONNECTOR_POLICY: RetryPolicy = {
  backoff: (attempt) => Math.min(5000, 20 * 1.5 ** attempt),
  // A leader's election or a topic's creation takes less.
  warnAfter: 1000,
  giveUpAfter: 120_000,
  isRoutine: ({ pause }) => pause < 250,
  describe: (server, hasGivenUp) => `${server} ${hasGivenUp ? 'cannot be reached' : 'is away'}`,
  addressAdvice: 'Check the address, and that the server is running.',
};

/** Repeats `request`, with growing pauses, while it throws a RetryableError. A stop ends the wait with Interrupted. */
export async function withRetry<T>(
  server: RemoteServer,
  { scheduler, stopping, follows, warn, spareRetries = 0 }: RetryContext,
  request: (isRetry: boolean) => Promise<T>,
  policy: RetryPolicy = CONNECTOR_POLICY,
): Promise<T> {
  const { name } = server;
  const start = scheduler.now();
  const limit = follows ? Number.POSITIVE_INFINITY : policy.giveUpAfter;
  for (let attempt = 0, hasWarned = false; ; attempt++) {
    try {
      const result = await request(attempt > 0);
      server.wasReached = true;
      if (hasWarned)
        warn(`back ${name}`, `${name} is back, and the query goes on.`, { server: name, fault: undefined });
      return result;
    } catch (error) {
      if (!(error instanceof RetryableError)) throw error;
      const elapsed = scheduler.now() - start;
      const pause = policy.backoff(attempt);
      const stop = policy.isRoutine({ pause, elapsed }) ? undefined : stopping;
      if (stop?.aborted) throw interrupted(name);
      if (attempt >= spareRetries && elapsed > (server.wasReached ? limit : NEVER_REACHED_MILLIS)) {
        const remedy = server.wasReached
          ? 'Run again when it is back: nothing committed is lost.'
          : policy.addressAdvice;
        throw new MillraceError('CONNECTION_FAILED', `${policy.describe(name, true)}: ${error.message}.\n${remedy}`);
      }
      hasWarned ||= server.wasReached && elapsed > policy.warnAfter;
      const fault = `${policy.describe(name, false)}: ${error.message}.`;
      if (hasWarned)
        warn(`down ${name}`, `${fault} The query keeps trying, and loses nothing.`, { server: name, fault });
      if (!(await sleepUnlessStopped(pause, scheduler, stop))) throw interrupted(name);
    }
  }
}

function interrupted(server: string): Interrupted {
  return new Interrupted(`The query was stopped while ${server} was away. The next run goes on from there.`);
}

/** Resolves to false if the signal cut the sleep short. */
function sleepUnlessStopped(millis: number, scheduler: SchedulerLike, stop: AbortSignal | undefined): Promise<boolean> {
  return new Promise((resolve) => {
    const timer = scheduler.schedule(() => {
      cancel?.();
      resolve(true);
    }, millis);
    const cancel =
      stop &&
      onAbort(stop, () => {
        timer.unsubscribe();
        resolve(false);
      });
  });
}

/** Calls `listener` on abort, or at once if that has happened. Returns the function that stops listening. */
export function onAbort(signal: AbortSignal, listener: () => void): () => void {
  // Each open request listens, and Node would warn of a leak at more than ten.
  setMaxListeners(0, signal);
  if (signal.aborted) listener();
  else signal.addEventListener('abort', listener, { once: true });
  return () => signal.removeEventListener('abort', listener);
}

/** The `warn` for work outside a query. It logs the first outage, without which the wait would seem a hang. */
export function logFirstOutage(log: (line: string) => void): RetryContext['warn'] {
  let hasLogged = false;
  return (_topic, _message, outage) => {
    if (hasLogged || !outage?.fault) return;
    hasLogged = true;
    log(printable(`${outage.fault} Waiting for it to come back.`));
  };
}

interface Deadline {
  readonly millis: number;
  /** Asked when the time is up: how much longer to wait, for a request that has made progress. */
  extension?(): number;
  expire(): void;
}

/** Sets two deadlines for a request: one from now, and one from a stop. Returns the function that cancels both. */
export function limitRequest({ scheduler, stopping }: RetryContext, usual: Deadline, afterStop: Deadline): () => void {
  const extendOrExpire = (): void => {
    const more = usual.extension?.() ?? 0;
    if (more > 0) timers.add(scheduler.schedule(extendOrExpire, more));
    else usual.expire();
  };
  const timers = scheduler.schedule(extendOrExpire, usual.millis);
  const unlisten = onAbort(stopping, () => timers.add(scheduler.schedule(() => afterStop.expire(), afterStop.millis)));
  return () => {
    timers.unsubscribe();
    unlisten();
  };
}
