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
  /** The input with each group's rows side by side, where reading them is fast. */
  readonly rows: ColumnBatch;
  readonly starts: Uint32Array;
  readonly order: Uint32Array;
  /** For each row of the input, its place in `rows`. */
  readonly targets: Uint32Array;
}

interface Grouping {
  readonly key: readonly string[];
  readonly time: string | undefined;
  /** The columns that `rows` must hold: by default, all. */
  readonly wanted?: readonly (string | undefined)[];
  readonly allocate: Allocate;
}

/** Groups by `key`, and sorts each group by `time`. Ties, and all rows where there is no `time`, keep their order. */
export function groupRows(batch: ColumnBatch, grouping: Grouping): Groups & { readonly keys: Bytes } {
  const table = new KeyTable();
  const ids = identifyRows(batch, grouping.key, table, grouping.allocate);
  return { ...arrange(batch, ids, table.size, grouping), keys: table.toBytes() };
}

/** The same, where `load` tells keys apart anyway. It numbers them in any way, and `slots` has each group's number. */
export async function groupBySlot(
  batch: ColumnBatch,
  grouping: Grouping,
  load: (keys: Bytes) => Promise<Uint32Array>,
): Promise<Groups & { readonly slots: Uint32Array }> {
  const { key, allocate } = grouping;
  const { rows, indexes } = findRepeats(batch, key, allocate);
  const loaded = await load(encodeKeys(batch, key, { rows, allocate }));
  const slots = distinctOf(loaded, allocate);
  const ids = slots.length === loaded.length ? indexes : gather(loaded, indexes, allocate);
  return { ...arrange(batch, ids, slots.length, grouping), slots };
}

/** In order of first appearance. Each number is replaced by its place among them. */
function distinctOf(numbers: Uint32Array, allocate: Allocate): Uint32Array {
  const distinct = allocate(numbers, numbers.length);
  // A hash table, since a few keys of a large state have large numbers. Those that are near each other stay so.
  const places = allocate(numbers, 2 ** (33 - Math.clz32(numbers.length))).fill(0);
  const mask = places.length - 1;
  let count = 0;
  for (let i = 0; i < numbers.length; i++) {
    const number = numbers[i];
    let at = number & mask;
    const step = (Math.imul(number, 0x9e3779b1) >>> 8) | 1;
    while (places[at] !== 0 && distinct[places[at] - 1] !== number) at = (at + step) & mask;
    if (places[at] === 0) {
      distinct[count++] = number;
      places[at] = count;
    }
    numbers[i] = places[at] - 1;
  }
  return distinct.subarray(0, count);
}

/** `targets` comes with each row's group. */
function arrange(
  batch: ColumnBatch,
  targets: Uint32Array,
  count: number,
  { time, wanted, allocate }: Grouping,
): Groups {
  const chosen = wanted ? selectColumns(batch, [time, ...wanted]) : batch;
  // The rows of a single group stand side by side as they are.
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
  placeRows(targets, next);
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

/** Turns each row's group into its place. */
function placeRows(ids: Uint32Array, next: Uint32Array): void {
  for (let row = 0; row < ids.length; row++) ids[row] = next[ids[row]]++;
}
