import type { Task } from '../engine/task.js';
import { describeEntry } from '../operators/describe.js';

export interface StateEntry {
  readonly operator: string;
  readonly key: unknown;
  readonly value: unknown;
}

/** The state of every key. The rows of a sort buffer belong to no key, and are left out. */
export function stateEntries({ pipeline: { stores } }: Task): StateEntry[] {
  return stores.flatMap(({ spec: { name, layout }, store }) =>
    Array.from(layout.records === 'held rows' ? [] : store.slots(), (slot) => ({
      operator: name,
      ...describeEntry(layout, store, slot),
    })),
  );
}
