import { quote } from '../base/text.js';
import { type ColumnBatch, columnNamed, emptyBatch, type Field, namesOf } from '../columns/batch.js';
import { flaggedRows, rowsWhere, takeRows } from '../columns/reshape.js';
import { type AnyRow, RowReader, toRows } from '../columns/row-reader.js';
import { RowWriter, wrongResult } from '../columns/row-writer.js';
import type { Operator, OperatorContext } from '../contracts/operator.js';
import { jsonLine } from '../formats/json/write.js';
import { functionFailed } from './failure.js';

type RowFunction = (row: AnyRow) => unknown;

function eachRow(
  step: string,
  input: ColumnBatch,
  context: OperatorContext,
  visit: (row: AnyRow, index: number) => void,
): void {
  const reader = new RowReader(input);
  let index = 0;
  try {
    for (; index < input.length; index++) visit(reader.row(index), index);
  } catch (error) {
    throw functionFailed(error, { step, batchId: context.batchId, place: input.placeOf?.(index) });
  }
}

export function filter(keep: RowFunction): Operator {
  return {
    run(input, context) {
      const kept = new Uint8Array(input.length);
      eachRow('filter', input, context, (row, index) => {
        const result = keep(row);
        if (result instanceof Promise) throw wrongResult(result, 'true or false');
        kept[index] = result ? 1 : 0;
      });
      return takeRows(input, flaggedRows(kept));
    },
  };
}

export function map(step: string, fields: readonly Field[], transform: RowFunction): Operator {
  return {
    run(input, context) {
      const out = new RowWriter(fields);
      eachRow(step, input, context, (row) => out.add(transform(row)));
      return { ...out.finish(), placeOf: input.placeOf };
    },
  };
}

export function flatMap(fields: readonly Field[], transform: RowFunction): Operator {
  return {
    run(input, context) {
      const out = new RowWriter(fields);
      const origins: number[] = [];
      eachRow('flatMap', input, context, (row, index) => {
        out.addAll(transform(row));
        while (origins.length < out.length) origins.push(index);
      });
      const { placeOf } = input;
      return { ...out.finish(), placeOf: placeOf && ((row) => placeOf(origins[row])) };
    },
  };
}

/** `fields` are those of the result: the input's, with the `added` ones after them or in their place. */
export function withColumns(fields: readonly Field[], added: readonly Field[], compute: RowFunction): Operator {
  const adder = map('withColumns', added, compute);
  const addedNames = namesOf(added);
  return {
    async run(input, context) {
      const extra = await adder.run(input, context);
      return {
        ...input,
        fields,
        columns: fields.map(({ name }) => columnNamed(addedNames.includes(name) ? extra : input, name)),
      };
    },
  };
}

export function select(fields: readonly Field[]): Operator {
  return { run: (input) => ({ ...input, fields, columns: fields.map(({ name }) => columnNamed(input, name)) }) };
}

export function mapBatch(fields: readonly Field[], transform: (rows: AnyRow[]) => unknown): Operator {
  return {
    async run(input, { batchId }) {
      if (input.length === 0) return emptyBatch(fields);
      try {
        const out = new RowWriter(fields);
        out.addAll(await transform(toRows(input)));
        return out.finish();
      } catch (error) {
        throw functionFailed(error, { step: 'mapBatch', batchId, place: input.placeOf?.(0) });
      }
    },
  };
}

/** Rejects the rows that have no event time, since nothing says where they belong. */
export function requireTime(column: string): Operator {
  return {
    run(input, context) {
      const { valid } = columnNamed(input, column);
      if (!valid) return input;
      const lineOf = jsonLine(input);
      for (const row of rowsWhere(input.length, (each) => !valid[each])) {
        context.reject({
          kind: 'unreadable',
          reason: `its event time, column ${quote(column)}, is null`,
          place: input.placeOf?.(row),
          values: lineOf(row),
        });
      }
      return takeRows(input, flaggedRows(valid));
    },
  };
}
