import type { Task } from '../engine/task.js';
import { describeEntry, hasState } from '../operators/describe.js';

export interface StateEntry {
  readonly operator: string;
  readonly key: unknown;
  readonly value: unknown;
}

/** The state of every key. The rows of a sort buffer belong to no key, and are left out. */
export function stateEntries({ pipeline: { stores } }: Task): StateEntry[] {
  return stores.flatMap(({ spec: { name, layout }, store }) =>
    [...(layout.records === 'held rows' ? [] : store.slots())]
      .filter((slot) => hasState(layout, store, slot))
      .map((slot) => ({ operator: name, ...describeEntry(layout, store, slot) })),
  );
}
