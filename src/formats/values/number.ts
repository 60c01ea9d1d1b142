import { exceedsDouble, MAX_NUMBER_LENGTH, splitDecimal } from '../../base/decimals.js';
import type { DecimalMark, KnownDecimalMark } from '../dialect.js';

interface ParsedNumber {
  /** The number as JavaScript writes it. */
  readonly text: string;
  /**
   * A `code` has a leading zero or plus that a number would lose. A `grouped` number could also be a list.
   * An `ambiguous` one is a thousand times larger if its point or comma groups digits.
   */
  readonly form: 'plain' | 'code' | 'grouped' | 'ambiguous';
}

export const DECIMAL_NUMBER = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
const WITH_COMMA = /^[+-]?\d*,\d+(?:e[+-]?\d+)?$/i;
const ONE_GROUP = /^[+-]?[1-9]\d{0,2}[.,]\d{3}$/;
const OVER_17_DIGITS = /^[+-]?[0.]*[1-9](?:\.?\d){16,}\.?[1-9]/;
// Groups of two digits are the Indian way.
const GROUPS = /^([+-]?[1-9]\d{0,2}(?:,\d\d)*([,.'’ \u00a0\u202f\u2009])\d{3}(?:\2\d{3})*)(?:([.,])(\d+))?$/;

/** Parses any usual spelling of a number. Separators of thousands and decimal commas count only in `loose` text. */
export function normalizeNumber(cell: string, loose: boolean, knownMark: KnownDecimalMark): ParsedNumber | undefined {
  const mark = knownMark === 'either' ? null : knownMark;
  if (cell.length > MAX_NUMBER_LENGTH) return undefined;
  const text = cell
    .trim()
    .replace(/^\u2212/, '-')
    .replace(/[\uff0b-\uff19]/g, (wide) => wide.normalize('NFKC'));
  if (loose && ONE_GROUP.test(text)) {
    const cellMark = text.at(-4);
    if (mark !== null && mark !== cellMark) return { text: text.replace(/[.,]/, ''), form: 'plain' };
    const isAmbiguous = mark === null && (cellMark === ',' || knownMark === 'either');
    return { text: text.replace(',', '.'), form: isAmbiguous ? 'ambiguous' : 'plain' };
  }
  if (DECIMAL_NUMBER.test(text)) return { text, form: /^(?:[+-]?0\d+|\+\d{8,})$/.test(text) ? 'code' : 'plain' };
  if (/^[+-]?nan$/i.test(text)) return { text: 'NaN', form: 'plain' };
  if (/^[+-]?inf(?:inity)?$/i.test(text)) return { text: text[0] === '-' ? '-Infinity' : 'Infinity', form: 'plain' };
  if (!loose) return undefined;
  if (WITH_COMMA.test(text)) return mark === '.' ? undefined : { text: text.replace(',', '.'), form: 'plain' };
  const [, whole, separator, cellMark, decimals] = GROUPS.exec(text) ?? [];
  if (whole === undefined || separator === (cellMark ?? mark ?? '.')) return undefined;
  const digits = whole.replace(/[^\d-]/g, '');
  return cellMark
    ? { text: `${digits}.${decimals}`, form: 'plain' }
    : { text: digits, form: /[.,]/.test(separator) ? 'grouped' : 'plain' };
}

/** The decimal mark that the kernel's fast path may accept. */
export function plainMark(mark: KnownDecimalMark): DecimalMark | null {
  return mark === 'either' ? null : (mark ?? '.');
}

/** The decimal mark that a cell proves its file to have, if any. */
export function provenMark(cell: string): DecimalMark | undefined {
  if (ONE_GROUP.test(cell) || cell.length > MAX_NUMBER_LENGTH) return undefined;
  if (WITH_COMMA.test(cell)) return ',';
  if (DECIMAL_NUMBER.test(cell)) return cell.includes('.') ? '.' : undefined;
  const [, whole, separator, cellMark] = GROUPS.exec(cell) ?? [];
  if (whole === undefined || cellMark === separator) return undefined;
  return (cellMark as DecimalMark | undefined) ?? (separator === ',' ? '.' : undefined);
}

/** The decimal mark that most of these cells prove. */
export function commonMark(cells: Iterable<string>): DecimalMark | null {
  let lead = 0;
  for (const cell of cells) {
    const mark = provenMark(cell);
    if (mark) lead += mark === '.' ? 1 : -1;
  }
  return lead === 0 ? null : lead > 0 ? '.' : ',';
}

/** The exact value of a spelling, if it is a whole number of 64 bits. */
export function wholeOf(text: string): bigint | undefined {
  const parts = splitDecimal(text);
  return parts?.rest === '' && BigInt.asIntN(64, parts.whole) === parts.whole ? parts.whole : undefined;
}

/** Whether a double would change the value beyond rounding a fraction. */
export function overflowsDouble(text: string): boolean {
  const value = Number(text);
  return /^[+-]?\d+$/.test(text) ? !Number.isSafeInteger(value) : !Number.isFinite(value) && /\d/.test(text);
}

/** Whether a double would lose digits. Up to 17 are taken for a double's own, since the exact test is slow. */
export function losesDigits(text: string): boolean {
  return OVER_17_DIGITS.test(text) && exceedsDouble(text);
}

/** Whether the bytes are only digits, with or without a minus. */
export function isWhole(data: Uint8Array, start: number, end: number): boolean {
  for (let at = data[start] === 0x2d ? start + 1 : start; at < end; at++) if (!isDigit(data[at])) return false;
  return true;
}

/** A cheap test on bytes that rules out most words and times, so that no string is made of them. */
export function mayBeNumber(data: Uint8Array, start: number, end: number): boolean {
  const first = data[start] | 0x20;
  if (first >= 0x61 && first <= 0x7a)
    return (first === 0x6e && end - start === 3) || (first === 0x69 && end - start <= 8);
  for (let at = start + 1; at < end; at++) {
    if (
      data[at] === 0x3a ||
      data[at] === 0x2f ||
      (data[at] === 0x2d && (data[at - 1] | 0x20) !== 0x65 && data[at - 1] !== 0x20)
    )
      return false;
    if (data[at] > 0x40 && data[at] < 0x80 && (data[at] | 0x20) !== 0x65 && isDigit(data[at - 1])) return false;
  }
  return true;
}

function isDigit(byte: number): boolean {
  return (byte - 0x30) >>> 0 <= 9;
}

const BOOLEANS = [Buffer.from('false'), Buffer.from('true')];

/** Reads true as 1 and false as 0, in any letter case. Other text gives -1. */
export function booleanAt(data: Uint8Array, start: number, end: number): number {
  const value = 5 - (end - start);
  if (value !== 0 && value !== 1) return -1;
  const word = BOOLEANS[value];
  for (let i = 0; i < word.length; i++) if ((data[start + i] | 0x20) !== word[i]) return -1;
  return value;
}
