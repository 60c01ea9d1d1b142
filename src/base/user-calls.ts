// A batch waits for the user's async functions, so one that awaited the end of its own query would deadlock.
import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';

interface UserCall {
  /** The stop signal of the query that waits for the call. */
  readonly stopping: AbortSignal | undefined;
}

const current = new AsyncLocalStorage<UserCall>();
const pending = new Set<UserCall>();

/** Runs a user's function that a batch waits for. */
export async function awaitUser<T>(stopping: AbortSignal | undefined, run: () => T): Promise<Awaited<T>> {
  const call = { stopping };
  pending.add(call);
  try {
    return await current.run(call, run);
  } finally {
    pending.delete(call);
    // While an AsyncLocalStorage is enabled, every promise of the process is slower.
    if (pending.size === 0) current.disable();
  }
}

/** Waits for a query to end. Inside `awaitUser`, it waits only until the caller's own query is told to stop. */
export async function untilStopped(ended: Promise<unknown>): Promise<void> {
  const call = current.getStore();
  const stopping = call && pending.has(call) ? call.stopping : undefined;
  if (!stopping?.aborted) await Promise.race(stopping ? [ended, once(stopping, 'abort')] : [ended]);
}
