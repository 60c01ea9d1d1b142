import { isLongDecimal } from '../../base/decimals.js';
import type { ColumnBatch, Field } from '../../columns/batch.js';
import { cellText, valueText } from '../../columns/cell-text.js';
import { type SparseCells, sparseCellsOf } from '../../columns/sparse.js';
import { joinLines } from '../lines.js';

function jsonOf(field: Field, text: string): string {
  if (field.logical?.kind === 'decimal' && !isLongDecimal(text)) return text;
  if (field.type === 'string') return JSON.stringify(text);
  // JSON has no NaN or infinity. As strings they stay valid, and read back as numbers.
  return field.type === 'timestamp' || (field.type === 'double' && /[NI]/.test(text)) ? `"${text}"` : text;
}

function cellJson(batch: ColumnBatch, index: number, otherwise: (row: number) => string): (row: number) => string {
  const field = batch.fields[index];
  const cell = cellText(field, batch.columns[index]);
  return (row) => {
    const text = cell(row);
    return text === null ? otherwise(row) : jsonOf(field, text);
  };
}

/** Gives a function that adds a row's sparse fields to the start of its object. */
function sparseMembers(
  { fields, columns, starts, fieldAt, entryAt }: SparseCells,
  asRead: boolean,
): (start: string, row: number) => string {
  const owners = new Map(asRead ? fields.map(({ name, words }) => [words, name]) : []);
  const names = fields.map(({ name }) => `${JSON.stringify(owners.get(name) ?? name)}:`);
  const texts = fields.map((field, i) => valueText(field, columns[i]));
  return (start, row) => {
    let line = start;
    for (let cell = starts[row]; cell < starts[row + 1]; cell++) {
      const i = fieldAt[cell];
      line += (line.length > 1 ? ',' : '') + names[i] + jsonOf(fields[i], texts[i](entryAt[cell]));
    }
    return line;
  };
}

/**
 * Gives a function that writes a row as a JSON object: times in ISO 8601, and 64-bit integers with all their digits. A
 * sparse field is left out where it is null. With `asRead`, words go back into the columns that they came from.
 */
export function jsonLine(batch: ColumnBatch, asRead = false): (row: number) => string {
  const { fields } = batch;
  const apart = new Set(asRead ? fields.map((field) => field.words) : []);
  const shown = fields.flatMap(({ name, sparse, role }, index) => (sparse || role || apart.has(name) ? [] : [index]));
  const names = shown.map((index, i) => `${i === 0 ? '' : ','}${JSON.stringify(fields[index].name)}:`);
  const cells = shown.map((index) => {
    const words = asRead ? fields.findIndex(({ name }) => name === fields[index].words) : -1;
    const typed = cellJson(batch, index, () => 'null');
    return words < 0 ? typed : cellJson(batch, words, typed);
  });
  const sparse = sparseCellsOf(batch);
  const addSparse = sparse && sparseMembers(sparse, asRead);
  return (row) => {
    let line = '{';
    for (let i = 0; i < cells.length; i++) line += names[i] + cells[i](row);
    return `${addSparse ? addSparse(line, row) : line}}`;
  };
}

export function encodeJsonLines(batch: ColumnBatch): Iterable<Uint8Array> {
  return joinLines(batch.length, jsonLine(batch));
}
