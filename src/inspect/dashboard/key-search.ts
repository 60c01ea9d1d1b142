import type { SchedulerLike, Subscription } from 'rxjs';
import { messageOf } from '../../base/errors.js';
import type { Explanation } from '../why/explanation.js';
import { abridge } from './abridge.js';
import type { SearchResult } from './key-story.js';

const MOST_IN_LINE = 4;
const MESSAGE_LENGTH = 2000;
// A search that was left ends with its batch, unless a function of the job hangs.
const PATIENCE_MILLIS = 10_000;

type Explain = (key: readonly string[], signal: AbortSignal) => Promise<Explanation>;

/** Runs one search at a time, since each reads the retained batches again beside the query. */
export class KeySearch {
  private turn: Promise<unknown> = Promise.resolve();
  private inLine = 0;

  constructor(
    private readonly explain: Explain,
    private readonly scheduler: SchedulerLike,
  ) {}

  /** `status` is HTTP's. */
  async run(key: readonly string[], signal: AbortSignal): Promise<{ status: number; result: SearchResult }> {
    if (this.inLine >= MOST_IN_LINE)
      return { status: 429, result: { error: 'Other searches are waiting for their turn. Try again in a moment.' } };
    const search = this.turn.then(() => {
      signal.throwIfAborted();
      return this.unlessLeft(this.explain(key, signal), signal);
    });
    // It must not keep the answer alive until the next search.
    const forget = (): void => undefined;
    this.turn = search.then(forget, forget);
    this.inLine++;
    try {
      return { status: 200, result: abridge(await search) };
    } catch (error) {
      // By name, since a job file may bring its own copy of the library.
      const isExplained = error instanceof Error && error.name === 'MillraceError';
      const message = `${isExplained ? '' : 'The search failed, though the query is not affected: '}${messageOf(error)}`;
      return { status: isExplained ? 422 : 500, result: { error: message.slice(0, MESSAGE_LENGTH) } };
    } finally {
      this.inLine--;
    }
  }

  private unlessLeft(search: Promise<Explanation>, signal: AbortSignal): Promise<Explanation> {
    return new Promise((resolve, reject) => {
      let patience: Subscription | undefined;
      const onLeft = (): void => {
        patience = this.scheduler.schedule(() => reject(signal.reason), PATIENCE_MILLIS);
      };
      signal.addEventListener('abort', onLeft);
      void search.then(resolve, reject).then(() => {
        signal.removeEventListener('abort', onLeft);
        patience?.unsubscribe();
      });
    });
  }
}
