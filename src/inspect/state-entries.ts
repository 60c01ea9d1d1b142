import type { StoredOperator } from '../checkpoint/records.js';
import type { Layout, Slot, StateStore } from '../contracts/operator.js';
import { describeKey } from '../operators/describe.js';
import type { History } from './history.js';
import type { KeyQuery, KeyTest } from './key-query.js';
import { type Held, heldBy, StoredState } from './stored-state.js';
import { stateJson } from './values.js';

// What a key takes in memory beside its bytes, with room for the store to grow.
const SLOT_BYTES = 64;
const GROWTH = 4;

/** A key's state or, with a `change`, what a batch made of it. */
export interface Entry {
  readonly task: string | undefined;
  readonly operator: string;
  readonly layout: Layout;
  readonly key: unknown;
  /** Undefined where the key was removed. */
  readonly held: Held | undefined;
  readonly change?: { readonly batchId: number; readonly before: Held | undefined };
}

interface Selection {
  readonly key: KeyQuery;
  /** The most that the keys in hand may take. */
  readonly stateBytes: number;
}

/** Rows that are held for their order belong to no key. */
export function keyedOperators({ last }: History): StoredOperator[] {
  return last.operators.filter(({ layout }) => layout.records !== 'held rows');
}

/** The state after a batch, by default the last. It is read in several passes if it would not fit into memory. */
export async function* entriesAt(
  history: History,
  batchId: number | undefined,
  selection: Selection,
): AsyncGenerator<Entry> {
  let version = batchId;
  for (const { name, layout, wanted } of passesOf(history, selection)) {
    const { store } = await history.retryIfCleanedUp(async () => {
      const chosen = version ?? history.last.batchId;
      history.check(chosen);
      const state = await new StoredState(history, name, wanted).load(chosen);
      version = chosen;
      return state;
    });
    for (const slot of store.slots()) {
      const key = describeKey(layout, store.key(slot));
      yield { task: history.task, operator: name, layout, key, held: heldBy(layout, store, slot) };
    }
  }
}

/** What the batches `first` to `last` changed. `onGap` hears of those that the query removed before they were read. */
export async function* changesIn(
  history: History,
  [first, last]: readonly [number, number],
  selection: Selection,
  onGap: (batchId: number) => void,
): AsyncGenerator<Entry> {
  for (const { name, layout, wanted } of passesOf(history, selection)) {
    let state: StoredState | undefined;
    for (let batchId = first; batchId <= last; batchId++) {
      const touched = new Map<Slot, Held | undefined>();
      const store = await history.retryIfCleanedUp(async () => {
        const own = state;
        state = undefined;
        touched.clear();
        if (batchId < history.oldest) return undefined;
        const next = own ?? (await new StoredState(history, name, wanted).load(batchId - 1));
        await next.advance(batchId, (slot) => touched.has(slot) || touched.set(slot, heldBy(layout, next.store, slot)));
        state = next;
        return next.store;
      });
      if (!store) onGap(batchId);
      for (const [slot, before] of touched) {
        const held = heldBy(layout, store as StateStore, slot);
        if (stateJson(held) === stateJson(before)) continue;
        const key = describeKey(layout, (store as StateStore).key(slot));
        yield { task: history.task, operator: name, layout, key, held, change: { batchId, before } };
      }
    }
  }
}

function* passesOf(
  history: History,
  { key, stateBytes }: Selection,
): Generator<StoredOperator & { readonly wanted: KeyTest | undefined }> {
  for (const operator of keyedOperators(history)) {
    const wanted = key.testFor(operator.layout);
    const passes = Math.ceil((GROWTH * (operator.bytes + SLOT_BYTES * operator.keys)) / stateBytes);
    if (key.isGiven && wanted) yield { ...operator, wanted };
    else if (!key.isGiven && passes <= 1) yield { ...operator, wanted: undefined };
    for (let pass = 0; !key.isGiven && passes > 1 && pass < passes; pass++)
      yield { ...operator, wanted: (data, start, end) => hashOf(data, start, end) % passes === pass };
  }
}

function hashOf(data: Uint8Array, start: number, end: number): number {
  let hash = 0;
  for (let at = start; at < end; at++) hash = Math.imul(hash ^ data[at], 0x9e3779b1);
  return hash >>> 8;
}
