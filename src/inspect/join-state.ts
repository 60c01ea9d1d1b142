// An interval join keeps a key with many rows in several records: its own, and chunks under the key and a number.
// A person is shown one state for the key.
import { ByteReader } from '../base/bytes.js';
import { readValue } from '../columns/plain-data.js';
import type { AnyRow } from '../columns/row-reader.js';
import type { Layout, Slot } from '../contracts/operator.js';
import { readChunks } from '../operators/joins/key-rows.js';
import { ChunkKeys } from '../operators/joins/record-writer.js';
import type { MemoryStore } from '../state/memory-store.js';

interface State {
  readonly value: unknown;
  readonly timers: readonly number[];
}

type StateOf = (slot: Slot) => State | undefined;
type Keys = Pick<MemoryStore, 'key'>;

export function isJoin(layout: Layout | undefined): boolean {
  return layout?.records === 'joined rows' || layout?.records === 'table rows';
}

/** The end of a stored key's cells, before the number of a chunk. */
export function endOfKey({ records, key }: Layout, data: Uint8Array, start: number, end: number): number {
  if (records !== 'joined rows') return end;
  const cells = new ByteReader(data.subarray(start, end));
  for (const _ of key) readValue(cells);
  return start + cells.at;
}

/** A text that all records of one key share. */
export function keyBytesOf(layout: Layout, store: Keys, slot: Slot): string {
  const { data, at, end } = store.key(slot);
  return data.toString('latin1', at, endOfKey(layout, data, at, end));
}

/** Each key's state, with one of its slots. */
export function* statesByKey(
  layout: Layout,
  store: MemoryStore,
  stateOf: StateOf,
): Generator<[Slot, State | undefined]> {
  if (layout.records !== 'joined rows') for (const slot of store.slots()) yield [slot, stateOf(slot)];
  else
    for (const slots of groupByKey(layout, store, store.slots()))
      yield [slots[0], merge(layout, store, slots, stateOf)];
}

/** Each key's state before and after a batch. `touched` has the earlier state of the records that the batch changed. */
export async function* changesByKey(
  layout: Layout,
  store: MemoryStore,
  touched: ReadonlyMap<Slot, State | undefined>,
  stateOf: StateOf,
): AsyncGenerator<[Slot, before: State | undefined, after: State | undefined]> {
  if (layout.records !== 'joined rows') {
    for (const [slot, before] of touched) yield [slot, before, stateOf(slot)];
    return;
  }
  const stateBefore: StateOf = (slot) => (touched.has(slot) ? touched.get(slot) : stateOf(slot));
  for (const changed of groupByKey(layout, store, touched.keys())) {
    const slots = [...new Set([...changed, ...(await slotsOfKey(layout, store, changed[0]))])];
    yield [slots[0], merge(layout, store, slots, stateBefore), merge(layout, store, slots, stateOf)];
  }
}

function groupByKey(layout: Layout, store: Keys, slots: Iterable<Slot>): Iterable<Slot[]> {
  const groups = new Map<string, Slot[]>();
  for (const slot of slots) {
    const key = keyBytesOf(layout, store, slot);
    groups.get(key)?.push(slot) ?? groups.set(key, [slot]);
  }
  return groups.values();
}

async function slotsOfKey(layout: Layout, store: MemoryStore, slot: Slot): Promise<Slot[]> {
  const data = Buffer.from(keyBytesOf(layout, store, slot), 'latin1');
  const [own] = await store.load({ data, ends: Uint32Array.of(data.length) });
  const record = store.read(own);
  const chunks = new ChunkKeys();
  for (const chunk of record ? readChunks(record) : []) chunks.add(store, own, chunk);
  return [own, ...(await store.load(chunks.bytes))];
}

/** The key's own record has its newest rows, and so comes last. */
function chunkNumberOf(layout: Layout, store: Keys, slot: Slot): number {
  const key = store.key(slot);
  for (const _ of layout.key) readValue(key);
  return key.at < key.end ? (readValue(key) as number) : Number.MAX_VALUE;
}

function merge(layout: Layout, store: Keys, slots: readonly Slot[], stateOf: StateOf): State | undefined {
  const parts = slots
    .toSorted((a, b) => chunkNumberOf(layout, store, a) - chunkNumberOf(layout, store, b))
    .flatMap((slot) => (stateOf(slot)?.value as Record<'left' | 'right', AnyRow[]> | undefined) ?? []);
  if (parts.length === 0) return undefined;
  return { value: { left: parts.flatMap(({ left }) => left), right: parts.flatMap(({ right }) => right) }, timers: [] };
}
