// The hidden column in which the command line carries a whole Kafka record from topic to topic.
import { freeName } from '../../base/names.js';
import { type Field, RECORD_FIELD } from '../../columns/batch.js';
import type { InputColumn } from '../decoding/input-column.js';

/** The member that the source adds to a value's JSON. The control character avoids a clash with real members. */
export const RECORD_MEMBER = '\x01record';

export function recordColumn(takenNames: readonly string[]): InputColumn {
  return { ...RECORD_FIELD, name: freeName(RECORD_FIELD.name, new Set(takenNames)), from: [RECORD_MEMBER] };
}

/** Checkpoint format 1 stored no role, so the record column is recognised by its name. */
export function withRecordRole(
  fields: readonly Field[],
  columns: readonly InputColumn[],
): [readonly Field[], readonly InputColumn[]] {
  if (fields.some(({ role }) => role === 'record')) return [fields, columns];
  const isRecord = ({ name }: Field): boolean => name === RECORD_FIELD.name;
  return [
    fields.map((field) => (isRecord(field) ? RECORD_FIELD : field)),
    columns.map((column) => (isRecord(column) ? recordColumn([]) : column)),
  ];
}
