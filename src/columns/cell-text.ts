import { numberText } from '../base/json.js';
import { exactIsoText, isoText } from '../base/time.js';
import { type Column, type ColumnBatch, columnNamed, type Field } from './batch.js';
import { timestampText } from './logical-types.js';
import { TextReader } from './row-reader.js';
import { entryFinder, type NonNulls, nonNullsOf } from './sparse.js';

type CellText = (row: number) => string | null;

/** Reads a column's values as exact text: a time in ISO 8601, and JSON as it was written. */
export function cellText(field: Field, column: Column): CellText {
  if (field.sparse) return sparseText(field, nonNullsOf(column));
  const text = valueText(field, column);
  const { valid } = column;
  return valid ? (row) => (valid[row] ? text(row) : null) : text;
}

/** Like `cellText`, but prefers a row's text in `Field.words`. A column that the batch lacks reads as null. */
export function cellTextByName(batch: ColumnBatch, name: string | undefined): CellText {
  const field = batch.fields.find((candidate) => candidate.name === name);
  if (!field) return () => null;
  const value = cellText(field, columnNamed(batch, field.name));
  const words = cellTextByName(batch, field.words);
  return (row) => words(row) ?? value(row);
}

function sparseText(field: Field, { rows, column }: NonNulls): CellText {
  const text = valueText(field, column);
  const entryOf = entryFinder(rows);
  return (row) => {
    const entry = entryOf(row);
    return entry < 0 ? null : text(entry);
  };
}

/** Like `cellText`, for rows that are not null. */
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
