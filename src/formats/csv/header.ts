import { fold, freeName } from '../../base/names.js';
import { type CellKind, columnKinds, countWanted, isData, kindOf, mode, type Sampled, uncomment } from './sample.js';

/** The header is among this many records. */
export const HEADER_SEARCH = 100;
const KIND_SAMPLE = 12;
const MAX_UNIT_LINES = 3;
const UNIT =
  /^(?:[[(].*[\])]|[-=]{2,}|.*[°%µμ²³‰].*|deg ?[cf]?|[cfkvawgsm]|[kmh]?pa|m?bar|pp[mb]|lu?x|[mk][vawgms]|k?wh|k?hz|dbm?|bpm|rpm|rh|cm|kcal|[a-z]{1,3}\/[a-z]{1,3}\d?|celsius|fahrenheit|kelvin|percent|count|units?)$/i;

/** The usual number of fields in a row. */
export function usualWidth(records: readonly Sampled[]): number {
  return mode(records.slice(records.length >> 2).map((record) => record.fields.length));
}

/** The record that names most of the wanted columns or, failing that, the first that is as wide as the rows. */
export function findHeader(
  records: readonly Sampled[],
  wanted: ReadonlySet<string>,
): { index: number; matches: number } {
  const width = usualWidth(records);
  const filled = mode(records.slice(records.length >> 2).map((record) => record.fields.filter(Boolean).length));
  const candidates = records.slice(0, HEADER_SEARCH);
  const isWide = ({ fields }: Sampled): boolean =>
    fields.length >= Math.min(width, Math.max(2, filled - 1)) && fields.filter(Boolean).length * 2 > filled;
  // A title such as "Device,band 7" can hold a wanted name too, but is narrow or has data in it.
  const scores = candidates.map((record) => {
    const matches = countWanted(record, wanted);
    return (
      matches && matches + Number(isWide(record)) * 2 + Number(!record.fields.some((cell) => isData(kindOf(cell)))) / 2
    );
  });
  const best = scores.indexOf(Math.max(...scores));
  if (scores[best] > 0) return { index: best, matches: countWanted(records[best], wanted) };
  const firstWide = Math.max(
    0,
    candidates.findIndex((record) => isWide(record) && !/^# .* /.test(record.fields[0])),
  );
  return { index: firstWide, matches: 0 };
}

export function kindsBelow(records: readonly Sampled[], index: number): CellKind[] {
  const rows = records.slice(index + 1, index + 1 + KIND_SAMPLE);
  return columnKinds(rows, Math.max(0, ...rows.map((row) => row.filled)));
}

/** Whether a record has numbers and times wherever the rows below it do. */
export function looksLikeRow(records: readonly Sampled[], index: number): boolean {
  const own = records[index].fields.map(kindOf);
  const below = index + 1 < records.length ? kindsBelow(records, index) : own;
  const typed = below.flatMap((kind, column) => (isData(kind) ? [own[column] ?? 'empty'] : []));
  return own.includes('time') && below[own.indexOf('time')] === 'time'
    ? !typed.includes('word') || own.includes('number')
    : typed.some(isData) && !typed.includes('word');
}

/** The number of records under the header that give units, and are no rows. */
export function countUnitLines(records: readonly Sampled[], header: number): number {
  let count = 0;
  while (count < MAX_UNIT_LINES && isUnitLine(records, header + 1 + count)) count++;
  return count;
}

function isUnitLine(records: readonly Sampled[], index: number): boolean {
  const fields = records[index]?.fields;
  if (!fields || fields.some((cell) => isData(kindOf(cell)))) return false;
  const kinds = kindsBelow(records, index);
  const overNumbers = fields.filter((cell, column) => cell && kinds[column] === 'number');
  if (overNumbers.length === 0) return false;
  // A row with a word for its reading, or with a broken time, has a key or a word that other rows have too.
  const recurs = records
    .slice(index + 1 + MAX_UNIT_LINES)
    .some((row) => fields.some((cell, column) => cell && row.fields[column] === cell));
  if (overNumbers.every((cell) => UNIT.test(cell))) return !recurs || kinds.includes('time');
  return kinds.includes('time') && !recurs && records.length > index + 1 + MAX_UNIT_LINES;
}

/**
 * Where rows have more fields than the header has names: whether the first field is an unnamed label, as R writes
 * it, or the last ones are unnamed. Undefined if that cannot be told.
 */
export function placeShortHeader(
  names: readonly string[],
  rows: readonly Sampled[],
  time: readonly string[],
): 'labels' | 'extras' | undefined {
  const width = mode(rows.map((row) => row.filled));
  const kinds = columnKinds(rows.slice(0, KIND_SAMPLE), width);
  const timeAt = names.findIndex((name) =>
    time.length > 0 ? time.some((each) => fold(each) === fold(name)) : /^(?:ts|date|time)/i.test(name),
  );
  const [asWritten, shifted] = [timeAt >= 0 && kinds[timeAt] === 'time', timeAt >= 0 && kinds[timeAt + 1] === 'time'];
  const counts =
    rows.length > 1 &&
    rows.slice(0, KIND_SAMPLE).every((row, i) => Number(row.fields[0]) === Number(rows[0].fields[0]) + i);
  const mayCount = /^(?:#|n|nr|no|num|number|i|id|idx|index|row|seq|t|ts|time.*|.*_id)\.?$/i.test(names[0]);
  if (width === names.length + 1 && (asWritten !== shifted ? shifted : counts && !mayCount)) return 'labels';
  // Two columns of bare digits side by side may be one number, cut at its decimal comma.
  const digits = kinds.map((_, column) => rows.every((row) => /^-?\d*$/.test(row.fields[column] ?? '')));
  const maybeCut = digits.some((each, column) => each && digits[column + 1]);
  return asWritten && !shifted && timeAt === names.length - 1
    ? 'extras'
    : asWritten && !shifted && !maybeCut && namesFit(names, kinds)
      ? 'extras'
      : undefined;
}

/** Only one name can be placed by its cells, so the rest are trusted only where the unnamed column is unlike them. */
function namesFit(names: readonly string[], kinds: readonly CellKind[]): boolean {
  return kinds[names.length] !== kinds[names.length - 1];
}

/** A name for each of `width` columns, with no two the same. */
export function completeNames(
  header: readonly string[],
  width: number,
  wanted: ReadonlySet<string>,
): { names: string[]; unnamed: string[] } {
  const given = wanted.has(fold(header[0] ?? '')) ? header : uncomment(header);
  const taken = new Set(given);
  const seen = new Set<string>();
  const unnamed: string[] = [];
  const names = Array.from({ length: width }, (_, column) => {
    const written = given[column];
    const name = written && !seen.has(written) ? written : freeName(written || `column_${column + 1}`, taken);
    if (!written) unnamed.push(name);
    taken.add(name);
    seen.add(name);
    return name;
  });
  return { names, unnamed };
}
