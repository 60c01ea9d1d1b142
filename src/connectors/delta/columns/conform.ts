import { printable, quote } from '../../../base/text.js';
import { type Column, type ColumnBatch, type Field, startOf } from '../../../columns/batch.js';
import { cellText } from '../../../columns/cell-text.js';
import { rowsWhere, takeRows } from '../../../columns/reshape.js';
import type { Warn } from '../../../contracts/context.js';
import { type DeltaField, deltaTypeName } from '../log/schema.js';
import type { Snapshot } from '../log/snapshot.js';
import { type Converted, convertColumn, isInCalendar, rowsFailing } from './convert.js';

export interface Conformed {
  /** The rows that fit, with the table's names and types. It has only columns that the job has, in the table's order. */
  readonly rows: ColumnBatch;
  /** The reason for each row that does not. */
  readonly refusals: ReadonlyMap<number, string>;
}

/** The rows of a batch that were not refused. */
export function withoutRefused(batch: ColumnBatch, refusals: Conformed['refusals']): ColumnBatch {
  if (refusals.size === 0) return batch;
  return takeRows(
    batch,
    rowsWhere(batch.length, (row) => !refusals.has(row)),
  );
}

/** The table must have a column for each field, in any case. */
export function conform(batch: ColumnBatch, table: Snapshot, warn: Warn): Conformed {
  const { location } = table;
  const partitions = new Set(table.metaData.partitionColumns.map((name) => name.toLowerCase()));
  const sources = new Map<string, number[]>();
  for (const [i, { name }] of batch.fields.entries())
    sources.set(name.toLowerCase(), [...(sources.get(name.toLowerCase()) ?? []), i]);
  const fields: Field[] = [];
  const columns: Column[] = [];
  const refusals = new Map<number, string>();
  const refuse = (rows: readonly number[], reason: (row: number) => string): void => {
    for (const row of rows) if (!refusals.has(row)) refusals.set(row, reason(row));
  };
  for (const target of table.fields) {
    const [index, ...twins] = sources.get(target.name.toLowerCase()) ?? [];
    if (index === undefined) continue;
    const [field, given] = [batch.fields[index], batch.columns[index]];
    const place = `the column ${quote(target.name)} of ${printable(location)}`;
    for (const twin of twins) {
      const { name } = batch.fields[twin];
      const reason =
        name === field.name
          ? `the row has a value for ${place}, which partitionBy fills`
          : `${quote(name)} differs only in case from ${place}, which Delta does not allow`;
      refuse(
        rowsFailing(batch.columns[twin], () => false),
        () => reason,
      );
    }
    const converted = convertColumn(field, given, target);
    const isPartition = partitions.has(target.name.toLowerCase());
    const { type, column, misfits } = isPartition ? asPartitionValues(converted, target, warn) : converted;
    const textOf = misfits.length > 0 ? cellText(field, given) : () => null;
    refuse(
      misfits,
      (row) => `${quote(textOf(row) ?? '')} does not fit ${place}, which is ${deltaTypeName(target.type)}`,
    );
    if (!target.nullable) refuse(nullRows(column), () => `${place} is NOT NULL, and the row has no value for it`);
    if (converted.hasLostNanos)
      warn('delta-nanos', `Times are cut to whole microseconds in ${place}, since Delta has no finer type.`);
    if (!type) continue;
    fields.push({
      name: target.name,
      nullable: true,
      ...type,
      ...(field.sparse && column === given && { sparse: true }),
    });
    columns.push(column);
  }
  return { rows: withoutRefused({ fields, columns, length: batch.length }, refusals), refusals };
}

function nullRows({ valid }: Column): number[] {
  return valid ? Array.from(rowsWhere(valid.length, (row) => valid[row] === 0)) : [];
}

/** The log has partition values as text, in which empty text is null and a year has four digits. */
function asPartitionValues(converted: Converted, { name }: DeltaField, warn: Warn): Converted {
  const { column, type, misfits } = converted;
  if (column.kind === 'f64' && type?.type === 'timestamp')
    return { ...converted, misfits: misfits.concat(rowsFailing(column, (row) => isInCalendar(column.values[row]))) };
  if (column.kind !== 'text') return converted;
  const { values, dictionary } = column;
  const empty = rowsFailing(column, (row) => dictionary.ends[values[row]] > startOf(dictionary, values[row]));
  if (empty.length === 0) return converted;
  warn('delta-empty', `Empty text in the partition column ${quote(name)} is written as null, as Delta defines it.`);
  const valid = column.valid ? Uint8Array.from(column.valid) : new Uint8Array(values.length).fill(1);
  for (const row of empty) valid[row] = 0;
  return { ...converted, column: { ...column, valid } };
}
