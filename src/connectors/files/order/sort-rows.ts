import { type ColumnBatch, type Field, type NumberColumn, timesOf } from '../../../columns/batch.js';
import { concatBatches, rowNumbers, sliceRows, takeRows } from '../../../columns/reshape.js';
import { type Allocate, allocateFresh } from '../../../columns/scratch.js';
import { TimeSorter } from '../../../columns/sort.js';
import type { SortKey } from '../../reading/reader-state.js';

/** The time of a row that has none. It is finite, so that JSON can hold it. */
const NO_TIME = -Number.MAX_VALUE;
export const LAST_KEY: SortKey = [Number.POSITIVE_INFINITY, 0];

export function compareKeys(a: SortKey, b: SortKey): number {
  return a[0] === b[0] ? a[1] - b[1] : a[0] < b[0] ? -1 : 1;
}

/** Origins are a batch of their own, since the rows' columns may have any name. */
export const ORIGIN_FIELDS: readonly Field[] = ['sequence', 'line'].map((name) => ({
  name,
  type: 'double',
  nullable: false,
}));

/** Rows with their sort keys, and the lines that they came from. */
export class SortRows {
  readonly times: Float64Array;
  readonly sequences: Float64Array;
  readonly lines: Float64Array;

  /** `room` has two numbers for each row. */
  static of(
    rows: ColumnBatch,
    timeColumn: string,
    firstSequence: number,
    lineOf: (row: number) => number,
    room: Float64Array = new Float64Array(2 * rows.length),
  ): SortRows {
    const { length } = rows;
    const sequences = room.subarray(0, length);
    const lines = room.subarray(length, 2 * length);
    for (let row = 0; row < length; row++) {
      sequences[row] = firstSequence + row;
      lines[row] = lineOf(row);
    }
    const { values, valid } = rows.columns[rows.fields.findIndex(({ name }) => name === timeColumn)];
    for (let row = 0; valid && row < length; row++) if (valid[row] === 0) values[row] = NO_TIME;
    const columns = [sequences, lines].map((values): NumberColumn => ({ kind: 'f64', values }));
    return new SortRows({ ...rows, originOf: undefined }, { fields: ORIGIN_FIELDS, length, columns }, timeColumn);
  }

  /** Copies one or more sets of rows into one. */
  static concat(fields: readonly Field[], parts: readonly SortRows[], allocate = allocateFresh): SortRows {
    const join = (joinedFields: readonly Field[], batches: ColumnBatch[]): ColumnBatch => ({
      ...concatBatches(joinedFields, batches, allocate),
      originOf: undefined,
    });
    const rows = parts.map((part) => part.rows);
    const origins = parts.map((part) => part.origins);
    return new SortRows(join(fields, rows), join(ORIGIN_FIELDS, origins), parts[0].timeColumn);
  }

  constructor(
    readonly rows: ColumnBatch,
    readonly origins: ColumnBatch,
    readonly timeColumn: string,
  ) {
    this.times = timesOf(rows, timeColumn) as Float64Array;
    this.sequences = origins.columns[0].values as Float64Array;
    this.lines = origins.columns[1].values as Float64Array;
  }

  get length(): number {
    return this.rows.length;
  }

  keyAt(row: number): SortKey {
    return [this.times[row], this.sequences[row]];
  }

  slice(from: number, to = this.length): SortRows {
    return new SortRows(sliceRows(this.rows, from, to), sliceRows(this.origins, from, to), this.timeColumn);
  }

  take(rows: Uint32Array, allocate?: Allocate): SortRows {
    return new SortRows(takeRows(this.rows, rows, allocate), takeRows(this.origins, rows, allocate), this.timeColumn);
  }

  /** The row numbers, in key order. The sort is stable, so ties that are already in sequence need no second sort. */
  order(areTiesInSequence: boolean, allocate: Allocate): Uint32Array {
    const { times, sequences, length } = this;
    const order = rowNumbers(length, allocate);
    const sorter = new TimeSorter(times, allocate);
    sorter.sort(order, 0, length);
    sorter.free();
    if (!areTiesInSequence) sortTies(order, times, new TimeSorter(sequences));
    return order;
  }

  /** Counts the rows at or before `key`. The rows must be sorted. */
  countUpTo(key: SortKey): number {
    let low = 0;
    for (let high = this.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (compareKeys(this.keyAt(middle), key) <= 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

function sortTies(order: Uint32Array, times: Float64Array, bySequence: TimeSorter): void {
  for (let from = 0, to = 0; from < order.length; from = to) {
    while (to < order.length && times[order[to]] === times[order[from]]) to++;
    bySequence.sort(order, from, to);
  }
}
