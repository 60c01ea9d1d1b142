import { quote } from '../../base/text.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { DateEvidence } from '../decoding/chunk.js';
import type { FieldCells } from '../decoding/field-cells.js';
import type { InputColumn } from '../decoding/input-column.js';
import { MONTH_NAMES } from './calendar.js';
import type { TimeReader } from './time-reader.js';

/**
 * Rejects the ambiguous dates, except those that more input may resolve. Returns the chunk's evidence on the order of
 * day and month, if that is in question. `faults` counts the cells that gave no time.
 */
export function rejectAmbiguousDates(
  table: CellTable,
  cells: FieldCells,
  column: InputColumn,
  { evidence, ambiguous, contradicted }: TimeReader,
  faults: number,
): DateEvidence | undefined {
  const reject = (record: number, stopsStart: boolean): void => {
    if (table.isOverLimit) return;
    const { ambiguity, remedy } = describeAmbiguity(table.textOf(cells, record), column);
    const message = `${ambiguity}\n${remedy}.`;
    table.reject(record, `${ambiguity} ${remedy}`, stopsStart ? { code: 'AMBIGUOUS_DATE', message } : undefined);
  };
  for (const record of contradicted) reject(record, true);
  // A few ambiguous dates among times of another spelling are bad rows. Many put the column's order in question.
  const decisive = evidence.dayFirst + evidence.monthFirst;
  const inQuestion = ambiguous.size + decisive >= (table.count - faults + ambiguous.size) / 2;
  // More dates can show the order of day and month, but never which number is a two-digit year.
  const hasAmbiguous = inQuestion && [...ambiguous.values()].includes(false);
  for (const [record, hasShortYear] of ambiguous) {
    if (!inQuestion) reject(record, false);
    else if (hasShortYear) reject(record, !hasAmbiguous && decisive === 0);
    else if (column.rejectsDoubts) reject(record, true);
  }
  return hasAmbiguous || (inQuestion && decisive > 0) ? { ...evidence, hasAmbiguous } : undefined;
}

/** Says how a date could be read, and gives a pattern for each reading. */
function describeAmbiguity(text: string, column: InputColumn): { ambiguity: string; remedy: string } {
  const [, first, separator, other, year, rest] = /(\d+)([-/.])(\d+).(\d+)(.*)/.exec(text) ?? [];
  const hour = /[ap]\.?m/i.test(rest) ? 'h' : 'HH';
  const tokens = [hour, 'mm', 'ss'];
  const clock = rest
    .replace(/T/, "'T'")
    .replace(/(?:Z|[+-]\d\d:\d\d)$/, 'XXX')
    .replace(/[ap]m/i, 'a')
    .replace(/\d+/g, (digits) => tokens.shift() ?? 'S'.repeat(digits.length));
  const years = 'y'.repeat(year.length);
  const orders = [['dd', 'MM', years], ['MM', 'dd', years], ...(year.length === 2 ? [[years, 'MM', 'dd']] : [])];
  const patterns = orders
    .map((order) => order.join(separator) + clock)
    .map((pattern) => (pattern.includes("'") ? `"${pattern}"` : `'${pattern}'`));
  const choices =
    year.length === 2
      ? 'has its day, month and year in an order that two digits each do not show'
      : `could be ${Number(first)} ${MONTH_NAMES[Number(other) - 1]} or ${Number(other)} ${MONTH_NAMES[Number(first) - 1]}`;
  const option = column.inferred ? '--time-format' : 't.timestamp({ format }) or --time-format:';
  const action = column.type === 'timestamp' ? 'Say which' : 'Read it as a timestamp, and say which';
  const ambiguity = `${quote(text)} in column ${quote(column.name)} ${choices}.`;
  return { ambiguity, remedy: `${action} with ${option} ${patterns.join(' or ')}` };
}
