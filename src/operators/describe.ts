import type { ByteReader } from '../base/bytes.js';
import { NEVER } from '../base/time.js';
import { readCell, readKey } from '../columns/keys.js';
import { readValue } from '../columns/plain-data.js';
import type { Layout, Slot, StateStore } from '../contracts/operator.js';
import { FOR_EVER, heldRowOf } from './dedup/dedup-kernel.js';
import { describeJoinedRows, describeTableRow } from './joins/describe.js';
import { readVersion } from './joins/table-join.js';
import { isByWholeRow } from './keyed.js';
import { setBackOf, type TableMetadata } from './metadata.js';
import { GroupStateProcessor } from './state-functions/group-state.js';
import { type KeyedProcessor, newCallContext } from './state-functions/keyed-processor.js';
import { TransformProcessor } from './state-functions/transform.js';
import { type Aggregate, finishTotal, type Totals } from './windows/aggregates.js';

type Windows = Extract<Layout, { records: 'windows' }>;

/** The number of bytes before a stored key's cells, which hold a fixed window's start. */
export function keyPrefix(layout: Layout): number {
  return layout.records === 'windows' && layout.size !== undefined ? 8 : 0;
}

/** Whether the slot's record stands for state. That of a key which was deleted from a table does not. */
export function hasState(layout: Layout, store: StateStore, slot: Slot): boolean {
  const record = store.read(slot);
  return record !== undefined && !(layout.records === 'table rows' && readVersion(record).isDelete);
}

export function describeKey(layout: Layout, key: ByteReader): unknown {
  key.skip(keyPrefix(layout));
  if (!isByWholeRow(layout)) return readKey(key, layout.key);
  const cells: unknown[] = [];
  while (key.at < key.end) cells.push(readValue(key));
  return cells;
}

/** Decodes a key and its state for display. It needs only the checkpoint, not the job. */
export function describeEntry(layout: Layout, store: StateStore, slot: Slot): { key: unknown; value: unknown } {
  return { key: describeKey(layout, store.key(slot)), value: describeValue(layout, store, slot) };
}

/** The timers that a state function has set for a key, earliest first. */
export function describeTimers(layout: Layout, store: StateStore, slot: Slot): number[] {
  const timers: number[] = [];
  if (layout.records !== 'group state' && layout.records !== 'named state') return timers;
  const processor = openProcessor(layout, store.read(slot) as ByteReader);
  for (let at = processor.timerAfter(-NEVER); at < NEVER; at = processor.timerAfter(at))
    timers.push(at - setBackOf(store));
  return timers;
}

function describeValue(layout: Layout, store: StateStore, slot: Slot): unknown {
  const record = store.read(slot) as ByteReader;
  switch (layout.records) {
    case 'last values':
      record.skip(16);
      return Object.fromEntries(layout.value.map(({ name, type }) => [name, readCell(record, type)]));
    case 'periods': {
      const until = store.due.get(slot);
      const held = heldRowOf(record);
      return { until: until < FOR_EVER ? until - setBackOf(store) : null, ...(held && { held }) };
    }
    case 'windows': {
      if (layout.size === undefined)
        return (readValue(record) as [number, number, Totals][]).map((session) => describeWindow(layout, ...session));
      const start = store.key(slot).float64();
      return describeWindow(layout, start, start + layout.size, readValue(record) as Totals);
    }
    case 'joined rows':
      return describeJoinedRows(store, slot);
    case 'table rows':
      return describeTableRow(record, store.operatorMetadata as TableMetadata);
    default:
      // A new kind of record fails to compile here until it has a case. Held rows have no keys to describe.
      layout.records satisfies 'group state' | 'named state' | 'held rows';
      return openProcessor(layout, record).describe();
  }
}

function describeWindow(layout: Windows, windowStart: number, windowEnd: number, totals: Totals): unknown {
  const finished = layout.totals.map(([name, kind], i) => [name, finishTotal({ kind } as Aggregate, totals[i])]);
  return { windowStart, windowEnd, ...Object.fromEntries(finished) };
}

function openProcessor({ records }: Layout, record: ByteReader): KeyedProcessor {
  const nothing = (): undefined => undefined;
  const call = newCallContext(undefined, 0);
  const processor =
    records === 'group state'
      ? new GroupStateProcessor(nothing, false, call)
      : new TransformProcessor({ onRows: nothing }, call);
  record.skip(8);
  processor.open(undefined, record);
  return processor;
}
