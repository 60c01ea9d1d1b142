// Reads a value's text exactly, for sinks that must know whether a database's column would change the value.

import { MAX_PRINTED_DIGITS, showsDigits, significantDigits, splitDecimal } from '../base/decimals.js';
import type { FieldType } from '../columns/batch.js';
import { clockMillis, dateMillis } from '../formats/values/calendar.js';
import { parseUsualTime } from '../formats/values/time-spellings.js';

export const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;
const NO_DIGITS = /^(NaN|-?Infinity)$/;
/** A double holds any whole number of up to 15 digits exactly. */
const SHORT_WHOLE = /^-?\d{1,15}$/;

export const hasDigits = (text: string): boolean => !NO_DIGITS.test(text);

/** Undefined unless the text, which is that of a value of the type `from`, spells a whole number. */
export function wholeOf(text: string, from: FieldType): number | bigint | undefined {
  if (SHORT_WHOLE.test(text)) return Number(text);
  // A large double is spelt with an exponent, or with fewer digits than it has.
  if (from === 'double') return Number.isInteger(Number(text)) ? BigInt(Number(text)) : undefined;
  const parts = NUMBER.test(text) ? splitDecimal(text) : undefined;
  return parts?.rest === '' ? parts.whole : undefined;
}

/** Whether `stored`, shown with as many digits as `text` has, is `text`. So 36.6 fits a Float32, and 16777217 does not. */
export function showsAs(stored: number, text: string): boolean {
  if (String(stored) === text) return true;
  const digits = significantDigits(text);
  return digits === '' || (digits.length <= MAX_PRINTED_DIGITS && showsDigits(stored, digits));
}

interface ParsedTime {
  /** The wall-clock time, to the second, in epoch milliseconds. */
  readonly wall: number;
  /** The digits after the second. */
  readonly fraction: string;
  /** NaN if the text names no zone. */
  readonly offset: number;
}

const ISO_TIME = /^(\d{4})-(\d\d)-(\d\d)(?:[T ](\d\d):(\d\d):([0-5]\d)(?:\.(\d+))?(Z)?)?$/;
const PACKED_DATE = /^(19|20)\d{6}(\d{4}|\d{6})?$/;

/** The fast path for the usual spelling. Trying all spellings costs many times more. */
function readIso(match: RegExpExecArray): ParsedTime | undefined {
  const [, year, month, day, hour, minute, second, fraction = '', utcSuffix] = match;
  const wall = dateMillis(+year, +month, +day) + (hour ? clockMillis(+hour, +minute, +second) : 0);
  return Number.isNaN(wall) ? undefined : { wall, fraction, offset: utcSuffix ? 0 : Number.NaN };
}

/** Reads a count of seconds, milli-, micro- or nanoseconds. Only from 1973 on does a count's size tell its unit. */
function readEpoch(whole: string, fraction = ''): ParsedTime | undefined {
  if ((whole.length < 9 || whole.length > 20) && whole + fraction !== '0') return undefined;
  const point = whole.length - 3 * Math.max(0, Math.floor((whole.length - 9) / 3));
  return { wall: Number(whole.slice(0, point)) * 1000, fraction: whole.slice(point) + fraction, offset: 0 };
}

/** Undefined for a date such as 01/02/2024, which can be read in two ways, and for a leap second, which no column has. */
export function readTime(text: string): ParsedTime | undefined {
  const iso = ISO_TIME.exec(text);
  if (iso) return readIso(iso);
  const count = /^(0|[1-9]\d*)(?:\.(\d+))?$/.exec(text);
  if (count && !PACKED_DATE.test(text)) return readEpoch(count[1], count[2]);
  const { dayFirst, monthFirst = dayFirst, shortYear } = parseUsualTime(text);
  if (!monthFirst || shortYear || (dayFirst && dayFirst !== monthFirst) || /:\d\d:60/.test(text)) return undefined;
  const { millis, micros, offset } = monthFirst;
  const wall = Math.floor(millis / 1000) * 1000;
  const fraction = String((millis - wall) * 1000 + micros).padStart(6, '0');
  const [, first, rest] = /\d[.,:](\d{6})(\d+)/.exec(text) ?? [];
  return { wall, fraction: first === fraction ? first + rest : fraction, offset };
}
