import { type Bytes, type ColumnBatch, timesOf } from './batch.js';
import { KeyTable } from './key-table.js';
import { identifyRows } from './keys.js';
import { TimeSorter } from './sort.js';

/** Groups in order of first appearance. Group g is the rows `order[starts[g]]` to `order[starts[g + 1] - 1]`. */
export interface Groups {
  readonly count: number;
  readonly keys: Bytes;
  readonly starts: Uint32Array;
  readonly order: Uint32Array;
}

/** Groups by `key`, and sorts each group by `time`. Ties, and all rows where there is no `time`, keep their order. */
export function groupRows(batch: ColumnBatch, key: readonly string[], time: string | undefined): Groups {
  const table = new KeyTable();
  const ids = identifyRows(batch, key, table);
  const starts = countGroups(ids, table.size);
  const order = scatterRows(ids, starts);
  const times = timesOf(batch, time);
  if (times) {
    const sorter = new TimeSorter(times);
    for (let group = 0; group < table.size; group++) sorter.sort(order, starts[group], starts[group + 1]);
  }
  return { count: table.size, keys: table.toBytes(), starts, order };
}

function countGroups(ids: Uint32Array, count: number): Uint32Array {
  const starts = new Uint32Array(count + 1);
  for (let row = 0; row < ids.length; row++) starts[ids[row] + 1]++;
  for (let group = 0; group < count; group++) starts[group + 1] += starts[group];
  return starts;
}

function scatterRows(ids: Uint32Array, starts: Uint32Array): Uint32Array {
  const next = starts.slice();
  const order = new Uint32Array(ids.length);
  for (let row = 0; row < ids.length; row++) order[next[ids[row]]++] = row;
  return order;
}
