import { countByte } from '../../base/bytes.js';
import type { FieldType } from '../../columns/batch.js';
import type { LogicalType } from '../../columns/logical-types.js';
import { ABSENT, BOOLEAN, EMPTY, LOOSE, NESTED, NUMBER, TEXT } from '../constants.js';
import type { Cells, CellTable } from '../decoding/cell-table.js';
import type { PlannedColumn } from '../decoding/chunk.js';
import { readPlainNumbers } from '../decoding/kernel.js';
import { SPREADSHEET_1970 } from '../values/calendar.js';
import { commonType } from '../values/common-type.js';
import { overflowsDouble, plainMark, spellNumber, wholeOf } from '../values/number.js';
import { looksLikeTime } from '../values/time-spellings.js';
import { splitUnit } from '../values/units.js';

const PLACEHOLDER = /^(?:unavailable|unknown|offline|error|missing|null|none|nil|na|n\/a|#n\/a|-+)$/i;

const NO_COUNTS = {
  /** Records that have the field, be it null. */
  present: 0,
  /** Cells that hold a value. */
  total: 0,
  numbers: 0,
  /** Numbers that may be meant as text: in a JSON string, or like 118,118,118. */
  doubtful: 0,
  fractions: 0,
  /** Whole numbers that only 64 bits hold. */
  long: 0,
  /** Digits that no number holds exactly: too many, or with a leading zero. */
  codes: 0,
  /** Whole numbers that could be dates, like 20240131. */
  compact: 0,
  /** Numbers that could be days as a spreadsheet counts them, and those of them too fine to be seconds. */
  days: 0,
  fineDays: 0,
  /** Numbers in text that are more than a sign and digits. */
  spelt: 0,
  /** Words that stand where a reading is missing. */
  placeholders: 0,
  /** The first hundred or so other words, and those of them that are numbers with a unit. */
  words: 0,
  measures: 0,
  /** Pieces in which it is text that may stand for anything, as in CSV. */
  loose: 0,
  booleans: 0,
  nested: 0,
};

/** What the cells of a field hold. */
export type Profile = typeof NO_COUNTS & {
  /** The type that the file itself gives. */
  type?: FieldType;
  logical?: LogicalType;
  /** The first value. */
  example?: string;
};

export const EMPTY_PROFILE: Profile = NO_COUNTS;

/** Undefined if no record that could be read has the field. */
export function profileCells(table: CellTable, cells: Cells): Profile | undefined {
  const profile: Profile = { ...NO_COUNTS, example: undefined };
  const { data } = table.text;
  const { starts, ends, kinds } = cells;
  const numbers = new Float64Array(table.count);
  readPlainNumbers(table, cells, numbers, plainMark(cells.mark));
  const anyRejected = table.reasons.size > 0;
  let isFound = false;
  for (let record = 0; record < table.count; record++) {
    if (profile.total > 0 && !anyRejected) record = countUsual(profile, data, cells, numbers, record);
    if (record === table.count) break;
    const kind = kinds[record];
    if (kind === ABSENT || (anyRejected && table.reasons.has(record))) continue;
    if (!isFound) profile.loose = Number(kind === LOOSE || kind === EMPTY);
    isFound = true;
    if (kind <= EMPTY) continue;
    if (profile.total++ === 0) profile.example = table.textOf(cells, record);
    if (kind === NESTED) profile.nested++;
    else if (kind === BOOLEAN || (kind === LOOSE && booleanAt(data, starts[record], ends[record]) >= 0))
      profile.booleans++;
    else {
      const before = profile.numbers + profile.doubtful;
      if (!Number.isNaN(numbers[record])) countPlain(profile, numbers[record], kind);
      else if (mayBeNumber(data, starts[record], ends[record]))
        countSpelt(profile, table.textOf(cells, record), kind, cells);
      if (profile.numbers + profile.doubtful > before)
        profile.spelt += Number(kind !== NUMBER && !isWhole(data, starts[record], ends[record]));
      // Past a hundred other words, looking at more is not worth a string for each.
      else if (profile.total - profile.placeholders - before < 100) countWord(profile, table.textOf(cells, record));
    }
  }
  profile.present = table.count - countByte(kinds, ABSENT, 0, table.count);
  return isFound ? profile : undefined;
}

/** Counts small numbers, and words once enough have been looked at, as the general loop would. Returns the next record that is neither. */
function countUsual(
  profile: Profile,
  data: Uint8Array,
  { starts, ends, kinds }: Cells,
  numbers: Float64Array,
  from: number,
): number {
  const hasWords = profile.total - profile.placeholders - profile.numbers - profile.doubtful >= 100;
  let record = from;
  let words = 0;
  let counted = 0;
  let fractions = 0;
  let spelt = 0;
  for (; record < numbers.length; record++) {
    const kind = kinds[record];
    const value = numbers[record];
    if (kind <= EMPTY) continue;
    if (kind !== TEXT && value < SPREADSHEET_1970) {
      counted++;
      if (value !== Math.floor(value)) fractions++;
      if (kind !== NUMBER && !isWhole(data, starts[record], ends[record])) spelt++;
    } else if (!hasWords || kind > LOOSE || !Number.isNaN(value) || mayBeNumber(data, starts[record], ends[record]))
      break;
    else if (kind === LOOSE && ends[record] - starts[record] <= 5 && booleanAt(data, starts[record], ends[record]) >= 0)
      break;
    else words++;
  }
  profile.total += words + counted;
  profile.numbers += counted;
  profile.fractions += fractions;
  profile.spelt += spelt;
  return record;
}

function countWord(profile: Profile, text: string): void {
  if (PLACEHOLDER.test(text)) profile.placeholders++;
  else profile.words++;
  const measure = splitUnit(text, 'known');
  if (measure && spellNumber(measure.number, true, null)) profile.measures++;
}

/** Whether it is digits alone, with or without a minus. */
export function isWhole(data: Uint8Array, start: number, end: number): boolean {
  for (let at = data[start] === 0x2d ? start + 1 : start; at < end; at++) if (!isDigit(data[at])) return false;
  return true;
}

function countPlain(profile: Profile, value: number, kind: number): void {
  if (kind === TEXT) profile.doubtful++;
  else profile.numbers++;
  countDays(profile, value);
  if (!Number.isInteger(value)) profile.fractions++;
  else if (isCompactSize(value) && looksLikeTime(String(value))) profile.compact++;
}

function countDays(profile: Profile, value: number): void {
  if (!(value >= SPREADSHEET_1970 && value < SPREADSHEET_1970 + 130 * 365)) return;
  profile.days++;
  if (Math.round(value * 1e6) / 1e6 !== value) profile.fineDays++;
}

/** How a time column spells dates with digits alone, if it does. */
export function digitDates({ numbers, doubtful, compact, days, fineDays }: Profile): PlannedColumn['digits'] {
  const most = 0.9 * (numbers + doubtful);
  return compact > most ? 'compact' : days > most && fineDays > 0 ? 'days' : undefined;
}

function isCompactSize(value: number): boolean {
  return (value >= 19e6 && value < 21e6) || (value >= 19e10 && value < 21e10) || (value >= 19e12 && value < 21e12);
}

function countSpelt(profile: Profile, text: string, kind: number, cells: Cells): void {
  const spelling = spellNumber(text, kind === LOOSE, cells.mark);
  if (!spelling) return;
  if (kind === TEXT || spelling.form === 'grouped' || spelling.form === 'ambiguous') profile.doubtful++;
  else profile.numbers++;
  countDays(profile, Number(spelling.text));
  const whole = wholeOf(spelling.text) !== undefined;
  const overflows = overflowsDouble(spelling.text);
  if (spelling.form === 'code' || (overflows && !whole)) profile.codes++;
  else if (overflows) profile.long++;
  else if (!whole) profile.fractions++;
}

/** Spares most words and times the making of a string. */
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

/** 1 for true and 0 for false, in any letter case. Else -1. */
export function booleanAt(data: Uint8Array, start: number, end: number): number {
  const value = 5 - (end - start);
  if (value !== 0 && value !== 1) return -1;
  const word = BOOLEANS[value];
  for (let i = 0; i < word.length; i++) if ((data[start + i] | 0x20) !== word[i]) return -1;
  return value;
}

export function mergeProfiles(a: Profile, b: Profile): Profile {
  const merged = { ...a, example: a.example ?? b.example, ...commonType(a, b) };
  for (const name of Object.keys(NO_COUNTS) as (keyof typeof NO_COUNTS)[]) merged[name] += b[name];
  return merged;
}

/** `measure` is a value column that must be numeric. */
export type Role = 'key' | 'value' | 'measure' | 'other';

/** The narrowest type that loses nothing. What does not fit it is kept beside it, as words. */
export function inferType(profile: Profile, role: Role): FieldType {
  const { numbers, doubtful, fractions, long, codes, spelt, placeholders, booleans, nested } = profile;
  if (profile.logical?.kind === 'decimal') return 'string';
  if (profile.type) return role === 'measure' && profile.type === 'string' ? 'double' : profile.type;
  const total = profile.total - placeholders;
  // A sensor may be offline when its first batch is read.
  if (role === 'value' && total === 0 && placeholders > 0) return 'double';
  const isCompared = role === 'value' || role === 'measure';
  // The words that were looked at speak for the rest.
  const measures = ((total - numbers - doubtful - booleans - nested) * profile.measures) / (profile.words || 1);
  const numeric = numbers + (numbers > 0 || isCompared ? doubtful : 0) + (isCompared ? measures : 0);
  const isMostlyNumbers = numeric > 0 && numeric * 2 + Number(role === 'value') > total;
  // As keys, 2.1 and 2.10 are two.
  const isNumeric = isMostlyNumbers && (codes === 0 || fractions > 0) && (role !== 'key' || spelt === 0);
  if (isNumeric || (role === 'measure' && (numeric > 0 || booleans + nested === 0))) {
    return fractions === 0 && numeric > 0 && (role === 'key' || (long > 0 && measures === 0)) ? 'bigint' : 'double';
  }
  if (booleans * 2 > total) return 'boolean';
  return nested > 0 ? 'json' : 'string';
}
