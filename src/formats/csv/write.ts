import { type ColumnBatch, namesOf } from '../../columns/batch.js';
import { cellText } from '../../columns/cell-text.js';
import { joinLines } from '../lines.js';

const FORMULA = /^(?:\s*[=+\-@]|[\t\r])/;
const NUMBER = /^[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?$/i;
// Semicolons and tabs too, since a spreadsheet may split at them and find a formula behind.
const NEEDS_QUOTES = /[",;\t\r\n]|^\s|\s$|^$/;

function textField(text: string, rawText: boolean): string {
  const safe = rawText || !FORMULA.test(text) || NUMBER.test(text) ? text : `'${text}`;
  return NEEDS_QUOTES.test(safe) ? `"${safe.replaceAll('"', '""')}"` : safe;
}

export interface CsvOptions {
  /** Leaves text that a spreadsheet would run as a formula as it is. By default it gets a `'` in front. */
  readonly rawText?: boolean;
}

/** RFC 4180 with LF line ends. Null is an empty field, and empty text is `""`. */
export function* encodeCsv(batch: ColumnBatch, { rawText = false }: CsvOptions, header = true): Generator<Uint8Array> {
  const { fields } = batch;
  if (header)
    yield Buffer.from(
      `${namesOf(fields)
        .map((name) => textField(name, rawText))
        .join()}\n`,
    );
  const cells = fields.map((field, i) => cellText(field, batch.columns[i]));
  const isText = batch.columns.map((column) => column.kind === 'text');
  yield* joinLines(batch.length, (row) => {
    let line = '';
    for (let i = 0; i < cells.length; i++) {
      const text = cells[i](row);
      line += (i === 0 ? '' : ',') + (text === null ? '' : isText[i] ? textField(text, rawText) : text);
    }
    // Readers skip a blank line.
    return line || '""';
  });
}
