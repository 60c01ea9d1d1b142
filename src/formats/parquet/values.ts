import { isUtf8 } from 'node:buffer';
import type { ParquetParsers, SchemaElement, SchemaTree } from 'hyparquet';
import { bufferOf } from '../../base/bytes.js';
import { quoteNonFinite, stringifyExactly } from '../../base/json.js';
import { DAY, isoText, MAX_TIMESTAMP, timestampOfMicros, timestampOfNanos } from '../../base/time.js';
import type { FieldType } from '../../columns/batch.js';
import type { Cells, CellTable } from '../cells.js';
import { BOOLEAN, NESTED, NULL, NUMBER, TEXT } from '../constants.js';
import { kernel } from '../kernel.js';
import { decimalText } from '../values/number.js';

/** A Date would lose microseconds. */
export class Instant {
  readonly timestamp: number;

  constructor(timestamp: number) {
    this.timestamp = timestamp;
  }

  toJSON(): string {
    return Math.abs(this.timestamp) <= MAX_TIMESTAMP ? isoText(this.timestamp) : 'out of range';
  }
}

/** Bytes that are no text come out as PostgreSQL writes them. */
function textOfBytes(bytes: Uint8Array): string {
  return isUtf8(bytes) ? bufferOf(bytes).toString() : `\\x${bufferOf(bytes).toString('hex')}`;
}

export const PARSERS: Partial<ParquetParsers> = {
  timestampFromMilliseconds: (millis) => new Instant(Number(millis)),
  timestampFromMicroseconds: (micros) => new Instant(timestampOfMicros(micros)),
  timestampFromNanoseconds: (nanos) => new Instant(timestampOfNanos(nanos)),
  dateFromDays: (days) => new Instant(days * DAY),
  stringFromBytes: (bytes) => bytes && textOfBytes(bytes),
  // Kept as written, since parsing would round long numbers.
  jsonFromBytes: (bytes) => bytes && textOfBytes(bytes),
};

export function isDecimal({ converted_type, logical_type }: SchemaElement): boolean {
  return converted_type === 'DECIMAL' || logical_type?.type === 'DECIMAL';
}

/** Undefined for numbers that may not fit any one type: their digits then decide, as in a text file. */
export function typeOf({ element, children }: SchemaTree): FieldType | undefined {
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

function unscaledOf(value: unknown): bigint {
  return value instanceof Uint8Array
    ? BigInt.asIntN(value.length * 8, BigInt(`0x0${bufferOf(value).toString('hex')}`))
    : BigInt(value as number);
}

/** Whether a decimal column has fractions with more digits than a double keeps. */
export function hasLongDecimals(values: readonly unknown[], element: SchemaElement): boolean {
  if (!isDecimal(element) || !element.scale || (element.precision ?? 0) <= 15) return false;
  return values.some(
    (value) =>
      renderValue(value, element)[1]
        .replace(/\D/g, '')
        .replace(/^0+|0+$/g, '').length > 15,
  );
}

function withTextForBytes(value: unknown): unknown {
  if (typeof value !== 'object' || value === null || value instanceof Instant) return value;
  if (value instanceof Uint8Array) return textOfBytes(value);
  if (Symbol.iterator in value) return Array.from(value as Iterable<unknown>, withTextForBytes);
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name, withTextForBytes(member) ?? null]));
}

/** A value's kind of cell, and its text. */
export function renderValue(value: unknown, element: SchemaElement): [kind: number, text: string] {
  if (value === null || value === undefined) return [NULL, ''];
  if (isDecimal(element) && !Array.isArray(value)) return [NUMBER, decimalText(unscaledOf(value), element.scale ?? 0)];
  if (typeof value === 'string')
    return [element.converted_type === 'JSON' && kernel().isJson(value) ? NESTED : TEXT, value];
  if (value instanceof Uint8Array) return [TEXT, textOfBytes(value)];
  if (value instanceof Instant) return [TEXT, isLocalTime(element) ? value.toJSON().replace(/Z$/, '') : value.toJSON()];
  const text = stringifyExactly(withTextForBytes(value), typeof value === 'number' ? String : quoteNonFinite) ?? '';
  return [typeof value === 'object' ? NESTED : typeof value === 'boolean' ? BOOLEAN : NUMBER, text];
}

export function renderCells(table: CellTable, cells: Cells, values: readonly unknown[], element: SchemaElement): void {
  for (let record = 0; record < table.count; record++)
    table.rewrite(cells, record, ...renderValue(values[record], element));
}
