import { type ByteReader, ByteWriter } from '../base/bytes.js';
import { lowerBound } from '../base/search.js';
import { quote } from '../base/text.js';
import { NEVER, oldestOf } from '../base/time.js';
import { type ColumnBatch, columnNamed, type NumberColumn, timesOf } from '../columns/batch.js';
import { packBatch, unpackBatch } from '../columns/packing.js';
import { concatBatches, rowNumbers, sliceRows, slicesOf, takeRows } from '../columns/reshape.js';
import type { Allocate } from '../columns/scratch.js';
import { isSorted, sortRowsByTime } from '../columns/sort.js';
import type { Operator, OperatorContext, Slot, StateSpec, StateStore, Times } from '../contracts/operator.js';
import { dropLate } from './late-rows.js';
import type { SortBufferMetadata } from './metadata.js';
import { heldFields } from './stored-rows.js';

// A segment that the watermark cuts is written again, so its size bounds the cost of releasing a few rows.
export const SEGMENT_ROWS = 8192;

function metadataOf(store: StateStore<SortBufferMetadata>): SortBufferMetadata {
  return store.operatorMetadata ?? { segments: 0, rows: 0 };
}

/**
 * Holds rows until the watermark passes them, and releases them by time, with ties in order of arrival. A record is a
 * sorted segment of rows, keyed by its number and due at its first row. Unless the buffer `dropsLate`, a row behind the
 * watermark is released at once, for the next operator to judge.
 */
export function sortByEventTime(owner: StateSpec, time: string, dropsLate: boolean): Operator<SortBufferMetadata> {
  return {
    ...bufferOf(owner, time),
    followsWatermark: true,
    isDue: (store, { evictionWatermark }) => store.due.earliest < evictionWatermark,
    outputWatermark: (_, watermark) => watermark,
    run(input, context) {
      const { times } = context;
      const timely = dropsLate ? dropLate(input, time, context, (at) => at < times.lateEventsWatermark) : input;
      return releaseBefore(times.draining ? NEVER : times.evictionWatermark, timely, time, context);
    },
  };
}

/**
 * Merges the backlogs of several sources, each of which is in order of time: it holds a row until all that have more
 * to read have passed it. Outside a backlog it passes rows on as they come.
 */
export function mergeBacklogs(owner: StateSpec, time: string, names: readonly string[]): Operator<SortBufferMetadata> {
  const limitOf = ({ sources }: Times): number =>
    Math.min(
      ...sources.map(({ name, isUnread, readUpTo = -NEVER }) => (isUnread && names.includes(name) ? readUpTo : NEVER)),
    );
  return {
    ...bufferOf(owner, time),
    isDue: (store, times) => store.due.earliest < limitOf(times),
    run(input, context) {
      const limit = limitOf(context.times);
      if (limit < NEVER || context.store.size > 0) return releaseBefore(limit, input, time, context);
      context.store.operatorMetadata = metadataOf(context.store);
      return input;
    },
  };
}

function bufferOf(owner: StateSpec, time: string): Pick<Operator<SortBufferMetadata>, 'kind' | 'state' | 'counts'> {
  return {
    kind: 'sortBuffer',
    // The name and the traits are part of the checkpoint format.
    state: {
      name: `${owner.name}/held`,
      traits: { kind: 'held rows', 'event time': quote(time) },
      layout: { key: owner.layout.key, records: 'held rows' },
      time,
    },
    counts: (store) => ({ stateRows: 0, heldRows: metadataOf(store).rows }),
  };
}

/** Gives the held rows and those of `input` that are before `limit`, in order, and holds the others. */
async function releaseBefore(
  limit: number,
  input: ColumnBatch,
  time: string,
  { store, allocate }: OperatorContext<SortBufferMetadata>,
): Promise<ColumnBatch> {
  const held = heldFields(store.size > 0 ? metadataOf(store).held : undefined, input.fields);
  const record = new ByteWriter();
  const due = Array.from(await store.loadDue(limit, false), (slot) => ({ slot, number: store.key(slot).float64() }));
  const released = due
    .sort((a, b) => a.number - b.number)
    .map(({ slot }) => {
      const [ready, rest] = splitAt(unpackBatch(store.read(slot) as ByteReader), time, limit);
      writeSegment(store, slot, rest, time, record);
      return ready;
    });
  // Where the input has rows to release too, one sort does for both.
  const areMixed = released.length > 0 && oldestOf(timesOf(input, time)) < limit;
  const rowsToSort = areMixed ? concatBatches(input.fields, [...released, input], allocate) : input;
  const [ready, rest] = splitAt(sortByTime(rowsToSort, time, allocate), time, limit);
  let { segments, rows } = metadataOf(store);
  for (const segment of slicesOf(rest, SEGMENT_ROWS))
    writeSegment(store, await slotOfSegment(store, segments++), segment, time, record);
  rows += rest.length - released.reduce((sum, part) => sum + part.length, 0);
  store.operatorMetadata = { segments, rows, held };
  if (areMixed || released.length === 0) return ready;
  return sortByTime(concatBatches(input.fields, released, allocate), time, allocate);
}

export function sortByTime(batch: ColumnBatch, time: string | undefined, allocate?: Allocate): ColumnBatch {
  if (time === undefined) return batch;
  const { values, nanos } = columnNamed(batch, time) as NumberColumn;
  if (!nanos && isSorted(values)) return batch;
  const order = rowNumbers(batch.length, allocate);
  sortRowsByTime(batch, time, order, { allocate });
  return takeRows(batch, order, allocate);
}

function splitAt(sorted: ColumnBatch, time: string, limit: number): [ColumnBatch, ColumnBatch] {
  const cut = lowerBound(timesOf(sorted, time), limit);
  return [sliceRows(sorted, 0, cut), sliceRows(sorted, cut, sorted.length)];
}

export async function slotOfSegment(store: StateStore, segment: number): Promise<Slot> {
  const key = new ByteWriter(8);
  key.float64(segment);
  return (await store.load({ data: key.data, ends: Uint32Array.of(8) }))[0];
}

function writeSegment(store: StateStore, slot: Slot, rows: ColumnBatch, time: string, record: ByteWriter): void {
  if (rows.length === 0) return store.remove(slot);
  record.length = 0;
  // Concatenating gives the rows a dictionary with only their own strings.
  packBatch(record, concatBatches(rows.fields, [rows]));
  store.write(slot, record);
  store.due.set(slot, timesOf(rows, time)[0]);
}
