import { viewOf } from '../base/bytes.js';
import {
  type Column,
  type ColumnBatch,
  type Field,
  nullColumn,
  type Place,
  startOf,
  type TextColumn,
  withoutIdleMask,
} from './batch.js';
import { KeyTable } from './key-table.js';

export function gather<T extends Column['values']>(values: T, rows: Uint32Array): T {
  const taken = new (values.constructor as new (length: number) => T)(rows.length);
  for (let i = 0; i < rows.length; i++) taken[i] = values[rows[i]];
  return taken;
}

function mapArrays(column: Column, map: <T extends Column['values']>(values: T) => T): Column {
  return { ...column, values: map(column.values), valid: column.valid && map(column.valid) } as Column;
}

/** The given rows, in the given order. */
export function takeRows(batch: ColumnBatch, rows: Uint32Array): ColumnBatch {
  const { placeOf } = batch;
  return {
    fields: batch.fields,
    length: rows.length,
    columns: batch.columns.map((column) => withoutIdleMask(mapArrays(column, (values) => gather(values, rows)))),
    placeOf: placeOf && ((row) => placeOf(rows[row])),
  };
}

export function rowsWhere(length: number, keep: (row: number) => unknown): Uint32Array {
  const rows = new Uint32Array(length);
  let count = 0;
  for (let row = 0; row < length; row++) if (keep(row)) rows[count++] = row;
  return rows.subarray(0, count);
}

export function sliceRows(batch: ColumnBatch, start: number, end: number): ColumnBatch {
  const { placeOf } = batch;
  return {
    fields: batch.fields,
    length: end - start,
    columns: batch.columns.map((column) => mapArrays(column, (values) => values.subarray(start, end) as typeof values)),
    placeOf: placeOf && ((row) => placeOf(start + row)),
  };
}

export function* slicesOf(batch: ColumnBatch, rows: number): Generator<ColumnBatch> {
  for (let start = 0; start < batch.length; start += rows)
    yield sliceRows(batch, start, Math.min(batch.length, start + rows));
}

/** Codes `column` against `table`, into `codes` from `offset` on. Each entry in use is looked up once. */
export function recode(column: TextColumn, table: KeyTable, codes: Uint32Array, offset: number): void {
  const { values, valid, dictionary } = column;
  const view = viewOf(dictionary.data);
  const known = new Uint32Array(dictionary.ends.length);
  for (let row = 0; row < values.length; row++) {
    if (valid !== undefined && valid[row] === 0) continue;
    const code = values[row];
    if (known[code] === 0)
      known[code] = table.add(view, startOf(dictionary, code), dictionary.ends[code], codes.length) + 1;
    codes[offset + row] = known[code] - 1;
  }
}

/** Joins batches end to end. A field that a part lacks is null there. */
export function concatBatches(fields: readonly Field[], parts: readonly ColumnBatch[]): ColumnBatch {
  const offsets = [0];
  for (const part of parts) offsets.push(offsets[offsets.length - 1] + part.length);
  const length = offsets[parts.length];
  const byName = parts.map((part) => new Map(part.fields.map((field, i) => [field.name, part.columns[i]])));
  const columns = fields.map((field) => {
    const joined = nullColumn(field.type, length);
    const table = new KeyTable();
    byName.forEach((columns, i) => {
      const column = columns.get(field.name);
      if (!column) return;
      if (column.valid) joined.valid.set(column.valid, offsets[i]);
      else joined.valid.fill(1, offsets[i], offsets[i + 1]);
      if (column.kind === 'text') recode(column, table, joined.values as Uint32Array, offsets[i]);
      else (joined.values as Float64Array).set(column.values as Float64Array, offsets[i]);
    });
    return withoutIdleMask(joined.kind === 'text' ? { ...joined, dictionary: table.toBytes() } : joined);
  });
  const finders = parts.map((part) => part.placeOf);
  return { fields, length, columns, placeOf: joinPlaces(offsets, finders) };
}

// Apart from concatBatches, so that the closure does not keep the parts alive.
function joinPlaces(
  offsets: readonly number[],
  finders: readonly ColumnBatch['placeOf'][],
): (row: number) => Place | undefined {
  return (row) => {
    const part = offsets.findLastIndex((offset) => offset <= row);
    return finders[part]?.(row - offsets[part]);
  };
}
