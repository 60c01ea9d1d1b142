import { printable } from '../base/text.js';
import type { ColumnBatch } from '../columns/batch.js';
import { cellText } from '../columns/cell-text.js';
import { joinLines } from './lines.js';

const WIDEST = 60;
const MEASURED_ROWS = 1000;

/** Writes aligned columns, for a person to read. A long value is `cut`, or else pushes its row out of line. */
export function encodeTextTable(batch: ColumnBatch, cut: boolean): Iterable<Uint8Array> {
  const shown = (text: string | null): string =>
    printable(
      cut && text !== null && text.length > WIDEST ? `${text.slice(0, WIDEST - 1).toWellFormed()}…` : (text ?? 'null'),
    );
  const columns = batch.fields.map((field, i) => {
    const cell = cellText(field, batch.columns[i]);
    const name = printable(field.name);
    let width = name.length;
    for (let row = 0; row < Math.min(batch.length, MEASURED_ROWS); row++)
      width = Math.max(width, Math.min(WIDEST, shown(cell(row)).length));
    const isNumber = ['int', 'bigint', 'double'].includes(field.type) || field.logical?.kind === 'decimal';
    return { name, cell, width, pad: (text: string) => (isNumber ? text.padStart(width) : text.padEnd(width)) };
  });
  return joinLines(batch.length + 2, (line) =>
    columns
      .map(({ name, cell, width, pad }) =>
        pad(line === 0 ? name : line === 1 ? '-'.repeat(width) : shown(cell(line - 2))),
      )
      .join('  ')
      .trimEnd(),
  );
}
