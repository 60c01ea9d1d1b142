import { countByte } from '../../base/bytes.js';
import { ABSENT, BOOLEAN, EMPTY, LOOSE, NESTED, NUMBER, TEXT } from '../constants.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { FieldCells } from '../decoding/field-cells.js';
import { readPlainNumbers } from '../decoding/kernel.js';
import { SPREADSHEET_1970 } from '../values/calendar.js';
import {
  booleanAt,
  isWhole,
  mayBeNumber,
  normalizeNumber,
  overflowsDouble,
  plainMark,
  wholeOf,
} from '../values/number.js';
import { looksLikeTime } from '../values/time-spellings.js';
import { splitUnit } from '../values/units.js';
import { EMPTY_PROFILE, type Profile } from './profile.js';

const PLACEHOLDER = /^(?:unavailable|unknown|offline|error|missing|null|none|nil|na|n\/a|#n\/a|-+)$/i;

/** Counts what a field's cells hold. Undefined if only rejected records have the field. */
export function profileCells(table: CellTable, cells: FieldCells): Profile | undefined {
  const profile: Profile = { ...EMPTY_PROFILE, example: undefined };
  const { data } = table.text;
  const { starts, ends, kinds } = cells;
  const numbers = new Float64Array(table.count);
  readPlainNumbers(table, cells, numbers, plainMark(cells.decimalMark));
  const anyRejected = table.rejectReasons.size > 0;
  let isFound = false;
  for (let record = 0; record < table.count; record++) {
    if (profile.total > 0 && !anyRejected) record = countCommonCells(profile, data, cells, numbers, record);
    if (record === table.count) break;
    const kind = kinds[record];
    if (kind === ABSENT || (anyRejected && table.rejectReasons.has(record))) continue;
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
        countSpelledNumber(profile, table.textOf(cells, record), kind, cells);
      if (profile.numbers + profile.doubtful > before)
        profile.spelt += Number(kind !== NUMBER && !isWhole(data, starts[record], ends[record]));
      // After a hundred words, looking at more is not worth making a string of each.
      else if (profile.total - profile.placeholders - before < 100) countWord(profile, table.textOf(cells, record));
    }
  }
  profile.present = table.count - countByte(kinds, ABSENT, 0, table.count);
  return isFound ? profile : undefined;
}

/** The fast path of `profileCells`, for small numbers and further words. Returns the first record that is neither. */
function countCommonCells(
  profile: Profile,
  data: Uint8Array,
  { starts, ends, kinds }: FieldCells,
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
  if (measure && normalizeNumber(measure.number, true, null)) profile.measures++;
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

function isCompactSize(value: number): boolean {
  return (value >= 19e6 && value < 21e6) || (value >= 19e10 && value < 21e10) || (value >= 19e12 && value < 21e12);
}

function countSpelledNumber(profile: Profile, text: string, kind: number, cells: FieldCells): void {
  const spelling = normalizeNumber(text, kind === LOOSE, cells.decimalMark);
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
