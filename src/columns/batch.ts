import { bufferOf } from '../base/bytes.js';
import type { Json } from '../base/json.js';
import { unknownColumn } from '../base/names.js';
import type { LogicalType } from './logical-types.js';

export const FIELD_TYPES = ['string', 'json', 'boolean', 'int', 'bigint', 'double', 'timestamp'] as const;
export type FieldType = (typeof FIELD_TYPES)[number];

/** A column's name and type. Checkpoints and shuffled rows store fields, so the members keep their names. */
export interface Field {
  readonly name: string;
  readonly type: FieldType;
  readonly nullable: boolean;
  readonly logical?: LogicalType;
  /**
   * Names the text column for values that do not fit this one: a word such as "unavailable", where this column is null,
   * or a number that this column has rounded. Where a row has such a text, that text is its value.
   */
  readonly words?: string;
  /** Names the text column that holds the unit of each of this column's numbers, such as "°C". */
  readonly units?: string;
  /** Whether the column's text is compared by the value that it spells, so that 1 and 1.0 are equal. */
  readonly loose?: boolean;
  /** Whether few rows have the field. Read it through sparse.ts. JSON output leaves out its nulls. */
  readonly sparse?: boolean;
  /** `'record'`: the column carries a whole Kafka record to a Kafka sink, and is no part of the row. */
  readonly role?: 'record';
}

export type ValueType = Pick<Field, 'type' | 'logical'>;

/** Byte strings end to end: entry i ends at `ends[i]`. */
export interface Bytes {
  readonly data: Uint8Array;
  readonly ends: Uint32Array;
}

export interface Dictionary extends Bytes {
  /** Each entry's `hashOf`, where a decoding thread has worked it out, or else 0. */
  readonly hashes?: Int32Array;
}

interface Values<Kind, Array> {
  readonly kind: Kind;
  /** One item for each row. The item of a null row is arbitrary. */
  readonly values: Array;
  /** The validity mask: 0 for a null row. Absent if no row is null. */
  readonly valid?: Uint8Array;
}

/** Dictionary-encoded text: `values` are codes into `dictionary`, whose entries may repeat or be unused. */
export type TextColumn = Values<'text', Uint32Array> & {
  readonly dictionary: Dictionary;
  /** Of two dictionaries with the same lineage, one is a prefix of the other, so their codes agree. */
  readonly lineage?: number;
};
export type NumberColumn = Values<'f64', Float64Array> & {
  /** For the logical type `timestamp`: the nanoseconds to add to each double. Absent if all are 0. */
  readonly nanos?: Float64Array;
};
export type Column = NumberColumn | Values<'i64', BigInt64Array> | Values<'bool', Uint8Array> | TextColumn;

/** What a Kafka record has beside its value, as a rejected row shows it. */
export type Envelope =
  | { readonly key: Json; readonly timestamp: string | null; readonly headers: Json }
  | { readonly topic: string; readonly timestamp: string };

/** Where a row came from. `line` counts from 1: lines of text, rows of Parquet, or items of an observable. */
export interface RowOrigin {
  readonly source: string;
  /** NaN where only the source is known. */
  readonly line: number;
  /** The partition that the watermark counts the row for, where that is not `source`. */
  readonly partition?: string;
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

/** Compares entries `a` and `b` of a `Bytes` bytewise. */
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

/** Without a validity mask, loops over the column can take their fast path. */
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
  const field = fields.find((candidate) => candidate.name === name);
  if (!field) throw unknownColumn(String(name), namesOf(fields), where);
  return field;
}

export function columnNamed(batch: ColumnBatch, name: string): Column {
  return batch.columns[batch.fields.indexOf(fieldNamed(batch.fields, name, 'batch'))];
}

/** 0 for each row that has a null in any of the columns. Undefined if no row has. */
export function validInAll(batch: ColumnBatch, names: readonly string[]): Uint8Array | undefined {
  const masks = names.flatMap((name) => columnNamed(batch, name).valid ?? []);
  return masks.length > 1 ? masks.reduce((all, mask) => all.map((isValid, row) => isValid & mask[row])) : masks[0];
}

export function nanosIn(column: Column | undefined): Float64Array | undefined {
  return column?.kind === 'f64' ? column.nanos : undefined;
}

export function timesOf(batch: ColumnBatch, name: string): Float64Array;
export function timesOf(batch: ColumnBatch, name: string | undefined): Float64Array | undefined;
export function timesOf(batch: ColumnBatch, name: string | undefined): Float64Array | undefined {
  return name === undefined ? undefined : (columnNamed(batch, name) as NumberColumn).values;
}
