import type { FieldType, ValueType } from '../../columns/batch.js';
import type { DecimalType, TimeUnit } from '../../columns/logical-types.js';

/** A struct of parquet.thrift, by field id. A number is written as an i32, and an Int8Array as an i8. */
export type ThriftFields = { readonly [id: number]: boolean | number | Int8Array | ThriftFields };

/** How a column is stored. */
export interface ParquetType {
  readonly physical:
    | 'BOOLEAN'
    | 'INT32'
    | 'INT64'
    | 'INT96'
    | 'FLOAT'
    | 'DOUBLE'
    | 'BYTE_ARRAY'
    | 'FIXED_LEN_BYTE_ARRAY';
  /** The bytes of a value, for a type of fixed width. */
  readonly width?: number;
  /** The annotation for older readers. */
  readonly converted?: string;
  readonly logical?: ThriftFields;
}

// The members of the union LogicalType.
const STRING = 1;
const DECIMAL = 5;
const DATE = 6;
const TIME = 7;
const TIMESTAMP = 8;
const INTEGER = 10;
const JSON_TEXT = 12;
const UUID = 14;

const UNITS = { ms: [1, 'MILLIS'], us: [2, 'MICROS'], ns: [3, undefined] } as const;

const INT32 = { physical: 'INT32', width: 4 } as const;
const INT64 = { physical: 'INT64', width: 8 } as const;

const PLAIN_TYPES: Record<FieldType, ParquetType> = {
  string: { physical: 'BYTE_ARRAY', converted: 'UTF8', logical: { [STRING]: {} } },
  json: { physical: 'BYTE_ARRAY', converted: 'JSON', logical: { [JSON_TEXT]: {} } },
  boolean: { physical: 'BOOLEAN' },
  int: INT64,
  bigint: INT64,
  double: { physical: 'DOUBLE', width: 8 },
  timestamp: timeType('TIMESTAMP', 'us', false),
};

/** The Parquet format asks for the older annotation on local times too. */
function timeType(name: 'TIME' | 'TIMESTAMP', unit: TimeUnit, isLocal: boolean): ParquetType {
  const [id, suffix] = UNITS[unit];
  return {
    ...(name === 'TIME' && unit === 'ms' ? INT32 : INT64),
    converted: suffix && `${name}_${suffix}`,
    logical: { [name === 'TIME' ? TIME : TIMESTAMP]: { 1: !isLocal, 2: { [id]: {} } } },
  };
}

function integerType(bits: number, isSigned: boolean): ParquetType {
  if (bits === 32 && isSigned) return INT32;
  const logical = { [INTEGER]: { 1: Int8Array.of(bits), 2: isSigned } };
  return { ...(bits === 64 ? INT64 : INT32), converted: `${isSigned ? '' : 'U'}INT_${bits}`, logical };
}

function decimalType({ precision, scale, isUnsigned }: DecimalType): ParquetType {
  if (isUnsigned) return integerType(64, false);
  const width = Math.ceil(((10n ** BigInt(precision)).toString(2).length + 1) / 8);
  const stored =
    precision <= 9 ? INT32 : precision <= 18 ? INT64 : ({ physical: 'FIXED_LEN_BYTE_ARRAY', width } as const);
  return { ...stored, converted: 'DECIMAL', logical: { [DECIMAL]: { 1: scale, 2: precision } } };
}

export function parquetType({ type, logical }: ValueType): ParquetType {
  switch (logical?.kind) {
    case 'date':
      return { ...INT32, converted: 'DATE', logical: { [DATE]: {} } };
    case 'decimal':
      return decimalType(logical);
    case 'timestamp':
      if (logical.unit === 'day') return parquetType({ type, logical: { kind: 'date' } });
      return logical.isWide ? { physical: 'INT96', width: 12 } : timeType('TIMESTAMP', logical.unit, logical.isLocal);
    case 'time':
      return timeType('TIME', logical.unit, logical.isLocal);
    case 'integer':
      return integerType(logical.bits, logical.isSigned);
    case 'float':
      return { physical: 'FLOAT', width: 4 };
    case 'binary':
      return { physical: logical.length ? 'FIXED_LEN_BYTE_ARRAY' : 'BYTE_ARRAY', width: logical.length || undefined };
    case 'uuid':
      return { physical: 'FIXED_LEN_BYTE_ARRAY', width: 16, logical: { [UUID]: {} } };
    default:
      return PLAIN_TYPES[type];
  }
}
