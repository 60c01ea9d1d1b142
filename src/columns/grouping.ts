import type { Bytes, ColumnBatch } from './batch.js';
import { KeyTable } from './key-table.js';
import { encodeKeys, identifyRows } from './keys.js';
import { findRepeats } from './repeats.js';
import { gather, moveRows, rowNumbers, selectColumns } from './reshape.js';
import type { Allocate } from './scratch.js';
import { sortRowsByTime } from './sort.js';

/** Groups in order of first appearance. Group g is the rows `order[starts[g]]` to `order[starts[g + 1] - 1]`. */
export interface Groups {
  readonly count: number;
  /** The input, reordered so that each group's rows are adjacent and fast to read. */
  readonly rows: ColumnBatch;
  readonly starts: Uint32Array;
  readonly order: Uint32Array;
  /** For each row of the input, its index in `rows`. */
  readonly targets: Uint32Array;
}

interface GroupOptions {
  readonly key: readonly string[];
  readonly time: string | undefined;
  /** The columns that `rows` must hold: by default, all. */
  readonly wanted?: readonly (string | undefined)[];
  readonly allocate: Allocate;
}

/** Groups by `key`, and sorts each group by `time` if there is one. The sort is stable. */
export function groupRows(batch: ColumnBatch, options: GroupOptions): Groups & { readonly keys: Bytes } {
  const table = new KeyTable();
  const ids = identifyRows(batch, options.key, table, options.allocate);
  return { ...arrange(batch, ids, table.size, options), keys: table.toBytes() };
}

/** Like `groupRows`, but a state store's `load` tells the keys apart. `slots` has each group's slot. */
export async function groupBySlot(
  batch: ColumnBatch,
  options: GroupOptions,
  load: (keys: Bytes) => Promise<Uint32Array>,
): Promise<Groups & { readonly slots: Uint32Array }> {
  const { key, allocate } = options;
  const { rows, indexes } = findRepeats(batch, key, allocate);
  const loaded = await load(encodeKeys(batch, key, { rows, allocate }));
  const slots = distinctOf(loaded, allocate);
  const ids = slots.length === loaded.length ? indexes : gather(loaded, indexes, allocate);
  return { ...arrange(batch, ids, slots.length, options), slots };
}

/** The distinct numbers, in order of first appearance. Overwrites each number with its index among them. */
function distinctOf(numbers: Uint32Array, allocate: Allocate): Uint32Array {
  const distinct = allocate(numbers, numbers.length);
  // Slots can be large, so this is a hash table and not an array by slot. Nearby slots stay nearby in it.
  const buckets = allocate(numbers, 2 ** (33 - Math.clz32(numbers.length))).fill(0);
  const mask = buckets.length - 1;
  let count = 0;
  for (let i = 0; i < numbers.length; i++) {
    const number = numbers[i];
    let at = number & mask;
    const step = (Math.imul(number, 0x9e3779b1) >>> 8) | 1;
    while (buckets[at] !== 0 && distinct[buckets[at] - 1] !== number) at = (at + step) & mask;
    if (buckets[at] === 0) {
      distinct[count++] = number;
      buckets[at] = count;
    }
    numbers[i] = buckets[at] - 1;
  }
  return distinct.subarray(0, count);
}

/** A counting sort by group. `targets` comes in with each row's group, and is overwritten. */
function arrange(
  batch: ColumnBatch,
  targets: Uint32Array,
  count: number,
  { time, wanted, allocate }: GroupOptions,
): Groups {
  const chosen = wanted ? selectColumns(batch, [time, ...wanted]) : batch;
  // The rows of a single group are adjacent already.
  const [starts, rows] = count === 1 ? leaveRows(chosen, targets) : gatherGroups(chosen, targets, count, allocate);
  const order = rowNumbers(batch.length, allocate);
  if (time !== undefined) sortRowsByTime(rows, time, order, { starts, allocate });
  return { count, rows, starts, order, targets };
}

function leaveRows(batch: ColumnBatch, targets: Uint32Array): [starts: Uint32Array, rows: ColumnBatch] {
  for (let row = 0; row < targets.length; row++) targets[row] = row;
  return [Uint32Array.of(0, batch.length), batch];
}

function gatherGroups(
  batch: ColumnBatch,
  targets: Uint32Array,
  count: number,
  allocate: Allocate,
): [starts: Uint32Array, rows: ColumnBatch] {
  const starts = countGroups(targets, allocate(targets, count + 1).fill(0));
  const next = allocate(starts, starts.length);
  next.set(starts);
  assignTargets(targets, next);
  return [starts, moveRows(batch, targets, allocate)];
}

function countGroups(ids: Uint32Array, starts: Uint32Array): Uint32Array {
  countEach(ids, starts.subarray(1));
  for (let group = 1; group < starts.length; group++) starts[group] += starts[group - 1];
  return starts;
}

function countEach(ids: Uint32Array, counts: Uint32Array): void {
  for (let row = 0; row < ids.length; row++) counts[ids[row]]++;
}

/** Overwrites each row's group with the index that the row moves to. */
function assignTargets(ids: Uint32Array, next: Uint32Array): void {
  for (let row = 0; row < ids.length; row++) ids[row] = next[ids[row]]++;
}
