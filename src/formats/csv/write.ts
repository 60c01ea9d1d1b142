import { quote } from '../../base/text.js';
import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import { cellText, valueText } from '../../columns/cell-text.js';
import { cellsByRow, hasSparse } from '../../columns/sparse.js';
import type { Warn } from '../../contracts/context.js';
import { joinLines } from '../lines.js';
import { DECIMAL_NUMBER } from '../values/number.js';

const FORMULA = /^(?:\s*[=+\-@]|[\t\r])/;
// Semicolons and tabs are quoted too, since a spreadsheet may split at them and find a formula behind.
const NEEDS_QUOTES = /[",;\t\r\n]|^\s|\s$|^$/;

function quoted(text: string, delimiter: string): string {
  return NEEDS_QUOTES.test(text) || text.includes(delimiter) ? `"${text.replaceAll('"', '""')}"` : text;
}

export interface CsvOptions {
  /** Leaves text that a spreadsheet would run as a formula as it is. By default it gets a `'` in front. */
  readonly rawText?: boolean;
}

/** RFC 4180 with LF line ends. Null is an empty field, and empty text is `""`. */
export function* encodeCsv(
  batch: ColumnBatch,
  { rawText }: CsvOptions,
  warn: Warn,
  { header = true, delimiter = ',', nullText = '' } = {},
): Generator<Uint8Array> {
  const { fields } = batch;
  let hasWarned = false;
  const textField = (text: string, column: number): string => {
    if (rawText || !FORMULA.test(text) || DECIMAL_NUMBER.test(text)) return quoted(text, delimiter);
    if (!hasWarned)
      warn(
        'formula',
        `A spreadsheet would run ${quote(text)}, in column ${quote(fields[column].name)}, as a formula, so such text gets a ' in front in CSV. To keep it as it is, use rawText (--raw-text).`,
      );
    hasWarned = true;
    return quoted(`'${text}`, delimiter);
  };
  if (header) yield Buffer.from(`${namesOf(fields).map(textField).join(delimiter)}\n`);
  const lineAt = (hasSparse(batch) ? sparseLines : denseLines)(batch, { delimiter, nullText, textField });
  // Readers would skip a row that is a blank line, so it is written as `""`.
  yield* joinLines(batch.length, (row) => lineAt(row) || '""');
}

interface LineSyntax {
  readonly delimiter: string;
  readonly nullText: string;
  textField(text: string, column: number): string;
}

function denseLines(batch: ColumnBatch, { delimiter, nullText, textField }: LineSyntax): (row: number) => string {
  const cells = batch.fields.map((field, i) => cellText(field, batch.columns[i]));
  const isText = batch.columns.map((column) => column.kind === 'text');
  return (row) => {
    let line = '';
    for (let i = 0; i < cells.length; i++) {
      const text = cells[i](row);
      line += (i === 0 ? '' : delimiter) + (text === null ? nullText : isText[i] ? textField(text, i) : text);
    }
    return line;
  };
}

/** For sparse batches, each run of nulls is written at once, as a slice of a line of nulls. */
function sparseLines(batch: ColumnBatch, { delimiter, nullText, textField }: LineSyntax): (row: number) => string {
  const { fields, columns, starts, fieldAt, entryAt } = cellsByRow(batch, [...batch.fields.keys()]);
  const texts = fields.map((field, i) => valueText(field, columns[i]));
  const nullField = delimiter + nullText;
  const nulls = nullField.repeat(fields.length);
  return (row) => {
    let line = '';
    let next = 0;
    for (let cell = starts[row]; cell < starts[row + 1]; cell++) {
      const i = fieldAt[cell];
      const text = texts[i](entryAt[cell]);
      line +=
        nulls.slice(0, (i - next) * nullField.length) +
        delimiter +
        (columns[i].kind === 'text' ? textField(text, i) : text);
      next = i + 1;
    }
    return (line + nulls.slice(next * nullField.length)).slice(delimiter.length);
  };
}
