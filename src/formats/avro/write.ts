import { ByteWriter, viewOf } from '../../base/bytes.js';
import { digitsOf } from '../../base/decimals.js';
import { MillraceError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import { DAY, endOfTimeNanos, MAX_EXACT_TIMESTAMP, microsPart } from '../../base/time.js';
import { type Column, type ColumnBatch, type Field, type FieldType, startOf } from '../../columns/batch.js';
import { TextReader } from '../../columns/row-reader.js';
import { entryFinder, type NonNulls, nonNullsOf } from '../../columns/sparse.js';
import { prefixOf } from './frame.js';
import type { Attributes } from './schema.js';

const AVRO_TYPES: Record<FieldType, string | object> = {
  string: 'string',
  json: 'string',
  boolean: 'boolean',
  int: 'long',
  bigint: 'long',
  double: 'double',
  timestamp: { type: 'long', logicalType: 'timestamp-micros' },
};

function avroType({ type, logical }: Field): string | object {
  if (logical?.kind === 'date') return { type: 'int', logicalType: 'date' };
  if (logical?.kind !== 'decimal') return AVRO_TYPES[type];
  return { type: 'bytes', logicalType: 'decimal', precision: logical.precision, scale: logical.scale };
}

/** Avro allows ASCII letters, digits and underscores, and no digit first. */
export function avroName(column: string): string {
  return column.replace(/\W/gu, '_').replace(/^(?=\d|$)/, '_');
}

/** `recordName` is a full name, with its namespace. */
export function schemaOf(fields: readonly Field[], recordName: string): string {
  const columns = new Map<string, string>();
  const members = fields.map((field) => {
    const name = avroName(field.name);
    const other = columns.get(name);
    if (other !== undefined) {
      throw new MillraceError(
        'SINK_FAILED',
        `The columns ${quote(other)} and ${quote(field.name)} would both be ${quote(name)} in Avro, whose names have only ASCII letters, digits and underscores.\nRename one of them, or write JSON.`,
      );
    }
    columns.set(name, field.name);
    const type = avroType(field);
    return field.nullable ? { name, type: ['null', type], default: null } : { name, type };
  });
  const dot = recordName.lastIndexOf('.');
  const namespace = dot < 0 ? undefined : recordName.slice(0, dot);
  return JSON.stringify({ type: 'record', name: recordName.slice(dot + 1), namespace, fields: members });
}

/** The full name of the record that a schema's text defines. Undefined for any other schema. */
export function recordNameOf(schema: string): string | undefined {
  const { type, name, namespace } = Object(JSON.parse(schema)) as Attributes;
  if (type !== 'record' || typeof name !== 'string') return undefined;
  return name.includes('.') || !namespace ? name : `${namespace}.${name}`;
}

function writeBigLong(value: bigint, out: ByteWriter): void {
  let rest = (value << 1n) ^ (value >> 63n);
  for (; rest > 0x7fn; rest >>= 7n) out.byte(Number(rest & 0x7fn) | 0x80);
  out.byte(Number(rest));
}

/** The first byte is made separately, since doubling a safe integer to make room for its sign may not be exact. */
function writeLong(value: number, out: ByteWriter): void {
  const size = value < 0 ? -value - 1 : value;
  let byte = ((size & 0x3f) << 1) | (value < 0 ? 1 : 0);
  for (let rest = Math.floor(size / 64); rest > 0; rest = Math.floor(rest / 128)) {
    out.byte(byte | 0x80);
    byte = rest & 0x7f;
  }
  out.byte(byte);
}

/** `nanos` is the rest of the time that the double `timestamp` cannot hold. */
function writeMicros(timestamp: number, nanos: number, out: ByteWriter): void {
  const millis = Math.floor(timestamp);
  const micros = microsPart(timestamp) + Math.floor(nanos / 1000);
  if (Math.abs(millis) < MAX_EXACT_TIMESTAMP) writeLong(millis * 1000 + micros, out);
  else writeBigLong(BigInt(millis) * 1000n + BigInt(micros), out);
}

/** Writes the decimal's digits as one big-endian integer, in as few bytes as keep the sign. */
function writeDecimal(text: string, out: ByteWriter): void {
  const digits = digitsOf(text);
  const size = ((digits < 0n ? ~digits : digits).toString(2).length >> 3) + 1;
  writeLong(size, out);
  for (let byte = size - 1; byte >= 0; byte--) out.byte(Number((digits >> BigInt(8 * byte)) & 0xffn));
}

/** For the logical types whose text Avro stores as a number. */
const TEXT_WRITERS: Partial<Record<string, (text: string, out: ByteWriter) => void>> = {
  date: (text, out) => writeLong(Date.parse(text) / DAY, out),
  decimal: writeDecimal,
};

function valueWriter(field: Field, column: Column, out: ByteWriter): (row: number) => void {
  switch (column.kind) {
    case 'text': {
      const { dictionary, values } = column;
      const write = TEXT_WRITERS[field.logical?.kind ?? ''];
      if (write) {
        const texts = new TextReader(dictionary, values.length);
        return (row) => write(texts.read(values[row]), out);
      }
      const view = viewOf(dictionary.data);
      return (row) => {
        const start = startOf(dictionary, values[row]);
        const end = dictionary.ends[values[row]];
        writeLong(end - start, out);
        out.copy(view, start, end);
      };
    }
    case 'bool':
      return (row) => out.byte(column.values[row]);
    case 'i64':
      return (row) => writeBigLong(column.values[row], out);
    case 'f64': {
      if (field.type === 'double') return (row) => out.float64(column.values[row]);
      const { values, nanos } = column;
      if (field.type !== 'timestamp') return (row) => writeLong(values[row], out);
      return (row) => writeMicros(values[row], nanos?.[row] ?? endOfTimeNanos(values[row]), out);
    }
  }
}

function sparseWriter(field: Field, { rows, column }: NonNulls, out: ByteWriter): (row: number) => void {
  const write = valueWriter(field, column, out);
  const entryOf = entryFinder(rows);
  return (row) => {
    const entry = entryOf(row);
    writeLong(entry < 0 ? 0 : 1, out);
    if (entry >= 0) write(entry);
  };
}

function cellWriter(field: Field, column: Column, out: ByteWriter): (row: number) => void {
  if (field.sparse) return sparseWriter(field, nonNullsOf(column), out);
  const write = valueWriter(field, column, out);
  const { valid } = column;
  if (!field.nullable) return write;
  return (row) => {
    const branch = valid?.[row] === 0 ? 0 : 1;
    writeLong(branch, out);
    if (branch === 1) write(row);
  };
}

/** Encodes each row by `schemaOf(batch.fields)`, in the wire format and in a buffer of its own. */
export function rowEncoder(batch: ColumnBatch, schemaId: number): (row: number) => Buffer {
  const out = new ByteWriter();
  out.bytes(prefixOf(schemaId));
  const prefixEnd = out.length;
  const cells = batch.fields.map((field, i) => cellWriter(field, batch.columns[i], out));
  return (row) => {
    out.length = prefixEnd;
    for (const cell of cells) cell(row);
    const value = Buffer.allocUnsafe(out.length);
    out.data.copy(value, 0, 0, out.length);
    return value;
  };
}
