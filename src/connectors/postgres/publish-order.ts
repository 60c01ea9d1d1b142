// The engine publishes a batch to all its sinks at once. A foreign key would then refuse the rows of one table whenever
// they arrive before those of the table that it refers to.

import type { SinkContext } from '../../contracts/sink.js';

/** The last call for each task and database. The sinks of one run share their `stopping`. */
const runs = new WeakMap<AbortSignal, Map<string, Promise<void>>>();

/** Runs `publish` after the task's earlier calls for this database that are still running, and fails if they fail. */
export function publishInOrder(
  { stopping, task }: Pick<SinkContext, 'stopping' | 'task'>,
  address: string,
  publish: () => Promise<void>,
): Promise<void> {
  const calls = runs.get(stopping) ?? new Map<string, Promise<void>>();
  runs.set(stopping, calls);
  const queue = `${task} ${address}`;
  const call = (calls.get(queue) ?? Promise.resolve()).then(publish).finally(() => {
    if (calls.get(queue) === call) calls.delete(queue);
  });
  calls.set(queue, call);
  return call;
}
