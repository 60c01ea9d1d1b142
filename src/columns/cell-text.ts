import { numberText } from '../base/json.js';
import { exactIsoText, isoText } from '../base/time.js';
import { type Column, type ColumnBatch, columnNamed, type Field } from './batch.js';
import { timestampText } from './logical-types.js';
import { TextReader } from './row-reader.js';
import { entryFinder, type NonNulls, nonNullsOf } from './sparse.js';

export type CellText = (row: number) => string | null;

/** Each value as exact text: a time in ISO 8601, JSON as it was written. */
export function cellText(field: Field, column: Column): CellText {
  if (field.sparse) return sparseText(field, nonNullsOf(column));
  const text = valueText(field, column);
  const { valid } = column;
  return valid ? (row) => (valid[row] ? text(row) : null) : text;
}

/** The same by a column's name, with a row's word where it has one. A column that the batch lacks is null. */
export function cellTextByName(batch: ColumnBatch, name: string | undefined): CellText {
  const field = batch.fields.find((each) => each.name === name);
  if (!field) return () => null;
  const own = cellText(field, columnNamed(batch, field.name));
  const words = cellTextByName(batch, field.words);
  return (row) => words(row) ?? own(row);
}

function sparseText(field: Field, { rows, column }: NonNulls): CellText {
  const text = valueText(field, column);
  const entryOf = entryFinder(rows);
  return (row) => {
    const entry = entryOf(row);
    return entry < 0 ? null : text(entry);
  };
}

/** For a column with no nulls. */
export function valueText(field: Field, column: Column): (row: number) => string {
  switch (column.kind) {
    case 'text': {
      const reader = new TextReader(column.dictionary, column.values.length);
      return (row) => reader.read(column.values[row]);
    }
    case 'bool':
      return (row) => (column.values[row] ? 'true' : 'false');
    case 'i64':
      return (row) => String(column.values[row]);
    case 'f64': {
      const { logical } = field;
      if (logical?.kind === 'timestamp')
        return (row) => timestampText(column.values[row], column.nanos?.[row] ?? 0, logical);
      const { nanos } = column;
      if (nanos) return (row) => exactIsoText(column.values[row], nanos[row]);
      const format = field.type === 'timestamp' ? isoText : numberText;
      return (row) => format(column.values[row]);
    }
  }
}
