import { type ByteReader, ByteWriter, bufferOf, viewOf } from '../base/bytes.js';
import { exactIsoText } from '../base/time.js';
import type { Bytes, Column, ColumnBatch, Field, FieldType, TextColumn } from './batch.js';
import { columnNamed, fieldNamed, NO_BYTES, namesOf, startOf } from './batch.js';
import { canonicalJson } from './canonical-json.js';
import type { KeyTable } from './key-table.js';
import { FALSE, NULL, NUMBER, OBJECT, readValue, STRING, TRUE, writeValue } from './plain-data.js';
import { findRepeats } from './repeats.js';
import { gather, rowNumbers } from './reshape.js';
import { TextReader } from './row-reader.js';
import { type Allocate, allocateFresh } from './scratch.js';
import { type SparseCells, sparseCellsOf } from './sparse.js';

/** Encodes a row's value so that equal values, and only those, have equal bytes. `readValue` decodes it. */
export type CellEncoder = (out: ByteWriter, row: number) => void;

const encodeNull: CellEncoder = (out) => out.byte(NULL);

function writeNumber(out: ByteWriter, value: number): void {
  out.byte(NUMBER);
  // All NaNs get the same bytes, and so do 0 and -0.
  out.float64(Number.isNaN(value) ? Number.NaN : value + 0);
}

function valueEncoder(field: Field, column: Column): CellEncoder {
  if (column.kind === 'f64' && column.nanos) {
    const { values, nanos } = column;
    return (out, row) =>
      nanos[row] === 0 ? writeNumber(out, values[row]) : writeValue(out, exactIsoText(values[row], nanos[row]));
  }
  if (column.kind === 'f64') return (out, row) => writeNumber(out, column.values[row]);
  if (column.kind === 'bool') return (out, row) => out.byte(column.values[row] ? TRUE : FALSE);
  if (column.kind === 'i64') {
    return (out, row) => {
      const number = Number(column.values[row]);
      if (Number.isSafeInteger(number)) writeNumber(out, number);
      else writeValue(out, column.values[row]);
    };
  }
  const { dictionary, values } = column;
  if (field.type === 'json') {
    const text = new TextReader(dictionary, 0);
    return (out, row) => writeValue(out, canonicalJson(text.read(values[row])));
  }
  const view = viewOf(dictionary.data);
  return (out, row) => {
    const start = startOf(dictionary, values[row]);
    const end = dictionary.ends[values[row]];
    out.byte(STRING);
    out.varint(end - start);
    out.copy(view, start, end);
  };
}

/** The field's validity mask, with 0 also for the rows whose value is in `Field.words`. */
export function validWithoutWords(batch: ColumnBatch, { name, words }: Field): Uint8Array | undefined {
  const { valid } = columnNamed(batch, name);
  if (words === undefined) return valid;
  const hasWord = columnNamed(batch, words).valid;
  return hasWord?.map((has, row) => (has ? 0 : (valid?.[row] ?? 1))) ?? new Uint8Array(batch.length);
}

/** A caller that already has the column's `validWithoutWords` passes it as `knownValid`. */
export function cellEncoder(batch: ColumnBatch, name: string, knownValid?: Uint8Array): CellEncoder {
  const field = fieldNamed(batch.fields, name, 'key');
  const column = columnNamed(batch, name);
  const encode = valueEncoder(field, column);
  const valid = knownValid ?? validWithoutWords(batch, field);
  if (!valid) return encode;
  const encodeOther = field.words === undefined ? encodeNull : cellEncoder(batch, field.words);
  return (out, row) => (valid[row] ? encode(out, row) : encodeOther(out, row));
}

/** Writes the sparse fields that a row has as one object, and nothing if it has none. */
function sparseEncoder({ fields, columns, starts, fieldAt, entryAt }: SparseCells): CellEncoder {
  const encoders = fields.map((field, i) => valueEncoder(field, columns[i]));
  return (out, row) => {
    if (starts[row] === starts[row + 1]) return;
    out.byte(OBJECT);
    out.varint(starts[row + 1] - starts[row]);
    for (let cell = starts[row]; cell < starts[row + 1]; cell++) {
      writeValue(out, fields[fieldAt[cell]].name);
      encoders[fieldAt[cell]](out, entryAt[cell]);
    }
  };
}

