// A field that few rows have is kept as those rows and their values, so that it costs by its values.

import { lowerBound } from '../base/search.js';
import type { Column, ColumnBatch, Field } from './batch.js';

/** The rows that have a value, in order, and a column of those values alone. */
export interface NonNulls {
  readonly rows: Uint32Array;
  readonly column: Column;
}

// Work is still done for each column of each batch, and code that reads `values` gets a cell for every row.
const SPARSE_SHARE = 1 / 8;

const filledByColumn = new WeakMap<Column, NonNulls>();

/** How many full columns these count as, where memory is bounded. */
export function widthOf(fields: readonly Pick<Field, 'sparse'>[]): number {
  return fields.reduce((width, { sparse }) => width + (sparse ? SPARSE_SHARE : 1), 0);
}

/** A column like any other, whose arrays are made only if they are read. Nulls among `given` are dropped. */
export function sparseColumn(length: number, given: NonNulls): Column {
  const filled = given.column.valid ? keepEntries(given, validRows(given.column)) : given;
  let full: Pick<Column, 'values' | 'valid'> | undefined;
  const column = {
    ...filled.column,
    get values() {
      full ??= spread(length, filled);
      return full.values;
    },
    get valid() {
      full ??= spread(length, filled);
      return full.valid;
    },
  } as Column;
  filledByColumn.set(column, filled);
  return column;
}

/** Of any column. */
export function nonNullsOf(column: Column): NonNulls {
  const known = filledByColumn.get(column);
  if (known) return known;
  const rows = validRows(column);
  return { rows, column: pickValues(column, rows) };
}

export function sliceSparse(column: Column, start: number, end: number): Column {
  const { rows, column: own } = nonNullsOf(column);
  const from = lowerBound(rows, start);
  const to = lowerBound(rows, end);
  return sparseColumn(end - start, {
    rows: rows.subarray(from, to).map((row) => row - start),
    column: { ...own, values: own.values.subarray(from, to) } as Column,
  });
}

/** Gives a function that takes these `rows` of a column with `length` rows. */
export function sparseTaker(length: number, rows: Uint32Array): (column: Column) => Column {
  // A row may be taken more than once, so its targets are a linked list. 0 ends it, and the others are one too high.
  const first = new Uint32Array(length);
  const next = new Uint32Array(rows.length);
  for (let target = rows.length - 1; target >= 0; target--) {
    next[target] = first[rows[target]];
    first[rows[target]] = target + 1;
  }
  const entryAt = new Uint32Array(rows.length);
  const found = new Uint32Array(rows.length);
  return (column) => {
    const filled = nonNullsOf(column);
    let count = 0;
    for (let entry = 0; entry < filled.rows.length; entry++) {
      for (let link = first[filled.rows[entry]]; link > 0; link = next[link - 1]) {
        entryAt[link - 1] = entry;
        found[count++] = link - 1;
      }
    }
    const targets = found.slice(0, count).sort();
    const entries = targets.map((target) => entryAt[target]);
    return sparseColumn(rows.length, { rows: targets, column: pickValues(filled.column, entries) });
  };
}

/** Gives a function from a row to its place in `rows`, or -1. It is fastest when rows are asked for in order. */
export function entryFinder(rows: Uint32Array): (row: number) => number {
  let at = 0;
  return (row) => {
    if ((at < rows.length && rows[at] < row) || (at > 0 && rows[at - 1] >= row)) at = lowerBound(rows, row);
    return at < rows.length && rows[at] === row ? at : -1;
  };
}

/** The values of some fields of a batch, row by row and without nulls. */
export interface SparseCells {
  /** In the order of each row's cells. */
  readonly fields: readonly Field[];
  /** The values of each field. */
  readonly columns: readonly Column[];
  /** The cells of row r are those from `starts[r]` up to `starts[r + 1]`. */
  readonly starts: Uint32Array;
  /** For each cell: its place in `fields`, and that of its value in the column. */
  readonly fieldAt: Uint32Array;
  readonly entryAt: Uint32Array;
}

export function hasSparse({ fields }: ColumnBatch): boolean {
  return fields.some(({ sparse }) => sparse);
}

/** Those of the sparse fields, by name, so that the order in which they were found plays no part. Undefined if there is none. */
export function sparseCellsOf(batch: ColumnBatch): SparseCells | undefined {
  const { fields } = batch;
  const indexes = fields.flatMap(({ sparse }, i) => (sparse ? [i] : []));
  indexes.sort((a, b) => (fields[a].name < fields[b].name ? -1 : 1));
  return indexes.length > 0 ? cellsByRow(batch, indexes) : undefined;
}

/** Those of the fields at `indexes`. */
export function cellsByRow(batch: ColumnBatch, indexes: readonly number[]): SparseCells {
  const all = indexes.map((i) => ({ field: batch.fields[i], ...nonNullsOf(batch.columns[i]) }));
  const starts = new Uint32Array(batch.length + 1);
  for (const { rows } of all) for (let entry = 0; entry < rows.length; entry++) starts[rows[entry] + 1]++;
  for (let row = 0; row < batch.length; row++) starts[row + 1] += starts[row];
  const next = starts.slice();
  const fieldAt = new Uint32Array(starts[batch.length]);
  const entryAt = new Uint32Array(starts[batch.length]);
  all.forEach(({ rows }, field) => {
    for (let entry = 0; entry < rows.length; entry++) {
      fieldAt[next[rows[entry]]] = field;
      entryAt[next[rows[entry]]++] = entry;
    }
  });
  return { fields: all.map(({ field }) => field), columns: all.map(({ column }) => column), starts, fieldAt, entryAt };
}

function validRows({ values, valid }: Column): Uint32Array {
  const rows = new Uint32Array(values.length);
  let count = 0;
  for (let row = 0; row < rows.length; row++) if (valid?.[row] !== 0) rows[count++] = row;
  return rows.slice(0, count);
}

function keepEntries({ rows, column }: NonNulls, entries: Uint32Array): NonNulls {
  return { rows: entries.map((entry) => rows[entry]), column: pickValues(column, entries) };
}

function arrayLike({ values }: Column, length: number): Column['values'] {
  return new (values.constructor as new (length: number) => Column['values'])(length);
}

function pickValues(column: Column, entries: Uint32Array): Column {
  const values = arrayLike(column, entries.length);
  for (let i = 0; i < entries.length; i++) values[i] = column.values[entries[i]];
  return { ...column, values, valid: undefined } as Column;
}

function spread(length: number, { rows, column }: NonNulls): Pick<Column, 'values' | 'valid'> {
  const values = arrayLike(column, length);
  const valid = new Uint8Array(length);
  for (let entry = 0; entry < rows.length; entry++) {
    values[rows[entry]] = column.values[entry];
    valid[rows[entry]] = 1;
  }
  return { values, valid };
}
