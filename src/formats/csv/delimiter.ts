import { SEMICOLON, SPACE } from '../constants.js';
import { findHeader, HEADER_SEARCH, usualWidth } from './header.js';
import { isData, kindOf, type Sample, sampleRecords } from './sample.js';

// The order is that of preference: a comma is the likeliest to stand inside a value.
const DELIMITERS = [...Buffer.from('\t;|,')];
// The score for each wanted name that a header has.
const NAMED = 4;

/** Guesses a table's delimiter. `wanted` has case-folded names to look for, and `columns` replaces the header. */
export function chooseDelimiter(
  data: Buffer,
  newline: number,
  wanted: ReadonlySet<string>,
  columns: readonly string[] | undefined,
): number {
  const sample = (delimiter: number): Sample => sampleRecords(data, 0, { delimiter, newline }, HEADER_SEARCH + 20);
  const score = (delimiter: number): number => scoreOf(sample(delimiter), wanted, columns);
  let best = { delimiter: SEMICOLON, score: score(SEMICOLON) };
  for (const delimiter of DELIMITERS.filter((byte) => data.includes(byte))) {
    const points = delimiter === SEMICOLON ? best.score : score(delimiter);
    const winsTie = points === best.score && points > 1 && delimiter === DELIMITERS[0];
    if (points > best.score || winsTie) best = { delimiter, score: points };
  }
  // Without names to look for, spaces may as well separate words as columns.
  if (best.score >= NAMED || (wanted.size === 0 && !columns) || !data.includes(SPACE)) return best.delimiter;
  const records = sample(SPACE);
  const spaced = scoreOf(records, wanted, columns);
  const cells = records.slice(-20).flatMap(({ fields }) => fields);
  // The best other delimiter may stand in a number or in JSON. Anywhere else, it separates the columns.
  const isLeftOver = (cell: string): boolean =>
    cell.includes(String.fromCharCode(best.delimiter)) && cell[0] !== '{' && kindOf(cell) !== 'number';
  if (spaced <= best.score || (best.score >= 1 && cells.some(isLeftOver))) return best.delimiter;
  const fits = spaced >= NAMED || columns?.length === usualWidth(records);
  // A table of numbers is split even if its width is wrong, so that the error names its columns.
  const isNumeric = best.score < 1 && cells.filter((cell) => isData(kindOf(cell))).length * 2 > cells.length;
  return fits || isNumeric ? SPACE : best.delimiter;
}

/** Wanted names count most, then a header as wide as the rows, and then the share of rows of the usual width. */
function scoreOf(records: Sample, wanted: ReadonlySet<string>, columns: readonly string[] | undefined): number {
  if (records.length === 0) return 0;
  const { index, matches } = columns ? { index: 0, matches: 0 } : findHeader(records, wanted);
  const width = columns?.length ?? records[index].fields.length;
  const usual = usualWidth(records);
  const steady =
    records.slice(index).filter((record) => record.fields.length === usual).length / (records.length - index);
  // One name over numbers with decimal commas is one column.
  if (width < 2 || (usual < 2 && matches === 0)) return matches;
  return matches * NAMED + steady + Number(width === usual);
}
