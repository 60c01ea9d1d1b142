import { decimalText } from '../../base/decimals.js';
import { quote } from '../../base/text.js';
import { DAY, MAX_TIMESTAMP, microsPart, timestampOf } from '../../base/time.js';
import { shortestFloat } from '../../formats/avro/scalars.js';
import { parseUsualTime } from '../../formats/values/time-spellings.js';
import type { Zone } from '../../formats/values/zone.js';
import { parseDecimal, tenTo, toDecimal } from './decimals.js';
import { bitsOf, isIntegral, isNumber, isTime, precisionOf, type SqlType, typeText, type Value } from './types.js';

/** Converts a value that is not null, and throws if the target type has no such value. */
type Cast = (value: never) => Value;

const BOOLEAN_TEXT = /^(?:(t|true|y|yes|1)|f|false|n|no|0)$/i;
const SQL_TIME = /^\d{4}-\d\d?-\d\d?(?:[ T]\d\d?:\d\d?(?::\d\d?(?:\.\d{1,9})?)?)?$/;

/** Integers overflow as Java's do. */
export function wrapInteger(type: SqlType, whole: bigint): number | bigint {
  return type.kind === 'BIGINT' ? BigInt.asIntN(64, whole) : Number(BigInt.asIntN(bitsOf(type), whole));
}

/** The double with the fewest digits that rounds to the same float. */
export function shortFloat(value: number): number {
  return shortestFloat(Math.fround(value));
}

/** Prints a double as Java does. */
function doubleText(value: number): string {
  if (!Number.isFinite(value)) return String(value);
  if (value === 0) return Object.is(value, -0) ? '-0.0' : '0.0';
  if (Math.abs(value) >= 1e-3 && Math.abs(value) < 1e7) return Number.isInteger(value) ? `${value}.0` : String(value);
  const [digits, exponent] = value.toExponential().split('e');
  return `${digits.includes('.') ? digits : `${digits}.0`}E${Number(exponent)}`;
}

export function wallOf(instant: number, zone: Zone | undefined): number {
  return zone ? instant + zone.offsetAt(instant) : instant;
}

export function instantOf(wall: number, zone: Zone | undefined): number {
  return zone ? zone.instantOf(wall) : wall;
}

function timeText(wall: number, precision: number): string {
  const text = new Date(Math.floor(wall)).toISOString().replace('T', ' ');
  const fraction = `${text.slice(-4, -1)}${String(microsPart(wall)).padStart(3, '0')}000`.slice(0, precision);
  return text.slice(0, -5) + (precision > 0 ? `.${fraction}` : '');
}

/** Parses a time in the form of a SQL literal. Undefined for any other text. */
export function parseWallTime(text: string): number | undefined {
  const time = SQL_TIME.test(text) ? parseUsualTime(text).dayFirst : undefined;
  return time && timestampOf(time.millis, time.micros);
}

/** Truncates a time to the type's precision. Null if the time is out of range. */
export function fitTime(time: number, type: SqlType): number | null {
  const precision = precisionOf(type);
  const step = type.kind === 'DATE' ? DAY : 10 ** (3 - precision);
  if (!(Math.abs(time) <= MAX_TIMESTAMP - DAY)) return null;
  if (precision <= 3) return Math.floor(time / step) * step;
  return timestampOf(Math.floor(time), microsPart(time) - (microsPart(time) % 10 ** Math.max(0, 6 - precision)));
}

export function textCast(from: SqlType, zone: Zone | undefined): (value: never) => string {
  if (from.kind === 'DECIMAL') return (digits: bigint) => decimalText(digits, from.scale);
  if (from.kind === 'DOUBLE') return doubleText;
  if (from.kind === 'FLOAT') return (value: number) => doubleText(shortFloat(value));
  if (from.kind === 'BOOLEAN') return (value: boolean) => (value ? 'TRUE' : 'FALSE');
  if (from.kind === 'DATE') return (day: number) => timeText(day, 0).slice(0, -9);
  if (!isTime(from)) return String;
  return (time: number) => timeText(from.kind === 'TIMESTAMP' ? time : wallOf(time, zone), precisionOf(from));
}