/**
 * A key that `mayGrow` must keep its bytes when the schema gains a column. So an absent column counts as null, and
 * trailing nulls are left out. The batch's sparse fields follow, and must not be among the `names`.
 */
function keyEncoder(batch: ColumnBatch, names: readonly string[], mayGrow: boolean): CellEncoder {
  const present = new Set(mayGrow ? namesOf(batch.fields) : names);
  const encoders = names.map((name) => (present.has(name) ? cellEncoder(batch, name) : encodeNull));
  if (encoders.length === 1 && !mayGrow) return encoders[0];
  const sparse = mayGrow && sparseCellsOf(batch);
  const encodeSparse = sparse ? sparseEncoder(sparse) : undefined;
  return (out, row) => {
    let filled = out.length;
    for (let i = 0; i < encoders.length; i++) {
      const start = out.length;
      encoders[i](out, row);
      if (!mayGrow || out.data[start] !== NULL) filled = out.length;
    }
    out.length = filled;
    encodeSparse?.(out, row);
  };
}

/** The key's column, if the key is one string that is never null. */
export function onlyStringOf(batch: ColumnBatch, names: readonly string[]): TextColumn | undefined {
  if (names.length !== 1 || fieldNamed(batch.fields, names[0], 'key').type !== 'string') return undefined;
  const column = columnNamed(batch, names[0]) as TextColumn;
  return column.valid ? undefined : column;
}

interface KeyOptions {
  /** Whether the key is the whole row of an inferred schema, which may gain columns later. */
  readonly mayGrow?: boolean;
  readonly allocate?: Allocate;
  /** The rows to encode. By default, all. */
  readonly rows?: Uint32Array;
}

export function encodeKeys(batch: ColumnBatch, names: readonly string[], options: KeyOptions = {}): Bytes {
  const { mayGrow = false, allocate = allocateFresh, rows = rowNumbers(batch.length, allocate) } = options;
  const ends = allocate(rows, rows.length);
  const encode = keyEncoder(batch, names, mayGrow);
  const out = new ByteWriter(bufferOf(allocate(NO_BYTES.data, 48 * rows.length)));
  for (let i = 0; i < rows.length; i++) {
    encode(out, rows[i]);
    ends[i] = out.length;
  }
  return { data: out.written(), ends };
}

/** Interns each row's key in `table`, and gives each row its key's id. */
export function identifyRows(
  batch: ColumnBatch,
  names: readonly string[],
  table: KeyTable,
  allocate = allocateFresh,
): Uint32Array {
  const { rows, indexes } = findRepeats(batch, names, allocate);
  const column = onlyStringOf(batch, names);
  const keys = column
    ? { dictionary: column.dictionary, codes: gather(column.values, rows, allocate) }
    : encodeKeys(batch, names, { rows, allocate });
  return gather(table.internAll(keys, allocate), indexes, allocate);
}

/** The first row of each code that is in use. */
export function firstRows(codes: Uint32Array, count: number): Uint32Array {
  const seen = new Uint8Array(count);
  const rows = new Uint32Array(Math.min(count, codes.length));
  let found = 0;
  for (let row = 0; row < codes.length && found < count; row++) {
    if (seen[codes[row]] === 1) continue;
    seen[codes[row]] = 1;
    rows[found++] = row;
  }
  return rows.subarray(0, found);
}

/** A key as a user's function gets it: the value of one column, or an array for any other number of them. */
export function readKey(input: ByteReader, fields: readonly Pick<Field, 'type'>[]): unknown {
  if (fields.length === 1) return readCell(input, fields[0].type);
  return fields.map((field) => readCell(input, field.type));
}

export function readCell(input: ByteReader, type: FieldType): unknown {
  const value = readValue(input);
  if (type === 'bigint' && typeof value === 'number') return BigInt(value);
  return type === 'json' && typeof value === 'string' ? JSON.parse(value) : value;
}
