import { MillraceError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { type Column, type ColumnBatch, type Field, namesOf, nanosIn } from '../columns/batch.js';
import { typeName } from '../columns/logical-types.js';
import { type AnyRow, RowReader, TextReader } from '../columns/row-reader.js';
import { ColumnWriter, RowWriter } from '../columns/row-writer.js';
import { fieldsOf } from '../columns/schema.js';
import { sparseCellsOf, sparseColumn } from '../columns/sparse.js';
import type { HeldField } from './metadata.js';

// Rows that are kept in state have their JSON columns as text, since parsing could round a number.
const textFieldCache = new WeakMap<readonly Field[], readonly Field[]>();

/** The fields that are not sparse, with JSON as strings. */
function textFields(fields: readonly Field[]): readonly Field[] {
  const dense = textFieldCache.get(fields) ?? fields.filter(({ sparse }) => !sparse).map(asTextField);
  textFieldCache.set(fields, dense);
  return dense;
}

function asTextField(field: Field): Field {
  return field.type === 'json' ? { ...field, type: 'string' } : field;
}

/** Gives a function that reads a row as an object, with no loss of precision. Null sparse fields are left out. */
export function exactReader(batch: ColumnBatch): (row: number) => AnyRow {
  const full = batch.columns.filter((_, i) => !batch.fields[i].sparse);
  const reader = new RowReader({ ...batch, fields: textFields(batch.fields), columns: full });
  const fullRow = withNanos(batch, reader);
  const sparse = sparseCellsOf(batch);
  if (!sparse) return fullRow;
  const { fields, columns, starts, fieldAt, entryAt } = sparse;
  const readers = columns.map(valueReader);
  return (row) => {
    const cells = Object.entries(fullRow(row));
    for (let cell = starts[row]; cell < starts[row + 1]; cell++)
      cells.push([fields[fieldAt[cell]].name, readers[fieldAt[cell]](entryAt[cell])]);
    return Object.fromEntries(cells);
  };
}

/** A time with more digits than its double becomes the pair [milliseconds, nanos], which `ColumnWriter` accepts. */
function withNanos({ fields, columns }: ColumnBatch, reader: RowReader): (row: number) => AnyRow {
  const withFraction = fields.flatMap(({ name }, i) => {
    const nanos = nanosIn(columns[i]);
    return nanos ? [{ name, nanos }] : [];
  });
  return (row) => {
    const cells = reader.row(row);
    for (const { name, nanos } of withFraction)
      if (nanos[row] !== 0 && cells[name] !== null) cells[name] = [cells[name], nanos[row]];
    return cells;
  };
}

function valueReader(column: Column): (row: number) => unknown {
  if (column.kind !== 'text') return (row) => (column.kind === 'bool' ? column.values[row] === 1 : column.values[row]);
  const text = new TextReader(column.dictionary, column.values.length);
  return (row) => text.read(column.values[row]);
}

/** Builds a batch from rows in the form that `exactReader` gives. */
export class ExactWriter {
  /** Writes the fields that are not sparse. */
  readonly rows: RowWriter;
  private readonly sparse = new Map<string, { readonly rows: number[]; readonly values: unknown[] }>();
  private count = 0;

  constructor(private readonly fields: readonly Field[]) {
    this.rows = new RowWriter(textFields(fields));
    for (const { name, sparse } of fields) if (sparse) this.sparse.set(name, { rows: [], values: [] });
  }

  /** Adds a row that was stored. The job may have dropped or gained columns since. */
  addStored(row: AnyRow): void {
    const cells = textFields(this.fields).map(({ name }) => [name, Object.hasOwn(row, name) ? row[name] : null]);
    this.rows.add(Object.fromEntries(cells));
    for (const name of this.sparse.size > 0 ? Object.keys(row) : []) {
      this.sparse.get(name)?.rows.push(this.count);
      this.sparse.get(name)?.values.push(row[name]);
    }
    this.count++;
  }

  finish(): ColumnBatch {
    const batch = this.rows.finish();
    let next = 0;
    const columns = this.fields.map((field) => {
      const filled = this.sparse.get(field.name);
      if (!filled) return batch.columns[next++];
      const column = columnOf(asTextField(field), filled.values);
      return sparseColumn(batch.length, { rows: Uint32Array.from(filled.rows), column });
    });
    return { ...batch, fields: this.fields, columns };
  }
}

function columnOf(field: Field, values: readonly unknown[]): Column {
  const writer = new ColumnWriter(field, values.length);
  values.forEach((value, row) => void writer[field.type](row, value));
  return writer.finish(values.length);
}

/**
 * The columns of all held rows, once rows with `fields` join those that had `held`. A changed job that its held rows do
 * not fit is refused now, while the change can be undone, and not when they are released.
 */
export function heldFields(held: readonly HeldField[] | undefined, fields: readonly Field[]): HeldField[] {
  if (held) checkHeldFields(held, fields);
  const names = new Set(namesOf(fields));
  const dropped = (held ?? []).filter(({ name }) => !names.has(name)).map((field) => ({ ...field, nullable: true }));
  return fieldsOf([...fields, ...dropped]);
}

/** The first of `fields` that stored rows cannot fill: its type has changed, or it would get nulls that it forbids. */
export function findMisfit(
  stored: readonly HeldField[],
  fields: readonly Field[],
  hasNulls = (column: number): boolean => stored[column].nullable,
): Field | undefined {
  const columns = new Map(stored.map(({ name }, column) => [name, column]));
  return fields.find((field) => {
    const at = columns.get(field.name);
    if (at === undefined) return !field.nullable;
    return typeName(stored[at]) !== typeName(field) || (!field.nullable && hasNulls(at));
  });
}

function checkHeldFields(held: readonly HeldField[], fields: readonly Field[]): void {
  const mismatch = findMisfit(held, fields);
  if (!mismatch) return;
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The checkpoint holds rows that are still to be released, and that have no ${typeName(mismatch)} for column ${quote(mismatch.name)}.\n` +
      'Undo the change to that column, or make a new column .nullable().',
  );
}
