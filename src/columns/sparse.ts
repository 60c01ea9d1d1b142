// A field that few rows have is kept as those rows and their values, so that its nulls cost nothing.

import { lowerBound } from '../base/search.js';
import type { Column, ColumnBatch, Field } from './batch.js';
import { allocateFresh } from './scratch.js';

/** The rows that have a value, in order, and a column of those values alone. */
export interface NonNulls {
  readonly rows: Uint32Array;
  readonly column: Column;
}

// A sparse column is not free: each batch does work for it, and reading its `values` makes it dense.
const SPARSE_SHARE = 1 / 8;

const nonNullsByColumn = new WeakMap<Column, NonNulls>();

/** The number of dense columns that these fields count as in a memory budget. */
export function widthOf(fields: readonly Pick<Field, 'sparse'>[]): number {
  return fields.reduce((width, { sparse }) => width + (sparse ? SPARSE_SHARE : 1), 0);
}

/** A column whose dense arrays are made only if they are read. Nulls in `given` are dropped. */
export function sparseColumn(length: number, given: NonNulls): Column {
  const nonNulls = given.column.valid ? keepEntries(given, validRows(given.column)) : given;
  let full: Pick<Column, 'values' | 'valid'> | undefined;
  const column = {
    ...nonNulls.column,
    get values() {
      full ??= densify(length, nonNulls);
      return full.values;
    },
    get valid() {
      full ??= densify(length, nonNulls);
      return full.valid;
    },
  } as Column;
  nonNullsByColumn.set(column, nonNulls);
  return column;
}

/** Works for a dense column too, at the cost of a copy. */
export function nonNullsOf(column: Column): NonNulls {
  const nonNulls = nonNullsByColumn.get(column);
  if (nonNulls) return nonNulls;
  const rows = validRows(column);
  return { rows, column: pickValues(column, rows) };
}

export function sliceSparse(column: Column, start: number, end: number): Column {
  const { rows, column: packed } = nonNullsOf(column);
  const from = lowerBound(rows, start);
  const to = lowerBound(rows, end);
  return sparseColumn(end - start, {
    rows: rows.subarray(from, to).map((row) => row - start),
    column: { ...packed, values: packed.values.subarray(from, to) } as Column,
  });
}

/** Gives a function that takes these `rows` of a column with `length` rows. */
export function sparseTaker(length: number, rows: Uint32Array): (column: Column) => Column {
  // A row may be taken more than once, so its targets form a linked list. A link is a target plus one, or 0 at the end.
  const first = new Uint32Array(length);
  const next = new Uint32Array(rows.length);
  for (let target = rows.length - 1; target >= 0; target--) {
    next[target] = first[rows[target]];
    first[rows[target]] = target + 1;
  }
  const entryAt = new Uint32Array(rows.length);
  const found = new Uint32Array(rows.length);
  return (column) => {
    const nonNulls = nonNullsOf(column);
    let count = 0;
    for (let entry = 0; entry < nonNulls.rows.length; entry++) {
      for (let link = first[nonNulls.rows[entry]]; link > 0; link = next[link - 1]) {
        entryAt[link - 1] = entry;
        found[count++] = link - 1;
      }
    }
    const targets = found.slice(0, count).sort();
    const entries = targets.map((target) => entryAt[target]);
    return sparseColumn(rows.length, { rows: targets, column: pickValues(nonNulls.column, entries) });
  };
}

/** Gives a function from a row to its index in `rows`, or -1. It is fastest when rows are asked for in order. */
export function entryFinder(rows: Uint32Array): (row: number) => number {
  let at = 0;
  return (row) => {
    if ((at < rows.length && rows[at] < row) || (at > 0 && rows[at - 1] >= row)) at = lowerBound(rows, row);
    return at < rows.length && rows[at] === row ? at : -1;
  };
}

/** The values of some fields of a batch, row by row and without nulls. */
export interface SparseCells {
  /** A row's cells are in the order of these fields. */
  readonly fields: readonly Field[];
  /** Each field's values, without nulls. */
  readonly columns: readonly Column[];
  /** The cells of row r are those from `starts[r]` up to `starts[r + 1]`. */
  readonly starts: Uint32Array;
  /** For each cell: the index of its field, and the index of its value in that field's column. */
  readonly fieldAt: Uint32Array;
  readonly entryAt: Uint32Array;
}

export function hasSparse({ fields }: ColumnBatch): boolean {
  return fields.some(({ sparse }) => sparse);
}

/** The cells of the batch's sparse fields, if it has any. Sorted by name, so the order of discovery plays no part. */
export function sparseCellsOf(batch: ColumnBatch): SparseCells | undefined {
  const { fields } = batch;
  const indexes = fields.flatMap(({ sparse }, i) => (sparse ? [i] : []));
  indexes.sort((a, b) => (fields[a].name < fields[b].name ? -1 : 1));
  return indexes.length > 0 ? cellsByRow(batch, indexes) : undefined;
}

/** The cells of the fields at `indexes`. */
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

function pickValues(column: Column, entries: Uint32Array): Column {
  const values = allocateFresh(column.values, entries.length);
  for (let i = 0; i < entries.length; i++) values[i] = column.values[entries[i]];
  return { ...column, values, valid: undefined } as Column;
}

function densify(length: number, { rows, column }: NonNulls): Pick<Column, 'values' | 'valid'> {
  const values = allocateFresh(column.values, length);
  const valid = new Uint8Array(length);
  for (let entry = 0; entry < rows.length; entry++) {
    values[rows[entry]] = column.values[entry];
    valid[rows[entry]] = 1;
  }
  return { values, valid };
}
