// Expressions over whole batches.

import { decimalText } from '../../base/decimals.js';
import { type Column, type ColumnBatch, columnNamed, type Field } from '../../columns/batch.js';
import { flaggedRows, takeRows } from '../../columns/reshape.js';
import { ColumnWriter } from '../../columns/row-writer.js';
import type { Operator } from '../../contracts/operator.js';
import { FunctionError } from '../../operators/failure.js';
import type { Expression } from '../expressions/expression.js';
import { SqlError } from '../syntax/tokens.js';

/** Names a place in the script. */
export type Locate = (at: number) => string;

export type OutputField = readonly [field: Field, expression: Expression];

function eachRow(batch: ColumnBatch, locate: Locate, visit: (row: number) => void): void {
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

function columnOf([field, expression]: OutputField, batch: ColumnBatch, clock: number, locate: Locate): Column {
  const { type, at } = expression;
  const own = expression.field === undefined ? undefined : columnNamed(batch, expression.field);
  if (own && (field.nullable || !own.valid)) return own;
  const read = expression.bind(batch, clock);
  const writer = new ColumnWriter(field, batch.length);
  eachRow(batch, locate, (row) => {
    const value = read(row);
    if (value === null && !field.nullable) throw new SqlError(at, `column ${field.name} is NOT NULL, and this is NULL`);
    writer[field.type](
      row,
      type.kind === 'DECIMAL' && value !== null ? decimalText(value as bigint, type.scale) : value,
    );
  });
  return writer.finish(batch.length);
}

/** A column that is only handed on is not copied. */
export function evaluate(
  outputs: readonly OutputField[],
  batch: ColumnBatch,
  clock: number,
  locate: Locate,
): ColumnBatch {
  return {
    ...batch,
    fields: outputs.map(([field]) => field),
    columns: outputs.map((output) => columnOf(output, batch, clock, locate)),
  };
}

export function projectOperator(outputs: readonly OutputField[], locate: Locate): Operator {
  // One list for all batches, since code is compiled for each.
  const fields = outputs.map(([field]) => field);
  return {
    kind: 'stateless',
    run: (input, { times }) => ({ ...evaluate(outputs, input, times.clock, locate), fields }),
  };
}

export function filterOperator(condition: Expression, locate: Locate): Operator {
  return {
    kind: 'stateless',
    run(input, { times }) {
      const read = condition.bind(input, times.clock);
      const kept = new Uint8Array(input.length);
      eachRow(input, locate, (row) => {
        kept[row] = read(row) === true ? 1 : 0;
      });
      return takeRows(input, flaggedRows(kept));
    },
  };
}
