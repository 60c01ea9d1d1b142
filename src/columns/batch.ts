import { bufferOf } from '../base/bytes.js';
import type { Json } from '../base/json.js';
import { unknownColumn } from '../base/names.js';
import type { LogicalType } from './logical-types.js';

export const FIELD_TYPES = ['string', 'json', 'boolean', 'int', 'bigint', 'double', 'timestamp'] as const;
export type FieldType = (typeof FIELD_TYPES)[number];

export interface Field {
  readonly name: string;
  readonly type: FieldType;
  readonly nullable: boolean;
  readonly logical?: LogicalType;
  /**
   * The text column that holds what does not fit this one: a word such as "unavailable", where this column is null, or
   * a number that it has rounded. Where a row has such a text, that is its value.
   */
  readonly words?: string;
  /** The text column that holds the unit of each of this column's numbers, such as "°C". */
  readonly units?: string;
  /** Whether its text is compared by the value that it spells, so that 1 and 1.0 are the same. */
  readonly loose?: boolean;
  /** Whether few rows have it. Its columns are then best read through `sparse.ts`, and JSON leaves out its nulls. */
  readonly sparse?: boolean;
  /** `'record'`: the column carries a whole Kafka record to a Kafka sink, and is no part of the row. */
  readonly role?: 'record';
}

/** All that a field says of its values. */
export type ValueType = Pick<Field, 'type' | 'logical'>;

/** Byte strings end to end: value i ends at `ends[i]`. */
export interface Bytes {
  readonly data: Uint8Array;
  readonly ends: Uint32Array;
}

interface Values<Kind, Array> {
  readonly kind: Kind;
  /** One item a row. What stands in a null row means nothing. */
  readonly values: Array;
  /** 0 for a null row. Absent where no row is null. */
  readonly valid?: Uint8Array;
}

/** `values` index `dictionary`, whose entries may repeat or be unused. */
export type TextColumn = Values<'text', Uint32Array> & {
  readonly dictionary: Bytes;
  /** Dictionaries of one lineage are one dictionary at different lengths. */
  readonly lineage?: number;
};
export type NumberColumn = Values<'f64', Float64Array> & {
  /** For the logical type `timestamp`: the nanoseconds that each double is short of its time. Absent where all are 0. */
  readonly nanos?: Float64Array;
};
export type Column = NumberColumn | Values<'i64', BigInt64Array> | Values<'bool', Uint8Array> | TextColumn;

/** What a Kafka record has beside its value, as a rejected row shows it. */
export type Envelope = { readonly key: Json; readonly timestamp: string | null; readonly headers: Json };

/** Where a row came from. `line` counts from 1: lines of a text file, rows of a Parquet file, items of an observable. */
export interface RowOrigin {
  readonly source: string;
  /** NaN where only the source is known. */
  readonly line: number;
  /** Gives the record at a line of this source, during the batch that has read it. */
  readonly envelopeAt?: (line: number) => Envelope | undefined;
}

/** Immutable. Batches may share buffers. */
export interface ColumnBatch {
  readonly fields: readonly Field[];
  readonly length: number;
  readonly columns: readonly Column[];
  /** Absent for rows that a user's function made. */
  readonly originOf?: (row: number) => RowOrigin | undefined;
}

export const RECORD_FIELD: Field = { name: '$millrace_record', type: 'string', nullable: true, role: 'record' };

/** The fields of the row itself, without one that carries a record. */
export function dataFields(fields: readonly Field[]): Field[] {
  return fields.filter(({ role }) => role === undefined);
}

export const NO_BYTES: Bytes = { data: new Uint8Array(0), ends: new Uint32Array(0) };

export function startOf(bytes: Bytes, index: number): number {
  return index === 0 ? 0 : bytes.ends[index - 1];
}

export function entryOf(bytes: Bytes, index: number): Uint8Array {
  return bytes.data.subarray(startOf(bytes, index), bytes.ends[index]);
}

/** Two entries of a `Bytes`, by their bytes. */
export function compareEntries(data: Uint8Array, ends: Uint32Array, a: number, b: number): number {
  let i = a === 0 ? 0 : ends[a - 1];
  let j = b === 0 ? 0 : ends[b - 1];
  const aEnd = ends[a];
  const bEnd = ends[b];
  for (; i < aEnd && j < bEnd; i++, j++) if (data[i] !== data[j]) return data[i] - data[j];
  return aEnd - i - (bEnd - j);
}

export function originText(origin: RowOrigin): string {
  return Number.isNaN(origin.line) ? origin.source : `${origin.source}:${origin.line}`;
}

/** The start of a message about a row, such as `readings.csv:2: `. Empty if its origin is unknown. */
export function originPrefix(origin: RowOrigin | undefined): string {
  return origin ? `${originText(origin)}: ` : '';
}

/** A column of nulls, ready to be filled. */
export function nullColumn(type: FieldType, length: number): Column & { valid: Uint8Array } {
  const valid = new Uint8Array(length);
  switch (type) {
    case 'string':
    case 'json':
      return { kind: 'text', values: new Uint32Array(length), valid, dictionary: NO_BYTES };
    case 'boolean':
      return { kind: 'bool', values: new Uint8Array(length), valid };
    case 'bigint':
      return { kind: 'i64', values: new BigInt64Array(length), valid };
    default:
      return { kind: 'f64', values: new Float64Array(length), valid };
  }
}

/** Drops a `valid` that marks no null, so that loops can take their short way. */
export function omitValidIfNoNulls<C extends Column>(column: C): C {
  return column.valid && bufferOf(column.valid).includes(0) ? column : { ...column, valid: undefined };
}

export function emptyBatch(fields: readonly Field[]): ColumnBatch {
  return { fields, length: 0, columns: fields.map((field) => nullColumn(field.type, 0)) };
}

export function namesOf(fields: readonly Field[]): string[] {
  return fields.map((field) => field.name);
}

/** `where` names the caller in the error. */
export function fieldNamed(fields: readonly Field[], name: string, where: string): Field {
  const field = fields.find((each) => each.name === name);
  if (!field) throw unknownColumn(String(name), namesOf(fields), where);
  return field;
}

export function columnNamed(batch: ColumnBatch, name: string): Column {
  return batch.columns[batch.fields.indexOf(fieldNamed(batch.fields, name, 'batch'))];
}

export function nanosIn(column: Column | undefined): Float64Array | undefined {
  return column?.kind === 'f64' ? column.nanos : undefined;
}

export function timesOf(batch: ColumnBatch, name: string | undefined): Float64Array | undefined {
  return name === undefined ? undefined : (columnNamed(batch, name) as NumberColumn).values;
}
