import type { SchemaElement, SchemaTree } from 'hyparquet';
import type { FieldType, ValueType } from '../../columns/batch.js';
import type { LogicalType, TimeUnit } from '../../columns/logical-types.js';

const UNITS: Record<string, TimeUnit> = { MILLIS: 'ms', MICROS: 'us', NANOS: 'ns' };

/** The plain types that each logical type may annotate. A damaged footer can put it on any type. */
const PLAIN_TYPES: Partial<Record<LogicalType['kind'], readonly (FieldType | undefined)[]>> = {
  decimal: [undefined],
  timestamp: ['timestamp'],
  time: ['int', 'bigint'],
  integer: ['int'],
  float: ['double'],
  binary: ['string'],
  uuid: ['string'],
};

export function isDecimal({ converted_type, logical_type }: SchemaElement): boolean {
  return converted_type === 'DECIMAL' || logical_type?.type === 'DECIMAL';
}

/** Undefined for numbers that may not fit any one type. Their digits then decide, as in a text file. */
export function plainTypeOf({ element, children }: SchemaTree): FieldType | undefined {
  const { type, converted_type: converted, logical_type: logical } = element;
  if (children.length > 0 || element.repetition_type === 'REPEATED' || converted === 'JSON') return 'json';
  if (logical?.type === 'GEOMETRY' || logical?.type === 'GEOGRAPHY') return 'json';
  if (isDecimal(element) || converted === 'UINT_64') return undefined;
  if (type === 'INT96' || logical?.type === 'TIMESTAMP' || converted === 'DATE' || converted?.startsWith('TIMESTAMP'))
    return 'timestamp';
  if (type === 'FLOAT' || type === 'DOUBLE' || logical?.type === 'FLOAT16') return 'double';
  if (type === 'BOOLEAN') return 'boolean';
  return type === 'INT32' ? 'int' : type === 'INT64' ? 'bigint' : 'string';
}

/** Whether times are what a wall clock showed, in a zone that the file does not name. */
export function isLocalTime({ logical_type: logical, converted_type: converted }: SchemaElement): boolean {
  return converted === 'DATE' || (logical?.type === 'TIMESTAMP' && !logical.isAdjustedToUTC);
}

export function logicalTypeOf(element: SchemaElement): LogicalType | undefined {
  const { type, converted_type: converted = '', logical_type: logical, scale = 0, precision = 0 } = element;
  const unit = UNITS[logical && 'unit' in logical ? logical.unit : converted.replace(/^TIME(STAMP)?_/, '')];
  if (isDecimal(element)) return { kind: 'decimal', precision: Math.max(precision, scale, 1), scale };
  if (converted === 'UINT_64') return { kind: 'decimal', precision: 20, scale: 0, isUnsigned: true };
  if (converted === 'DATE') return { kind: 'timestamp', unit: 'day', isLocal: true };
  if (type === 'INT96') return { kind: 'timestamp', unit: 'us', isLocal: false };
  if (unit && (logical?.type === 'TIMESTAMP' || converted.startsWith('TIMESTAMP')))
    return { kind: 'timestamp', unit, isLocal: isLocalTime(element) };
  if (unit) return { kind: 'time', unit, isLocal: logical?.type === 'TIME' && !logical.isAdjustedToUTC };
  if (type === 'FLOAT' || logical?.type === 'FLOAT16') return { kind: 'float' };
  if (logical?.type === 'UUID') return { kind: 'uuid' };
  if (type === 'INT32' && logical?.type !== 'NULL') {
    const [, unsigned, bits = 32] = /^(U?)INT_(8|16|32)$/.exec(converted) ?? [];
    return { kind: 'integer', bits: Number(bits), isSigned: !unsigned };
  }
  if (converted || logical || !type?.endsWith('BYTE_ARRAY')) return undefined;
  return { kind: 'binary', ...(type !== 'BYTE_ARRAY' && { length: element.type_length }) };
}

export function typeOf(field: SchemaTree): ValueType {
  const plain = plainTypeOf(field);
  const logical = logicalTypeOf(field.element);
  if (!logical || !PLAIN_TYPES[logical.kind]?.includes(plain)) return { type: plain ?? 'string' };
  return { type: logical.kind === 'time' ? 'string' : (plain ?? 'string'), logical };
}
