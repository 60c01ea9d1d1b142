// pyarrow, pandas and Polars keep the types that Parquet lacks in the footer, as an Arrow schema in Base64.
// The numbers of fields are those of Arrow's Message.fbs and Schema.fbs.

import type { FileMetaData } from 'hyparquet';
import type { Field, FieldType, ValueType } from '../../columns/batch.js';
import { DURATION_UNITS, type DurationUnit } from '../../columns/logical-types.js';
import { encodeFlatTable, type FlatTable, FlatTableReader } from './flatbuffers.js';

const KEY = 'ARROW:schema';
const CONTINUATION = -1;
const VERSION_5 = 4;
const SCHEMA_MESSAGE = 1;

// The members of the union Type.
const TYPES = {
  int: 2,
  float: 3,
  binary: 4,
  utf8: 5,
  bool: 6,
  decimal: 7,
  date: 8,
  time: 9,
  timestamp: 10,
  fixed: 15,
  duration: 18,
};

type ArrowType = readonly [member: number, details: FlatTable];

const integer = (bits: number, isSigned: boolean): ArrowType => [TYPES.int, { 0: bits, 1: Number(isSigned) }];
const unitOf = (unit: DurationUnit): number => DURATION_UNITS.indexOf(unit);

const PLAIN_TYPES: Record<FieldType, ArrowType> = {
  string: [TYPES.utf8, {}],
  json: [TYPES.utf8, {}],
  boolean: [TYPES.bool, {}],
  int: integer(64, true),
  bigint: integer(64, true),
  double: [TYPES.float, { 0: 2 }],
  timestamp: [TYPES.timestamp, { 0: unitOf('us'), 1: 'UTC' }],
};

function arrowType({ type, logical }: ValueType): ArrowType {
  switch (logical?.kind) {
    case undefined:
      return PLAIN_TYPES[type];
    case 'date':
      return [TYPES.date, { 0: 0 }];
    case 'decimal':
      if (logical.isUnsigned) return integer(64, false);
      return [TYPES.decimal, { 0: logical.precision, 1: logical.scale, 2: logical.precision > 38 ? 256 : 128 }];
    case 'timestamp':
      if (logical.unit === 'day') return [TYPES.date, { 0: 0 }];
      return [TYPES.timestamp, { 0: unitOf(logical.unit), 1: logical.isLocal ? undefined : 'UTC' }];
    case 'time':
      return [TYPES.time, { 0: unitOf(logical.unit), 1: logical.unit === 'ms' ? 32 : 64 }];
    case 'duration':
      return [TYPES.duration, { 0: unitOf(logical.unit) }];
    case 'integer':
      return integer(logical.bits, logical.isSigned);
    case 'float':
      return [TYPES.float, { 0: 1 }];
    case 'binary':
      return logical.length ? [TYPES.fixed, { 0: logical.length }] : [TYPES.binary, {}];
    case 'uuid':
      return [TYPES.fixed, { 0: 16 }];
  }
}

/** What all files of a folder declare, from the first on: readers refuse a folder in which only some do. */
export interface ArrowOptions {
  /** The text columns that are declared as dictionaries of strings. */
  readonly dictionaries: readonly string[];
  /** Entries for the footer. They go into the Arrow schema too, since pyarrow then reads only those. */
  readonly metadata?: Readonly<Record<string, string>>;
}

/** Adds the Arrow schema if needed. Without it a duration is a bare number, and Polars takes JSON for bytes. */
export function arrowMetadata(fields: readonly Field[], options: ArrowOptions | undefined): Record<string, string> {
  const { dictionaries = [], metadata = {} } = options ?? {};
  const isNeeded = ({ name, type, logical }: Field): boolean =>
    logical?.kind === 'duration' || (type === 'json' && options !== undefined) || dictionaries.includes(name);
  if (!fields.some(isNeeded)) return metadata;
  const columns = fields.map((field, id): FlatTable => {
    const [member, details] = arrowType(field);
    const isDictionary = member === TYPES.utf8 && dictionaries.includes(field.name);
    const extension = field.logical?.kind === 'uuid' ? [{ 0: 'ARROW:extension:name', 1: 'arrow.uuid' }] : undefined;
    return {
      0: field.name,
      1: 1,
      2: member,
      3: details,
      4: isDictionary ? { 0: id, 1: integer(32, true)[1] } : undefined,
      5: [],
      6: extension,
    };
  });
  const entries = Object.entries(metadata).map(([key, value]) => ({ 0: key, 1: value }));
  const message = encodeFlatTable({ 0: VERSION_5, 1: SCHEMA_MESSAGE, 2: { 1: columns, 2: entries } });
  const prefix = Buffer.alloc(8);
  prefix.writeInt32LE(CONTINUATION);
  prefix.writeInt32LE(message.length, 4);
  return { ...metadata, [KEY]: Buffer.concat([prefix, message]).toString('base64') };
}

/** Reads the unit of each duration column. If the schema is unreadable they stay numbers, as in most readers. */
export function durationsIn({ key_value_metadata: entries = [] }: FileMetaData): Map<string, DurationUnit> {
  const units = new Map<string, DurationUnit>();
  const text = entries.find(({ key }) => key === KEY)?.value;
  if (typeof text !== 'string') return units;
  try {
    const bytes = Buffer.from(text, 'base64');
    const message = new FlatTableReader(bytes.subarray(bytes.readInt32LE() === CONTINUATION ? 8 : 4));
    for (const field of message.table(2).tables(1)) {
      const unit = field.choice(2) === TYPES.duration && DURATION_UNITS[field.table(3).choice(0, unitOf('ms'))];
      if (unit) units.set(field.text(0), unit);
    }
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
  }
  return units;
}
