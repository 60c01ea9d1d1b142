import { decimalText } from '../../base/decimals.js';
import type { ColumnBatch, Field } from '../../columns/batch.js';
import { cellTextByName } from '../../columns/cell-text.js';
import { rowsWhere } from '../../columns/reshape.js';
import type { SinkProvider } from '../../contracts/sink.js';
import { type Expression, fieldExpression, strict } from '../expressions/expression.js';
import { evaluate, type OutputField } from '../plan/evaluate.js';
import type { TableScan } from '../plan/job-context.js';
import { fieldFor, type Settings } from '../plan/relation.js';
import type { Name } from '../syntax/tree.js';
import { shortFloat, textCast } from '../values/casts.js';
import { DOUBLE, isTime, STRING, type TypedColumn } from '../values/types.js';

/** Describes the batches that a table's sink will be given. */
export interface SinkRequest {
  readonly columns: readonly TypedColumn[];
  /** For a changelog: the name of one more column of the batch, which holds each row's RowKind. */
  readonly rowKind: string | undefined;
  /** Whether the rows are those of VALUES, which need no checkpoint. */
  readonly isConstant: boolean;
  readonly settings: Settings;
}

export interface Connector {
  readonly name: string;
  readonly takesUpdates?: boolean;
  /** Whether each record that is read replaces or deletes the row of its primary key. */
  readonly givesUpserts?: boolean;
  /** Whether an empty field is empty text, and not null. */
  readonly keepsEmpty?: boolean;
  /** Overrides the script's idle timeout. 0 means never. */
  readonly idleAfter?: number;
  /** The field that holds a metadata column, if the connector has it. */
  metadata?(key: Name): string | undefined;
  /**
   * For a table of upserts, `tombstones` names the one of `specs` that is true in a record without a value. The result
   * has `specs` if the source needs others.
   */
  read?(
    specs: TableScan['specs'],
    settings: Settings,
    tombstones?: string,
  ): Pick<TableScan, 'source' | 'trigger'> & Partial<Pick<TableScan, 'specs'>>;
  write(request: SinkRequest): { readonly sink: SinkProvider; readonly checkpoint?: string };
}

/** How values are written. `shown` is for people, and has times in the session's zone and with their declared digits. `exact` is `binary` with every decimal as text. */
interface Style {
  readonly format: 'csv' | 'json' | 'binary' | 'exact';
  readonly times?: 'shown' | 'SQL' | 'ISO-8601';
}

function timeFormat({ type }: Expression, { times }: Style, { zone }: Settings): (time: never) => string {
  if (times === 'shown' || type.kind === 'DATE') return textCast(type, zone);
  const text = textCast({ kind: 'TIMESTAMP', precision: 6 }, undefined);
  const zoneSuffix = type.kind === 'TIMESTAMP_LTZ' ? 'Z' : '';
  return (time) =>
    text(time)
      .replace(/\.?0{0,6}$/, '')
      .replace(' ', times === 'ISO-8601' ? 'T' : ' ') + zoneSuffix;
}

function outputOf({ name, type }: TypedColumn, style: Style, settings: Settings): OutputField {
  const column = fieldExpression(name, type, 0);
  const as = (expression: Expression, field: Partial<Field> = {}): OutputField => [
    { ...fieldFor(name, expression), ...field },
    expression,
  ];
  if (isTime(type) && style.format !== 'binary' && style.format !== 'exact')
    return as(strict(STRING, 0, [column], timeFormat(column, style, settings)));
  if (type.kind === 'FLOAT' || type.kind === 'DOUBLE') {
    if (style.format === 'csv') return as(strict(STRING, 0, [column], textCast(type, undefined)));
    return as(type.kind === 'FLOAT' ? strict(DOUBLE, 0, [column], shortFloat) : column);
  }
  if (type.kind !== 'DECIMAL') return as(column);
  // A double holds fifteen digits exactly.
  if (style.format === 'binary' && type.precision <= 15)
    return as(strict(DOUBLE, 0, [column], (digits: bigint) => Number(decimalText(digits, type.scale))));
  return as(column, style.format === 'json' ? { type: 'json' } : {});
}

/** Gives a function that converts a batch's values to the style. */
export function styler(
  columns: readonly TypedColumn[],
  style: Style,
  settings: Settings,
): (batch: ColumnBatch) => ColumnBatch {
  const outputs = columns.map((column) => outputOf(column, style, settings));
  return (batch) => evaluate(outputs, batch, 0, settings.locate);
}

/** Reads each row's RowKind, which is +I, -U, +U or -D as in Flink. Outside a changelog, every row is an insert. */
export function rowKindsOf(batch: ColumnBatch, { rowKind }: SinkRequest): (row: number) => string | null {
  return rowKind === undefined ? () => '+I' : cellTextByName(batch, rowKind);
}

/** For a sink that upserts: all rows but each -U that is followed by the +U of the same key. */
export function unreplacedRows(
  batch: ColumnBatch,
  request: SinkRequest,
  keyAt: (row: number) => string | null,
): Uint32Array {
  const kindAt = rowKindsOf(batch, request);
  const isReplaced = (row: number): boolean =>
    kindAt(row) === '-U' && row + 1 < batch.length && kindAt(row + 1) === '+U' && keyAt(row) === keyAt(row + 1);
  return rowsWhere(batch.length, (row) => !isReplaced(row));
}
