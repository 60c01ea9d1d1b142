import type { FieldType } from '../../columns/batch.js';
import { MAX_PRECISION } from '../../columns/logical-types.js';

/**
 * At run time a BIGINT is a bigint, and a DECIMAL is a bigint of its unscaled digits. A TIMESTAMP_LTZ is epoch
 * milliseconds. A TIMESTAMP or a DATE is a wall-clock time, kept as if it were UTC. An INTERVAL is milliseconds.
 */
export type SqlType =
  | { readonly kind: 'NULL' | 'BOOLEAN' | 'STRING' | 'DATE' | 'INTERVAL' | 'INTERVAL OF MONTHS' }
  | { readonly kind: 'TINYINT' | 'SMALLINT' | 'INT' | 'BIGINT' | 'FLOAT' | 'DOUBLE' }
  | DecimalType
  | { readonly kind: 'TIMESTAMP' | 'TIMESTAMP_LTZ'; readonly precision: number };

export type DecimalType = { readonly kind: 'DECIMAL'; readonly precision: number; readonly scale: number };
export type TypedColumn = { readonly name: string; readonly type: SqlType };
export type Value = boolean | number | bigint | string | null;

export const BOOLEAN: SqlType = { kind: 'BOOLEAN' };
export const STRING: SqlType = { kind: 'STRING' };
export const INT: SqlType = { kind: 'INT' };
export const BIGINT: SqlType = { kind: 'BIGINT' };
export const DOUBLE: SqlType = { kind: 'DOUBLE' };
export const DATE: SqlType = { kind: 'DATE' };
export const TIMESTAMP: SqlType = { kind: 'TIMESTAMP', precision: 3 };
export const TIMESTAMP_LTZ: SqlType = { kind: 'TIMESTAMP_LTZ', precision: 3 };

// In each of these two families, a type widens to any type after it.
const NUMBERS = ['TINYINT', 'SMALLINT', 'INT', 'BIGINT', 'DECIMAL', 'FLOAT', 'DOUBLE'];
const TIMES = ['DATE', 'TIMESTAMP', 'TIMESTAMP_LTZ'];
// The decimal precision of each integer type.
const DIGITS = [3, 5, 10, 19];

export const isNumber = ({ kind }: SqlType): boolean => NUMBERS.includes(kind);
export const isIntegral = ({ kind }: SqlType): boolean => NUMBERS.slice(0, 4).includes(kind);
export const isTime = ({ kind }: SqlType): boolean => TIMES.includes(kind);
export const precisionOf = (type: SqlType): number => ('precision' in type ? type.precision : 0);
export const bitsOf = ({ kind }: SqlType): number => 8 << NUMBERS.indexOf(kind);

export function typeText(type: SqlType): string {
  if (type.kind === 'DECIMAL') return `DECIMAL(${type.precision}, ${type.scale})`;
  return 'precision' in type ? `${type.kind}(${type.precision})` : type.kind;
}

/** The decimal type that holds an integer type, or the decimal type itself. */
export function asDecimal(type: SqlType): DecimalType {
  return type.kind === 'DECIMAL' ? type : { kind: 'DECIMAL', precision: DIGITS[NUMBERS.indexOf(type.kind)], scale: 0 };
}

/** If the precision is over the limit, the scale shrinks to make room, but not below 6. */
export function decimalType(precision: number, scale: number): DecimalType {
  const kept = precision > MAX_PRECISION ? Math.max(MAX_PRECISION - (precision - scale), Math.min(scale, 6)) : scale;
  return { kind: 'DECIMAL', precision: Math.min(precision, MAX_PRECISION), scale: kept };
}

/** The narrowest type that both types widen to, if there is one. */
export function commonType(a: SqlType, b: SqlType): SqlType | undefined {
  if (a.kind === 'NULL' || b.kind === 'NULL') return a.kind === 'NULL' ? b : a;
  const family = [NUMBERS, TIMES].find((kinds) => kinds.includes(a.kind) && kinds.includes(b.kind));
  if (!family) return a.kind === b.kind ? a : undefined;
  const [narrow, wide] = family.indexOf(a.kind) < family.indexOf(b.kind) ? [a, b] : [b, a];
  if (wide.kind === 'DECIMAL') {
    const other = asDecimal(narrow);
    const scale = Math.max(wide.scale, other.scale);
    return decimalType(Math.max(wide.precision - wide.scale, other.precision - other.scale) + scale, scale);
  }
  if (wide.kind === 'FLOAT' && narrow.kind === 'DECIMAL') return DOUBLE;
  return 'precision' in wide ? { ...wide, precision: Math.max(wide.precision, precisionOf(narrow)) } : wide;
}

/** A decimal is kept as its text. */
export function fieldTypeOf(type: SqlType): FieldType {
  if (isTime(type)) return 'timestamp';
  if (isIntegral(type)) return type.kind === 'BIGINT' ? 'bigint' : 'int';
  if (type.kind === 'BOOLEAN') return 'boolean';
  return ['STRING', 'DECIMAL', 'NULL'].includes(type.kind) ? 'string' : 'double';
}
