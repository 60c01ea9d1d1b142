// A logical type narrows a column's type, as in Parquet and Avro. Code that does not know it still sees right values.

import { decimalText, splitDecimal } from '../base/decimals.js';
import { exactIsoText } from '../base/time.js';

export const MAX_PRECISION = 38;

/** Each unit is a thousand of the next. */
export const DURATION_UNITS = ['s', 'ms', 'us', 'ns'] as const;
export type DurationUnit = (typeof DURATION_UNITS)[number];
export type TimeUnit = Exclude<DurationUnit, 's'>;

/** A decimal with `isUnsigned` stands for Parquet's unsigned 64-bit integer. */
export type DecimalType = {
  readonly kind: 'decimal';
  readonly precision: number;
  readonly scale: number;
  readonly isUnsigned?: true;
};

/** A local time is a wall-clock time, kept as if it were UTC. The unit `day` stands for Parquet's DATE. */
export type TimestampType = {
  readonly kind: 'timestamp';
  readonly unit: TimeUnit | 'day';
  readonly isLocal: boolean;
  /** Whether the column has times beyond the range of 64-bit nanoseconds. */
  readonly isWide?: true;
};

export type LogicalType =
  // These two are text in one spelling: `2024-01-31`, and `-1.50` with its full scale. Every value fits its type.
  | { readonly kind: 'date' }
  | DecimalType
  // The others say how an inferred column was stored in Parquet. Later input may bring values that do not fit them.
  | TimestampType
  | { readonly kind: 'integer'; readonly bits: number; readonly isSigned: boolean }
  | { readonly kind: 'float' }
  | { readonly kind: 'duration'; readonly unit: DurationUnit }
  // These three are text.
  | { readonly kind: 'time'; readonly unit: TimeUnit; readonly isLocal: boolean }
  | { readonly kind: 'binary'; readonly length?: number }
  | { readonly kind: 'uuid' };

/** A column's type as messages and checkpoints name it. */
export function typeName({ type, logical }: { readonly type: string; readonly logical?: LogicalType }): string {
  if (logical?.kind === 'decimal') return `decimal(${logical.precision},${logical.scale})`;
  return logical?.kind === 'date' ? 'date' : type;
}

export function isDecimalType(precision: number, scale: number): boolean {
  if (!Number.isInteger(precision) || !Number.isInteger(scale)) return false;
  return scale >= 0 && precision >= Math.max(1, scale) && precision <= MAX_PRECISION;
}

/** A fast path without a bigint. Numbers between -1 and 0 take the slow path, which handles minus zero. */
function isCanonical(text: string, precision: number, scale: number): boolean {
  const point = scale === 0 ? text.length : text.length - scale - 1;
  if (point < 1 || text.indexOf('.') !== (scale === 0 ? -1 : point)) return false;
  return point - Number(text[0] === '-') <= precision - scale && /^(?:0|-?[1-9]\d*)(?:\.\d+)?$/.test(text);
}

/** The canonical text of a decimal. Undefined if the text is no number, is too large or would be rounded. */
export function canonicalDecimal(text: string, { precision, scale }: DecimalType): string | undefined {
  if (isCanonical(text, precision, scale)) return text;
  const parts = /^[+-]?\.?\d/.test(text) ? splitDecimal(text, scale) : undefined;
  if (parts?.rest !== '') return undefined;
  const digits = String(parts.whole < 0 ? -parts.whole : parts.whole);
  return digits.length <= precision ? decimalText(parts.whole, scale) : undefined;
}

export function describeDecimal({ precision, scale }: DecimalType): string {
  return `a number with at most ${precision - scale} digits before the point and ${scale} after it`;
}

/** Whether the text is an ISO 8601 date of the years 1 to 9999. */
export function isDateText(text: string): boolean {
  return /^(?!0000)\d{4}-\d\d-\d\d$/.test(text) && new Date(text).getUTCDate() === Number(text.slice(8));
}

/** ISO 8601, without the `Z` for a local time, and without the time for a day. */
export function timestampText(timestamp: number, nanos: number, { unit, isLocal }: TimestampType): string {
  const text = exactIsoText(timestamp, nanos);
  if (unit === 'day' && text.endsWith('T00:00:00.000Z')) return text.slice(0, text.indexOf('T'));
  return isLocal ? text.slice(0, -1) : text;
}
