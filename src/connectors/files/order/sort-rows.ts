import { type ColumnBatch, columnNamed, type Field, type NumberColumn, timesOf } from '../../../columns/batch.js';
import { concatBatches, rowNumbers, rowsWhere, sliceRows, takeRows } from '../../../columns/reshape.js';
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

/** Rows as they were read. Their origins are written down only when they are joined for a sort. */
export class UnsortedRows {
  readonly times: Float64Array;

  constructor(
    readonly rows: ColumnBatch,
    readonly timeColumn: string,
    /** It rises with the row. */
    readonly sequenceOf: (row: number) => number,
    private readonly lineOf: (row: number) => number,
  ) {
    const { values, valid } = columnNamed(rows, timeColumn) as NumberColumn;
    for (let row = 0; valid && row < rows.length; row++) if (valid[row] === 0) values[row] = NO_TIME;
    this.times = values;
  }

  get length(): number {
    return this.rows.length;
  }

  /** The rows whose keys come after `key`. */
  after(key: SortKey): UnsortedRows {
    const { times, sequenceOf, lineOf } = this;
    const left = rowsWhere(this.length, (row) => compareKeys([times[row], sequenceOf(row)], key) > 0);
    return new UnsortedRows(
      takeRows(this.rows, left),
      this.timeColumn,
      (row) => sequenceOf(left[row]),
      (row) => lineOf(left[row]),
    );
  }

  copyOrigins(sequences: Float64Array, lines: Float64Array, offset: number): void {
    const { sequenceOf, lineOf, length } = this;
    for (let row = 0; row < length; row++) {
      sequences[offset + row] = sequenceOf(row);
      lines[offset + row] = lineOf(row);
    }
  }
}

/** Rows with their sort keys, and the lines that they came from. */
export class SortRows {
  readonly times: Float64Array;
  readonly sequences: Float64Array;
  readonly lines: Float64Array;

  /** Copies one or more sets of rows into one. */
  static concat(
    fields: readonly Field[],
    parts: readonly (SortRows | UnsortedRows)[],
    allocate = allocateFresh,
  ): SortRows {
    const rows = {
      ...concatBatches(
        fields,
        parts.map((part) => part.rows),
        allocate,
      ),
      originOf: undefined,
    };
    const [sequences, lines] = ORIGIN_FIELDS.map(() => allocate(parts[0].times, rows.length));
    let offset = 0;
    for (const part of parts) {
      part.copyOrigins(sequences, lines, offset);
      offset += part.length;
    }
    const columns = [sequences, lines].map((values): NumberColumn => ({ kind: 'f64', values }));
    return new SortRows(rows, { fields: ORIGIN_FIELDS, length: rows.length, columns }, parts[0].timeColumn);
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

  copyOrigins(sequences: Float64Array, lines: Float64Array, offset: number): void {
    sequences.set(this.sequences, offset);
    lines.set(this.lines, offset);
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

  /** Gives the origins' memory back to `allocate`, so this set must not be used again. */
  take(rows: Uint32Array, allocate: Allocate): SortRows {
    const origins = takeRows(this.origins, rows, allocate);
    allocate.free?.(this.sequences, this.lines);
    return new SortRows(takeRows(this.rows, rows, allocate), origins, this.timeColumn);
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
