import type { ColumnBatch, Field } from '../columns/batch.js';
import { RowReader } from '../columns/row-reader.js';
import { RowWriter } from '../columns/row-writer.js';

// An operator that keeps rows or values of its own sees JSON as its text, which parsing could round.
const asText = new WeakMap<readonly Field[], readonly Field[]>();

function textFields(fields: readonly Field[]): readonly Field[] {
  const known =
    asText.get(fields) ?? fields.map((field): Field => (field.type === 'json' ? { ...field, type: 'string' } : field));
  asText.set(fields, known);
  return known;
}

export function exactReader(batch: ColumnBatch): RowReader {
  return new RowReader({ ...batch, fields: textFields(batch.fields) });
}

/** Takes rows as `exactReader` gives them. */
export class ExactWriter {
  readonly rows: RowWriter;
  private readonly fields: readonly Field[];

  constructor(fields: readonly Field[]) {
    this.fields = fields;
    this.rows = new RowWriter(textFields(fields));
  }

  finish(): ColumnBatch {
    return { ...this.rows.finish(), fields: this.fields };
  }
}