function textParser(to: SqlType, zone: Zone | undefined): ((text: string) => Value | undefined) | undefined {
  if (to.kind === 'DECIMAL') return (text) => parseDecimal(text || '0', to);
  if (to.kind === 'BOOLEAN')
    return (text) => (BOOLEAN_TEXT.test(text) ? BOOLEAN_TEXT.exec(text)?.[1] !== undefined : undefined);
  if (isIntegral(to)) {
    return (text) => {
      const [, digits] = /^([+-]?\d{1,100})(?:\.\d*)?$/.exec(text) ?? [];
      if (digits === undefined) return undefined;
      const value = wrapInteger(to, BigInt(digits));
      return BigInt(value) === BigInt(digits) ? value : undefined;
    };
  }
  if (isNumber(to)) {
    const fit = to.kind === 'FLOAT' ? Math.fround : Number;
    return (text) =>
      text === 'NaN' || (/^[+-]?[\d.I]/.test(text) && !/^0[box]/i.test(text) && !Number.isNaN(Number(text)))
        ? fit(Number(text))
        : undefined;
  }
  if (!isTime(to)) return undefined;
  return (text) => {
    const wall = parseWallTime(text);
    return wall === undefined ? undefined : fitTime(to.kind === 'TIMESTAMP_LTZ' ? instantOf(wall, zone) : wall, to);
  };
}

function numberCast(from: SqlType, to: SqlType): Cast {
  const isExact = from.kind !== 'FLOAT' && from.kind !== 'DOUBLE';
  const scale = from.kind === 'DECIMAL' ? from.scale : 0;
  if (to.kind === 'DECIMAL')
    return isExact
      ? (value: bigint | number) => toDecimal(BigInt(value), scale, to)
      : (value: number) => parseDecimal(String(value), to) ?? null;
  if (!isIntegral(to)) {
    const fit = to.kind === 'FLOAT' ? Math.fround : Number;
    return scale > 0
      ? (digits: bigint) => fit(Number(decimalText(digits, scale)))
      : (value: bigint | number) => fit(Number(value));
  }
  if (isExact)
    return scale > 0
      ? (digits: bigint) => wrapInteger(to, digits / tenTo(scale))
      : (value: bigint | number) => wrapInteger(to, BigInt(value));
  // Java clamps a double to an int or a long, and only then wraps to a smaller type.
  const limit = 2n ** (to.kind === 'BIGINT' ? 63n : 31n);
  return (value: number) =>
    wrapInteger(to, value >= limit ? limit - 1n : value <= -limit ? -limit : BigInt(Math.trunc(value) || 0));
}

/** Undefined if Flink has no such cast. `zone` is the session's time zone, or undefined for UTC. */
export function castOf(from: SqlType, to: SqlType, zone: Zone | undefined): Cast | undefined {
  if (from.kind === 'NULL' || typeText(from) === typeText(to)) return (value) => value;
  if (to.kind === 'STRING') return from.kind.startsWith('INTERVAL') ? undefined : textCast(from, zone);
  if (isNumber(to) && (isNumber(from) || from.kind === 'BOOLEAN')) return numberCast(from, to);
  if (to.kind === 'BOOLEAN' && isNumber(from)) return (value: bigint | number) => Number(value) !== 0;
  if (isTime(from) && isTime(to)) {
    const [isFromInstant, isToInstant] = [from, to].map(({ kind }) => kind === 'TIMESTAMP_LTZ');
    return (time: number) =>
      fitTime(isFromInstant === isToInstant ? time : (isToInstant ? instantOf : wallOf)(time, zone), to);
  }
  const parse = from.kind === 'STRING' ? textParser(to, zone) : undefined;
  if (!parse) return undefined;
  return (text: string) => {
    const value = parse(text.trim());
    if (value === undefined) throw new Error(`${quote(text)} is no ${typeText(to)}. TRY_CAST would give NULL for it`);
    return value;
  };
}
