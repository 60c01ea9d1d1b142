// Expressions over whole batches.

import { decimalText } from '../../base/decimals.js';
import { type Column, type ColumnBatch, columnNamed, type Field } from '../../columns/batch.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import { ColumnWriter } from '../../columns/row-writer.js';
import type { Operator } from '../../contracts/operator.js';
import { FunctionError } from '../../operators/failure.js';
import type { Expression } from '../expressions/expression.js';
import { SqlError } from '../syntax/tokens.js';

/** Turns an offset in the script into `name:line:column`. */
export type Locate = (at: number) => string;

export type OutputField = readonly [field: Field, expression: Expression];

function forEachRow(batch: ColumnBatch, locate: Locate, visit: (row: number) => void): void {
  let row = 0;
  try {
    for (; row < batch.length; row++) visit(row);
  } catch (error) {
    if (!(error instanceof SqlError)) throw error;
    const origin = batch.originOf?.(row);
    throw new FunctionError(
      'FUNCTION_FAILED',
      (textOf) => `${locate(error.at)}: ${error.message}${origin ? `, in the row at ${textOf(origin)}` : ''}.`,
    );
  }
}

function evaluateColumn([field, expression]: OutputField, batch: ColumnBatch, clock: number, locate: Locate): Column {
  const { type, at } = expression;
  const existing = expression.field === undefined ? undefined : columnNamed(batch, expression.field);
  if (existing && (field.nullable || !existing.valid)) return existing;
  const read = expression.bind(batch, clock);
  const writer = new ColumnWriter(field, batch.length);
  forEachRow(batch, locate, (row) => {
    const value = read(row);
    if (value === null && !field.nullable) throw new SqlError(at, `column ${field.name} is NOT NULL, and this is NULL`);
    const stored = type.kind === 'DECIMAL' && value !== null ? decimalText(value as bigint, type.scale) : value;
    writer[field.type](row, stored);
  });
  return writer.finish(batch.length);
}

/** Computes the output fields of a batch. A column that is only passed through is not copied. */
export function evaluate(
  outputs: readonly OutputField[],
  batch: ColumnBatch,
  clock: number,
  locate: Locate,
): ColumnBatch {
  const columns = outputs.map((output) => evaluateColumn(output, batch, clock, locate));
  return { ...batch, fields: outputs.map(([field]) => field), columns };
}

export function projectOperator(outputs: readonly OutputField[], locate: Locate): Operator {
  // All batches share one list of fields, since row readers and writers are compiled for each list.
  const fields = outputs.map(([field]) => field);
  return {
    kind: 'stateless',
    inputColumnOf: (column) => outputs.find(([{ name }]) => name === column)?.[1].field,
    run: (input, { times }) => ({ ...evaluate(outputs, input, times.clock, locate), fields }),
  };
}

export function filterOperator(condition: Expression, locate: Locate): Operator {
  return {
    kind: 'stateless',
    label: 'filter',
    run(input, { times }) {
      const read = condition.bind(input, times.clock);
      const kept = new Uint8Array(input.length);
      forEachRow(input, locate, (row) => {
        kept[row] = read(row) === true ? 1 : 0;
      });
      return takeRows(input, flaggedRows(kept));
    },
  };
}
