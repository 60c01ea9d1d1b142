import { fold, freeName } from '../../base/names.js';
import type { CsvHeader } from '../dialect.js';
import {
  columnKinds,
  countWanted,
  hasData,
  isData,
  kindOf,
  mode,
  type Sample,
  type SampleKind,
  type SampleRecord,
  uncomment,
} from './sample.js';

/** The header is searched for among this many records. */
export const HEADER_SEARCH = 100;
const KIND_SAMPLE = 12;
const MAX_UNIT_LINES = 3;
// Descriptions may stand beside units. This bound keeps the `UNIT` pattern from backtracking for long.
const MAX_UNIT_LENGTH = 500;
const UNIT =
  /^(?:[[(].{0,12}[\])]|[-=]+|\D*[°%µμ²³‰].*|deg ?[cf]?|[cfkvawgsm]|[kmh]?pa|m?bar|pp[mb]|lu?x|[mk][vawgms]|k?wh|k?hz|dbm?|bpm|rpm|rh|cm|kcal|(?!n\/a)[a-z]{1,3}\/[a-z]{1,3}\d?|celsius|fahrenheit|kelvin|percent|count|units?)$/i;
const COUNTER_NAME = /^(?:#|n|nr|no|num|number|i|id|idx|index|row|seq|t|ts|time.*|.*_id)\.?$/i;

/** The most common number of fields. The first quarter of the sample is left out, since it may hold titles. */
export function usualWidth(records: Sample): number {
  return mode(records.slice(records.length >> 2).map((record) => record.fields.length));
}

/** The record that names most of the wanted columns or, failing that, the first that is as wide as the rows. */
export function findHeader(records: Sample, wanted: ReadonlySet<string>): { index: number; matches: number } {
  const width = usualWidth(records);
  const filled = mode(records.slice(records.length >> 2).map((record) => record.fields.filter(Boolean).length));
  const candidates = records.slice(0, HEADER_SEARCH);
  const isWide = ({ fields }: SampleRecord): boolean =>
    fields.length >= Math.min(width, Math.max(2, filled - 1)) && fields.filter(Boolean).length * 2 > filled;
  // A title such as "Device,band 7" can hold a wanted name too, so the right width is worth two names. In a tie, a
  // record without numbers and times wins.
  const scores = candidates.map((record) => {
    const matches = countWanted(record, wanted);
    return matches === 0 ? 0 : matches + (isWide(record) ? 2 : 0) + (hasData(record) ? 0 : 0.5);
  });
  const best = scores.indexOf(Math.max(...scores));
  if (scores[best] > 0) return { index: best, matches: countWanted(records[best], wanted) };
  const firstWide = candidates.findIndex((record) => isWide(record) && !/^# .* /.test(record.fields[0]));
  return { index: Math.max(0, firstWide), matches: 0 };
}

function kindsBelow(records: Sample, index: number): SampleKind[] {
  const rows = records.slice(index + 1, index + 1 + KIND_SAMPLE);
  return columnKinds(rows, Math.max(0, ...rows.map((row) => row.filled)));
}

/** Whether a record has numbers and times wherever the rows below it do. */
export function looksLikeRow(records: Sample, index: number): boolean {
  const kinds = records[index].fields.map(kindOf);
  const below = index + 1 < records.length ? kindsBelow(records, index) : kinds;
  const typed = below.flatMap((kind, column) => (isData(kind) ? [kinds[column] ?? 'empty'] : []));
  const hasTimeAndNumber =
    kinds.includes('number') && kinds.some((kind, column) => kind === 'time' && below[column] === 'time');
  return hasTimeAndNumber || (typed.some(isData) && !typed.includes('word'));
}

/** Counts the records under the header that give units, and are not rows. */
export function countUnitLines(records: Sample, header: number): number {
  let count = 0;
  while (count < MAX_UNIT_LINES && isUnitLine(records, header + 1 + count)) count++;
  return count;
}

/** A doubtful line is taken for a row, because a row is accounted for and a skipped line is not. */
function isUnitLine(records: Sample, index: number): boolean {
  const fields = records[index]?.fields;
  const holdsData = (cell: string): boolean => isData(kindOf(cell)) || /\d[-/:.]\d/.test(cell);
  if (!fields || fields.some((cell) => cell.length > MAX_UNIT_LENGTH || holdsData(cell))) return false;
  const kinds = kindsBelow(records, index);
  const overNumbers = fields.filter((cell, column) => cell && kinds[column] === 'number');
  if (overNumbers.length === 0) return false;
  // Without a time column, no missing time gives the line away, so every cell has to be a unit.
  if (!kinds.includes('time')) return fields.every((cell) => !cell || UNIT.test(cell));
  // A row with a broken time shares a key or a word with later rows, and a line of units does not.
  const later = records.slice(index + 1 + MAX_UNIT_LINES);
  const recurs = later.some((row) => fields.some((cell, column) => cell && row.fields[column] === cell));
  return overNumbers.every((cell) => UNIT.test(cell)) || (later.length > 0 && !recurs);
}

/**
 * Tells which fields a header names, where rows have more fields than it has names. Undefined if that is unclear.
 * - `labels`: all but the first field, which numbers the rows, as R writes it.
 * - `extras`: the first fields. The time column must confirm that, and no later field may look split in two.
 */
export function alignShortHeader(
  names: readonly string[],
  rows: Sample,
  time: readonly string[],
): 'labels' | 'extras' | undefined {
  const width = mode(rows.map((row) => row.filled));
  const sample = rows.slice(0, KIND_SAMPLE);
  const kinds = columnKinds(sample, width);
  const isTimeName = (name: string): boolean =>
    time.length > 0 ? time.some((timeName) => fold(timeName) === fold(name)) : /^(?:ts|date|time)/i.test(name);
  const timeAt = names.findIndex(isTimeName);
  const [fitsAsWritten, fitsShifted] = [0, 1].map((shift) => timeAt >= 0 && kinds[timeAt + shift] === 'time');
  const labels = sample.map((row) => (/^\d{1,9}$/.test(row.fields[0]) ? Number(row.fields[0]) : Number.NaN));
  if (width === names.length + 1 && labels.every((label, i) => label > (labels[i - 1] ?? -1))) {
    const counts = labels.length > 1 && labels.every((label, i) => label === labels[0] + i);
    if (fitsAsWritten === fitsShifted ? counts && !COUNTER_NAME.test(names[0]) : fitsShifted) return 'labels';
  }
  if (!fitsAsWritten || fitsShifted) return undefined;
  if (timeAt === names.length - 1) return 'extras';
  // Neighbouring columns of bare digits may be one number, cut at its decimal comma. A word may be cut too.
  const digits = kinds.map((_, column) => rows.every((row) => /^-?\d*$/.test(row.fields[column] ?? '')));
  const mayBeCut = digits.some((isDigits, column) => isDigits && digits[column + 1]);
  return !mayBeCut && kinds[names.length - 1] === 'number' && kinds[names.length] !== 'number' ? 'extras' : undefined;
}

/** Gives each of `width` columns a unique name. */
export function completeNames(header: readonly string[], width: number, wanted: ReadonlySet<string>): CsvHeader {
  const given = wanted.has(fold(header[0] ?? '')) ? header : uncomment(header);
  const taken = new Set(given);
  // Counting each name spares a thousand duplicates from trying every suffix again.
  const seen = new Map<string, number>();
  const unnamed: string[] = [];
  const names = Array.from({ length: width }, (_, column) => {
    const written = given[column];
    const base = written || `column_${column + 1}`;
    const name = written && !seen.has(written) ? written : freeName(base, taken, seen.get(base));
    if (!written) unnamed.push(name);
    taken.add(name);
    seen.set(base, (seen.get(base) ?? 0) + 1);
    return name;
  });
  return { names, unnamed };
}
