import { type Bytes, type ColumnBatch, timesOf } from './batch.js';
import { KeyTable } from './key-table.js';
import { identifyRows } from './keys.js';
import { countUp, moveRows, selectColumns } from './reshape.js';
import type { Allocate } from './scratch.js';
import { TimeSorter } from './sort.js';

/** Groups in order of first appearance. Group g is the rows `order[starts[g]]` to `order[starts[g + 1] - 1]`. */
export interface Groups {
  readonly count: number;
  readonly keys: Bytes;
  /** The input with each group's rows side by side, where reading them is fast. */
  readonly rows: ColumnBatch;
  readonly starts: Uint32Array;
  readonly order: Uint32Array;
  /** For each row of the input, its place in `rows`. */
  readonly targets: Uint32Array;
}

export interface Grouping {
  readonly key: readonly string[];
  readonly time: string | undefined;
  /** The columns that `rows` must hold: by default, all. */
  readonly wanted?: readonly (string | undefined)[];
  readonly allocate: Allocate;
}

/** Groups by `key`, and sorts each group by `time`. Ties, and all rows where there is no `time`, keep their order. */
export function groupRows(batch: ColumnBatch, { key, time, wanted, allocate }: Grouping): Groups {
  const table = new KeyTable();
  const targets = identifyRows(batch, key, table, allocate);
  const starts = countGroups(targets, table.size);
  placeRows(targets, starts.slice());
  const rows = moveRows(wanted ? selectColumns(batch, [time, ...wanted]) : batch, targets, allocate);
  const order = countUp(batch.length, allocate);
  const times = timesOf(rows, time);
  if (times) new TimeSorter(times).sortGroups(order, starts);
  return { count: table.size, keys: table.toBytes(), rows, starts, order, targets };
}

function countGroups(ids: Uint32Array, count: number): Uint32Array {
  const starts = new Uint32Array(count + 1);
  countEach(ids, starts.subarray(1));
  for (let group = 0; group < count; group++) starts[group + 1] += starts[group];
  return starts;
}

function countEach(ids: Uint32Array, counts: Uint32Array): void {
  for (let row = 0; row < ids.length; row++) counts[ids[row]]++;
}

/** Turns each row's group into its place. */
function placeRows(ids: Uint32Array, next: Uint32Array): void {
  for (let row = 0; row < ids.length; row++) ids[row] = next[ids[row]]++;
}
