// How the engine calls a connector that a user has written: with retries, and never past a stop.
import { Interrupted, MillraceError, messageOf } from '../../base/errors.js';
import { CONNECTOR_POLICY, onAbort, RetryableError, type RetryPolicy, withRetry } from '../../base/retry.js';
import { quote } from '../../base/text.js';
import { awaitUser } from '../../base/user-calls.js';
import type { QueryContext } from '../../contracts/context.js';

/** What `open` is given. */
export interface ConnectorContext {
  /** The same for as long as the checkpoint lasts. */
  readonly queryId: string;
  /** The task's name in a group. Each task has its own batch ids. */
  readonly task: string | undefined;
  /** Aborted when the query no longer waits for a call. Pass it to `fetch` and the like. */
  readonly signal: AbortSignal;
  /** Shows a warning in the log and on the dashboard, the same text at most once a minute. */
  warn(message: string): void;
}

const POLICY: RetryPolicy = {
  ...CONNECTOR_POLICY,
  backoff: (attempt) => Math.min(10_000, 50 * 2 ** attempt),
  describe: (connector) => `${connector} fails`,
};

const CLOSE_MILLIS = 5000;
const CODES = { source: 'SOURCE_FAILED', sink: 'SINK_FAILED' } as const;

export function fatal(message: string): Error {
  return Object.assign(new Error(message), { fatal: true });
}

export function hasFlag(error: unknown, flag: 'fatal' | 'refused'): boolean {
  return (error as Record<string, unknown> | null | undefined)?.[flag] === true;
}

/** The error's message with that of its cause, where `fetch` keeps the reason, and without the login or the query of an address. */
export function reasonOf(error: unknown): string {
  const { message = error, cause } = (error ?? {}) as { message?: unknown; cause?: unknown };
  const detail = cause === undefined ? '' : messageOf(cause);
  const text = detail && !String(message).includes(detail) ? `${message} (${detail})` : String(message);
  return text
    .replace(/:\/\/[^\s/]*@/g, '://***@')
    .replace(/(\/[^\s?/]*\?)[^\s=]+=[^\s"')]*/g, '$1***')
    .replace(/\.$/, '');
}

/** Where a mistake in the connector's code was made. A TypeError with a cause is how `fetch` reports the network. */
function placeOf(error: unknown): string {
  const isMistake = error instanceof ReferenceError || (error instanceof TypeError && error.cause === undefined);
  const [, place] = (isMistake && /^ +at (?:.*? \()?(?!node:)(\S+:\d+):\d+\)?$/m.exec(error.stack ?? '')) || [];
  return place === undefined ? '' : ` (at ${place})`;
}

export class ConnectorCalls {
  readonly given: ConnectorContext;
  /** Such as `The sink "webhook"`. */
  readonly title: string;
  private readonly aborter = new AbortController();
  private cancelGrace: (() => void) | undefined;

  /** A call that is under way at a stop may go on for `graceMillis`. */
  constructor(
    private readonly kind: keyof typeof CODES,
    name: string,
    private readonly context: QueryContext,
    private readonly graceMillis: number,
  ) {
    const { queryId, task, warn } = context;
    this.title = `The ${kind} ${quote(name)}`;
    this.given = {
      queryId,
      task,
      signal: this.aborter.signal,
      warn: (message) => warn(`${this.title} ${message}`, `${this.title}: ${message}`),
    };
  }

  /** Repeats `run` until it succeeds or its error is fatal. A stop ends the wait with Interrupted. */
  async call<T>(method: string, run: () => T | Promise<T>, before?: () => Promise<void>): Promise<T> {
    let cause: unknown;
    const attempt = async (): Promise<T> => {
      await before?.();
      try {
        return await this.untilStopped(run);
      } catch (error) {
        if (this.given.signal.aborted) throw new Interrupted(this.stoppedIn(method));
        if (hasFlag(error, 'fatal')) throw this.failure(method, error);
        cause = error;
        throw new RetryableError(`${method}: ${reasonOf(error)}${placeOf(error)}`);
      }
    };
    try {
      return await withRetry({ name: this.title, wasReached: true }, this.context, attempt, POLICY);
    } catch (error) {
      if (error instanceof Interrupted) throw new Interrupted(this.stoppedIn(method));
      const hasGivenUp = error instanceof MillraceError && error.code === 'CONNECTION_FAILED' && cause !== undefined;
      throw hasGivenUp ? this.failure(method, cause) : error;
    }
  }

  /** Refuses what `open` gave if it lacks one of these methods. */
  checkMethods(opened: unknown, methods: readonly string[]): void {
    const absent = methods.find((method) => typeof (opened as Record<string, unknown> | null)?.[method] !== 'function');
    if (!absent) return;
    throw new MillraceError(
      'INVALID_OPTION',
      `${this.title} has no method ${absent}. Its open must return an object with ${methods.join(' and ')}.`,
    );
  }

  /** Calls the connector's `close` once, and only warns if that fails or hangs: all that counts is committed by then. */
  async close(close: () => unknown): Promise<void> {
    this.aborter.abort();
    this.cancelGrace?.();
    const { stopping, scheduler, warn } = this.context;
    let timer: { unsubscribe(): void } | undefined;
    try {
      await new Promise((resolve, reject) => {
        timer = scheduler.schedule(() => reject(new Error('it has not ended in five seconds')), CLOSE_MILLIS);
        awaitUser(stopping, close).then(resolve, reject);
      });
    } catch (error) {
      warn(`${this.title} close`, `${this.title} failed in close: ${reasonOf(error)}.`);
    } finally {
      timer?.unsubscribe();
    }
  }

  /** A call that ignores the signal is left behind, which is as safe as a crash. */
  private untilStopped<T>(run: () => T | Promise<T>): Promise<T> {
    const { stopping, scheduler } = this.context;
    const { signal } = this.aborter;
    signal.throwIfAborted();
    return new Promise<T>((resolve, reject) => {
      let timer: { unsubscribe(): void } | undefined;
      const unlisten = onAbort(stopping, () => {
        timer = scheduler.schedule(() => {
          this.aborter.abort();
          reject(signal.reason);
        }, this.graceMillis);
      });
      this.cancelGrace = () => {
        unlisten();
        timer?.unsubscribe();
      };
      awaitUser(stopping, run).finally(this.cancelGrace).then(resolve, reject);
    });
  }

  private stoppedIn(method: string): string {
    return `${this.title} had not got through ${method} when the query was stopped. The next run goes on from there.`;
  }

  private failure(method: string, cause: unknown): MillraceError {
    const message = `${this.title} failed in ${method}: ${reasonOf(cause)}${placeOf(cause)}.`;
    return new MillraceError(CODES[this.kind], `${message}\nMend the cause and run again: nothing committed is lost.`, {
      cause,
    });
  }
}
