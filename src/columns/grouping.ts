import type { Bytes, ColumnBatch } from './batch.js';
import { KeyTable } from './key-table.js';
import { identifyRows } from './keys.js';
import { moveRows, rowNumbers, selectColumns } from './reshape.js';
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
  readonly time: string | undefined;
  /** The columns that `rows` must hold: by default, all. */
  readonly wanted?: readonly (string | undefined)[];
  readonly allocate: Allocate;
}

/** Groups by `key`, and sorts each group by `time` if there is one. The sort is stable. */
export function groupRows(
  batch: ColumnBatch,
  options: GroupOptions & { readonly key: readonly string[] },
): Groups & { readonly keys: Bytes } {
  const table = new KeyTable();
  const ids = identifyRows(batch, options.key, table, options.allocate);
  return { ...arrange(batch, ids, table.size, options), keys: table.toBytes() };
}

/** Like `groupRows`, for rows whose keys a state store has told apart. It overwrites `rowSlots`. */
export function groupBySlot(
  batch: ColumnBatch,
  rowSlots: Uint32Array,
  options: GroupOptions,
): Groups & { readonly slots: Uint32Array } {
  const slots = distinctOf(rowSlots, options.allocate);
  return { ...arrange(batch, rowSlots, slots.length, options), slots };
}

/** The distinct numbers, in order of first appearance. Overwrites each number with its index among them. */
export function distinctOf(numbers: Uint32Array, allocate: Allocate): Uint32Array {
  const greatest = greatestOf(numbers);
  const distinct = allocate(numbers, Math.min(numbers.length, greatest + 1));
  const count =
    greatest < 4 * numbers.length
      ? numberByArray(numbers, allocate(numbers, greatest + 1).fill(0), distinct)
      : numberByTable(numbers, allocate(numbers, 2 ** (33 - Math.clz32(numbers.length))).fill(0), distinct);
  return distinct.subarray(0, count);
}

function greatestOf(numbers: Uint32Array): number {
  let greatest = 0;
  for (let i = 0; i < numbers.length; i++) if (numbers[i] > greatest) greatest = numbers[i];
  return greatest;
}

function numberByArray(numbers: Uint32Array, indexes: Uint32Array, distinct: Uint32Array): number {
  let count = 0;
  for (let i = 0; i < numbers.length; i++) {
    const number = numbers[i];
    if (indexes[number] === 0) {
      distinct[count++] = number;
      indexes[number] = count;
    }
    numbers[i] = indexes[number] - 1;
  }
  return count;
}

/** For a small batch of a large store. Nearby slots stay nearby in the hash table. */
function numberByTable(numbers: Uint32Array, buckets: Uint32Array, distinct: Uint32Array): number {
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
  return count;
}

/** A counting sort by group. `targets` comes in with each row's group, and is overwritten. */
function arrange(
  batch: ColumnBatch,
  targets: Uint32Array,
  count: number,
  { time, wanted, allocate }: GroupOptions,
): Groups {
  const chosen = wanted ? selectColumns(batch, [time, ...wanted]) : batch;
  const order = rowNumbers(batch.length, allocate);
  // Rows need not move if there is one group, or one for each row.
  const rowsStay = count === 1 || count === batch.length;
  if (rowsStay) targets.set(order);
  const [starts, rows] = rowsStay
    ? [count === 1 ? Uint32Array.of(0, batch.length) : rowNumbers(count + 1, allocate), chosen]
    : gatherGroups(chosen, targets, count, allocate);
  if (time !== undefined && count < batch.length) sortRowsByTime(rows, time, order, { starts, allocate });
  return { count, rows, starts, order, targets };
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
