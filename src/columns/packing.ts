import { type ByteReader, type ByteWriter, bufferOf } from '../base/bytes.js';
import { type Column, type ColumnBatch, type Field, nanosIn, nullColumn, type RowOrigin } from './batch.js';
import { readValue, writeValue } from './plain-data.js';
import { type Allocate, allocateFresh } from './scratch.js';
import { nonNullsOf, sparseColumn } from './sparse.js';

// Flags for the arrays that follow a column's values. See "Packed rows" in docs/stored-format.md.
const HAS_VALID = 1;
const HAS_NANOS = 2;

function readInto<T extends Column['values']>(input: ByteReader, target: T): T {
  input.data.copy(bufferOf(target), 0, input.skip(target.byteLength), input.at);
  return target;
}

/** Writes a batch with its fields and its rows' origins. Dictionaries are written whole, so compact them first. */
export function packBatch(out: ByteWriter, batch: ColumnBatch): void {
  const sources: (string | undefined)[] = [];
  const codes = new Uint32Array(batch.length);
  const lines = new Float64Array(batch.length);
  for (let row = 0, code = -1; row < batch.length; row++) {
    const origin = batch.originOf?.(row);
    if (code < 0 || sources[code] !== origin?.source) code = sources.indexOf(origin?.source);
    if (code < 0) code = sources.push(origin?.source) - 1;
    codes[row] = code;
    lines[row] = origin?.line ?? 0;
  }
  writeValue(out, [batch.fields, batch.length, sources]);
  for (const array of [codes, lines]) out.bytes(bufferOf(array));
  packColumns(out, batch.fields, batch.columns);
}

/** Writes only the values. The reader has to know the fields and the number of rows. */
export function packColumns(out: ByteWriter, fields: readonly Field[], columns: readonly Column[]): void {
  columns.forEach((column, i) => {
    const nonNulls = fields[i].sparse ? nonNullsOf(column) : undefined;
    if (nonNulls) packWithLength(out, nonNulls.rows);
    packColumn(out, nonNulls?.column ?? column);
  });
}

function packColumn(out: ByteWriter, column: Column): void {
  out.bytes(bufferOf(column.values));
  const nanos = nanosIn(column);
  out.byte((column.valid ? HAS_VALID : 0) | (nanos ? HAS_NANOS : 0));
  if (column.valid) out.bytes(column.valid);
  if (nanos) out.bytes(bufferOf(nanos));
  if (column.kind === 'text')
    for (const array of [column.dictionary.ends, column.dictionary.data]) packWithLength(out, array);
}

function packWithLength(out: ByteWriter, array: Uint8Array | Uint32Array): void {
  out.varint(array.length);
  out.bytes(bufferOf(array));
}

export function unpackBatch(input: ByteReader): ColumnBatch {
  const [fields, length, sources] = readValue(input) as [Field[], number, (string | undefined)[]];
  const codes = readInto(input, new Uint32Array(length));
  const lines = readInto(input, new Float64Array(length));
  const columns = unpackColumns(input, fields, length);
  const originOf = (row: number): RowOrigin | undefined => {
    const source = sources[codes[row]];
    return source === undefined ? undefined : { source, line: lines[row] };
  };
  return { fields, length, columns, originOf };
}

export function unpackColumns(
  input: ByteReader,
  fields: readonly Field[],
  length: number,
  allocate = allocateFresh,
): Column[] {
  return fields.map((field) => {
    if (!field.sparse) return unpackColumn(input, field, length, allocate);
    const rows = readInto(input, new Uint32Array(input.varint()));
    return sparseColumn(length, { rows, column: unpackColumn(input, field, rows.length, allocateFresh) });
  });
}

function unpackColumn(input: ByteReader, field: Field, length: number, allocate: Allocate): Column {
  const empty = nullColumn(field.type, 0);
  const values = readInto(input, allocate(empty.values, length));
  const arrays = input.byte();
  const valid = arrays & HAS_VALID ? readInto(input, allocate(empty.valid, length)) : undefined;
  const nanos = arrays & HAS_NANOS ? { nanos: readInto(input, new Float64Array(length)) } : undefined;
  const column = { ...empty, values, valid, ...nanos } as Column;
  if (column.kind !== 'text') return column;
  const ends = readInto(input, new Uint32Array(input.varint()));
  return { ...column, dictionary: { ends, data: readInto(input, new Uint8Array(input.varint())) } };
}
