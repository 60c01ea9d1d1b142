import { SEMICOLON, SPACE } from '../constants.js';
import { findHeader, HEADER_SEARCH, usualWidth } from './header.js';
import { isData, kindOf, type SampleRecord, sampleRecords } from './sample.js';

// In order of preference: a comma is the likeliest to stand inside a value.
const DELIMITERS = [...Buffer.from('\t;|,')];
// The score of a header that has one of the wanted names.
const NAMED = 4;

/** The delimiter of a table. `wanted` has folded names that its header may hold, and `columns` stands for a header. */
export function chooseDelimiter(
  data: Buffer,
  newline: number,
  wanted: ReadonlySet<string>,
  columns: readonly string[] | undefined,
): number {
  const sample = (delimiter: number): SampleRecord[] =>
    sampleRecords(data, 0, { delimiter, newline }, HEADER_SEARCH + 20);
  const score = (delimiter: number): number => scoreOf(sample(delimiter), wanted, columns);
  let best = { delimiter: SEMICOLON, score: score(SEMICOLON) };
  for (const delimiter of DELIMITERS.filter((byte) => data.includes(byte))) {
    const candidateScore = delimiter === SEMICOLON ? best.score : score(delimiter);
    if (
      candidateScore > best.score ||
      (candidateScore === best.score && candidateScore > 1 && delimiter === DELIMITERS[0])
    )
      best = { delimiter, score: candidateScore };
  }
  // Without names to go by, spaces may as well part words as columns.
  if (best.score >= NAMED || (wanted.size === 0 && !columns) || !data.includes(SPACE)) return best.delimiter;
  const records = sample(SPACE);
  const spaced = scoreOf(records, wanted, columns);
  const cells = records.slice(-20).flatMap(({ fields }) => fields);
  // Another delimiter may stand in a number or in JSON. Anywhere else, it parts the columns.
  const isLeftOver = (cell: string): boolean =>
    cell.includes(String.fromCharCode(best.delimiter)) && cell[0] !== '{' && kindOf(cell) !== 'number';
  if (spaced <= best.score || (best.score >= 1 && cells.some(isLeftOver))) return best.delimiter;
  const fits = spaced >= NAMED || columns?.length === usualWidth(records);
  // A table of numbers is split even if it does not fit, so that the error names its columns.
  const isNumeric = best.score < 1 && cells.filter((cell) => isData(kindOf(cell))).length * 2 > cells.length;
  return fits || isNumeric ? SPACE : best.delimiter;
}

/** Names count most, then a header as wide as the rows, and then the share of rows that have the usual width. */
function scoreOf(
  records: readonly SampleRecord[],
  wanted: ReadonlySet<string>,
  columns: readonly string[] | undefined,
): number {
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
