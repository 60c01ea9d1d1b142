import { numberText } from '../base/json.js';
import { isoText } from '../base/time.js';
import type { Column, Field } from './batch.js';
import { TextReader } from './row-reader.js';

export type CellText = (row: number) => string | null;

/** Each value as exact text: a time in ISO 8601, JSON as it was written. */
export function cellText(field: Field, column: Column): CellText {
  const text = valueText(field, column);
  const { valid } = column;
  return valid ? (row) => (valid[row] ? text(row) : null) : text;
}

function valueText(field: Field, column: Column): (row: number) => string {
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
      const format = field.type === 'timestamp' ? isoText : numberText;
      return (row) => format(column.values[row]);
    }
  }
}
