import type { ParquetParsers, SchemaElement } from 'hyparquet';
import { bufferOf } from '../../base/bytes.js';
import { decimalText } from '../../base/decimals.js';
import { quoteNonFinite, stringifyExactly } from '../../base/json.js';
import { timestampOfMicros, timestampOfNanos } from '../../base/time.js';
import { timestampText } from '../../columns/logical-types.js';
import { shortestFloat } from '../avro/scalars.js';
import { BOOLEAN, NESTED, NULL, NUMBER, TEXT } from '../constants.js';
import { kernel } from '../decoding/kernel.js';
import { isDecimal, isLocalTime, logicalTypeOf } from './input-types.js';
import { Instant } from './instant.js';
import { binaryText, clockText, textOfBytes } from './spellings.js';

/** A value as a cell: its kind from constants.ts, and its text. */
export type RenderedCell = [kind: number, text: string];

// A double holds any whole number of this many bytes.
const MAX_EXACT_BYTES = 6;

export const PARSERS: Partial<ParquetParsers> = {
  timestampFromMilliseconds: (millis) => new Instant(Number(millis)),
  timestampFromMicroseconds: Instant.ofMicros,
  timestampFromNanoseconds: Instant.ofNanos,
  dateFromDays: Instant.ofDays,
  stringFromBytes: (bytes) => bytes && textOfBytes(bytes),
  // JSON is kept as written, since parsing would round long numbers.
  jsonFromBytes: (bytes) => bytes && textOfBytes(bytes),
};

/** The parsers for `DecodeSpec.legacyParquet`, which drop what a timestamp does not hold. */
export const LEGACY_PARSERS: Partial<ParquetParsers> = {
  ...PARSERS,
  timestampFromMicroseconds: (micros) => new Instant(timestampOfMicros(micros)),
  timestampFromNanoseconds: (nanos) => new Instant(timestampOfNanos(nanos)),
};

function unscaledOf(value: unknown): bigint | number {
  if (value instanceof Uint8Array && value.length <= MAX_EXACT_BYTES)
    return value.reduce((sum, byte) => sum * 256 + byte, value[0] < 0x80 ? 0 : -Math.sign(value.length));
  return value instanceof Uint8Array
    ? BigInt.asIntN(value.length * 8, BigInt(`0x0${bufferOf(value).toString('hex')}`))
    : BigInt(value as number);
}

/** Whether a decimal column has fractions with more digits than a double keeps. */
export function hasLongDecimals(values: readonly unknown[], element: SchemaElement): boolean {
  if (!isDecimal(element) || !element.scale || (element.precision ?? 0) <= 15) return false;
  const digitsOf = (value: unknown): string => renderValue(value, element)[1].replace(/\D/g, '');
  return values.some((value) => digitsOf(value).replace(/^0+|0+$/g, '').length > 15);
}

function withTextForBytes(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Instant) return value;
  if (value instanceof Uint8Array) return textOfBytes(value);
  if (Symbol.iterator in value) return Array.from(value as Iterable<unknown>, withTextForBytes);
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name, withTextForBytes(member) ?? null]));
}

/** Renders a value by its JavaScript type. Only decimals, JSON and local times need the schema `element`. */
export function renderValue(value: unknown, element: SchemaElement): RenderedCell {
  if (value === null || value === undefined) return [NULL, ''];
  if (isDecimal(element) && !Array.isArray(value)) return [NUMBER, decimalText(unscaledOf(value), element.scale ?? 0)];
  if (typeof value === 'string')
    return [element.converted_type === 'JSON' && kernel().isJson(value) ? NESTED : TEXT, value];
  if (value instanceof Uint8Array) return [TEXT, textOfBytes(value)];
  if (value instanceof Instant) return [TEXT, isLocalTime(element) ? value.toJSON().replace(/Z$/, '') : value.toJSON()];
  const text = stringifyExactly(withTextForBytes(value), typeof value === 'number' ? String : quoteNonFinite) ?? '';
  return [typeof value === 'object' ? NESTED : typeof value === 'boolean' ? BOOLEAN : NUMBER, text];
}

/** Gives the conversion of a non-null value to what a column of its logical type holds, if one is needed. */
export function scalarReader(element: SchemaElement): ((value: unknown) => unknown) | undefined {
  const logical = logicalTypeOf(element);
  if (logical?.kind === 'decimal') return (value) => decimalText(unscaledOf(value), logical.scale);
  if (logical?.kind === 'time') return (value) => clockText(value as bigint, logical.unit);
  if (logical?.kind === 'binary') return (value) => binaryText(value as Uint8Array);
  return element.type === 'FLOAT' ? (value) => shortestFloat(value as number) : undefined;
}

/** Gives a function that renders the values of one leaf of the schema by its logical type. */
export function scalarRenderer(element: SchemaElement): (value: unknown) => RenderedCell {
  const logical = logicalTypeOf(element);
  const read = scalarReader(element);
  return (value) => {
    if (value === null || value === undefined) return [NULL, ''];
    if (value instanceof Instant && logical?.kind === 'timestamp') {
      const { timestamp, nanos, isInRange } = value;
      return [TEXT, isInRange ? timestampText(timestamp, nanos, logical) : `${timestamp} ms from 1970`];
    }
    const converted = read && logical?.kind !== 'decimal' ? read(value) : value;
    // In plain digits, a large double would be taken for an integer that no double holds.
    if (typeof converted === 'number' && Math.abs(converted) > Number.MAX_SAFE_INTEGER)
      return [NUMBER, converted.toExponential()];
    return renderValue(converted, element);
  };
}
