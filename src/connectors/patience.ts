import { Interrupted, MillraceError } from '../base/errors.js';
import type { QueryContext } from '../contracts/context.js';

/** A failure that may pass by itself. Its message is the cause, with no secret in it. */
export class RetryableError extends Error {}

export type RetryContext = Omit<QueryContext, 'queryId'>;

const FIRST_PAUSE = 20;
const LONGEST_PAUSE = 5000;
// An election or a new topic passes sooner than this, and is worth no warning.
const QUIET_MILLIS = 1000;
const FOR_A_STRANGER = 3000;
const FOR_A_RUN_THAT_ENDS = 120_000;

interface Deadline {
  readonly millis: number;
  /** Asked when the time is up: how much longer to wait, for a request that has made progress. */
  extension?(): number;
  pass(): void;
}

/** Limits one request, from now and from when the query is told to stop. Returns the way to lift both limits. */
export function limitRequest({ scheduler, stopping }: RetryContext, usual: Deadline, afterStop: Deadline): () => void {
  const expire = (): void => {
    const more = usual.extension?.() ?? 0;
    if (more > 0) timers.add(scheduler.schedule(expire, more));
    else usual.pass();
  };
  const timers = scheduler.schedule(expire, usual.millis);
  const hurry = (): void => timers.add(scheduler.schedule(() => afterStop.pass(), afterStop.millis));
  if (stopping.aborted) hurry();
  else stopping.addEventListener('abort', hurry);
  return () => {
    timers.unsubscribe();
    stopping.removeEventListener('abort', hurry);
  };
}

/** Tries again while a server is away. One that has never answered is more likely a wrong address, and soon fails. */
export class Patience {
  /** `server` is for messages: "Kafka at localhost:9092". */
  constructor(
    private readonly server: string,
    private readonly context: RetryContext,
    /** Whether the server has answered at this address, in this run or an earlier one. */
    public isKnown: boolean,
  ) {}

  /** Repeats `attempt`, with growing pauses, for as long as it throws a RetryableError. */
  async run<T>(attempt: () => Promise<T>): Promise<T> {
    const { scheduler, warn, follows } = this.context;
    const since = scheduler.now();
    let spareTries = this.context.spareRetries ?? 0;
    for (let pause = FIRST_PAUSE, hasWarned = false; ; pause = Math.min(LONGEST_PAUSE, 1.5 * pause)) {
      try {
        const result = await attempt();
        this.isKnown = true;
        if (hasWarned) warn(`back ${this.server}`, `${this.server} is back, and the query goes on.`);
        return result;
      } catch (error) {
        if (!(error instanceof RetryableError)) throw error;
        const waited = scheduler.now() - since;
        const patience = !this.isKnown ? FOR_A_STRANGER : follows ? Number.POSITIVE_INFINITY : FOR_A_RUN_THAT_ENDS;
        if (spareTries-- <= 0 && waited > patience) throw this.giveUp(error);
        hasWarned ||= this.isKnown && waited > QUIET_MILLIS;
        if (hasWarned)
          warn(
            `away ${this.server}`,
            `${this.server} is away: ${error.message}. The query keeps trying, and loses nothing.`,
          );
        await this.pause(pause);
      }
    }
  }

  private giveUp({ message }: RetryableError): MillraceError {
    const remedy = this.isKnown
      ? 'Run again when it is back: nothing committed is lost.'
      : 'Check the address, and that the server is running.';
    return new MillraceError('CONNECTION_FAILED', `${this.server} cannot be reached: ${message}.\n${remedy}`);
  }

  private pause(millis: number): Promise<void> {
    const { scheduler, stopping } = this.context;
    return new Promise((resolve, reject) => {
      // The short pauses are part of the usual work, which a stop lets finish.
      const isBrief = millis < QUIET_MILLIS / 4;
      const stop = (): void => {
        timer.unsubscribe();
        reject(
          new Interrupted(`The query was stopped while ${this.server} was away. The next run goes on from there.`),
        );
      };
      const timer = scheduler.schedule(() => {
        stopping.removeEventListener('abort', stop);
        resolve();
      }, millis);
      if (isBrief) return;
      if (stopping.aborted) stop();
      else stopping.addEventListener('abort', stop, { once: true });
    });
  }
}
