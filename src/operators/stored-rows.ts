import { MillraceError } from '../base/errors.js';
import { quote } from '../base/text.js';
import { type ColumnBatch, type Field, namesOf } from '../columns/batch.js';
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

export type HeldField = Pick<Field, 'name' | 'type' | 'nullable'>;

/**
 * What is known of the columns of all held rows, once rows with `fields` join those that had `held`. A job that its
 * held rows do not fit is refused now, while the change can still be undone, and not when they are released.
 */
export function heldFields(held: readonly HeldField[] | undefined, fields: readonly Field[]): HeldField[] {
  if (held) checkHeldFields(held, fields);
  const names = new Set(namesOf(fields));
  const dropped = (held ?? []).filter(({ name }) => !names.has(name)).map((field) => ({ ...field, nullable: true }));
  return [...fields, ...dropped].map(({ name, type, nullable }) => ({ name, type, nullable }));
}

function checkHeldFields(held: readonly HeldField[], fields: readonly Field[]): void {
  const byName = new Map(held.map((field) => [field.name, field]));
  const misfit = fields.find(({ name, type, nullable }) => {
    const stored = byName.get(name);
    return stored ? stored.type !== type || (stored.nullable && !nullable) : !nullable;
  });
  if (!misfit) return;
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The checkpoint holds rows that are still to be released, and that have no ${misfit.type} for column ${quote(misfit.name)}.\n` +
      'Undo the change to that column, or make a new column .nullable().',
  );
}
