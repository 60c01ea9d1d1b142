// Reads a spool file's tuples back: those that the server refused, or all of them for a table that has been altered.

import type { ColumnBatch, Field } from '../../columns/batch.js';
import { ColumnWriter } from '../../columns/row-writer.js';
import type { Reject } from '../../contracts/context.js';
import { hasDigits } from '../exact-values.js';
import type { ColumnType } from './catalog.js';
import type { ColumnBinding } from './column-bindings.js';
import type { Refusal } from './progress.js';
import type { StagedBatch, StagedColumn } from './receipt.js';
import { decodeTuples, encodeTuples, type TupleLayout } from './tuples.js';
import { type Converter, converterFor } from './values.js';

type Tuple = ReturnType<typeof decodeTuples>[number];

function valuesIn({ columns, deleteWhen }: StagedBatch): StagedColumn[] {
  return deleteWhen === undefined ? [...columns] : [...columns, { name: deleteWhen, type: 'boolean', wire: 'bool' }];
}

/** Yields each block's tuples, with the number of the first. */
async function* readTuples(blocks: AsyncIterable<Buffer>, staged: StagedBatch): AsyncGenerator<[Tuple[], number]> {
  const wires = valuesIn(staged).map(({ wire }) => wire);
  let first = 1;
  for await (const block of blocks) {
    const tuples = decodeTuples(block, wires);
    yield [tuples, first];
    first += tuples.length;
  }
}

function jsonOf({ wire }: StagedColumn, text: string | null): string {
  return text !== null && /^(?:bool|int|float)/.test(wire) && hasDigits(text) ? text : JSON.stringify(text);
}

/** The refused rows, as they were sent. `table` is SQL. */
export async function refusedRows(
  blocks: AsyncIterable<Buffer>,
  staged: StagedBatch,
  table: string,
  refusals: readonly Refusal[],
): Promise<Reject[]> {
  const columns = valuesIn(staged);
  const reasons = new Map(refusals);
  const rejects: Reject[] = [];
  for await (const [tuples, first] of readTuples(blocks, staged))
    for (const [i, read] of tuples.entries()) {
      const reason = reasons.get(first + i);
      if (reason === undefined) continue;
      const members = read().map((text, j) => `${JSON.stringify(columns[j].name)}:${jsonOf(columns[j], text)}`);
      rejects.push({ kind: 'refused', reason: `${table} refused it: ${reason}`, values: `{${members.join()}}` });
    }
  return rejects;
}

/** The fields as which the tuples' values are read back. */
export function textFieldsOf({ columns }: StagedBatch): Field[] {
  return columns.map(({ name }) => ({ name, type: 'string', nullable: true }));
}

const INT8: ColumnType = { name: 'int8', bare: 'bigint', modified: 'bigint', modifier: -1, labels: null };
/** No column can have these names. */
const NUMBER: Field = { name: '\0number', type: 'int', nullable: false };
const FLAG: Field = { name: '\0flag', type: 'boolean', nullable: false };

const NUMBER_BINDING: ColumnBinding = {
  field: NUMBER,
  column: {
    name: 'n',
    declared: 'bigint',
    type: INT8,
    collation: null,
    isNotNull: true,
    hasDefault: true,
    computed: null,
  },
  convert: converterFor(NUMBER, INT8, 'UTC') as Converter,
  isKey: true,
  takesNull: false,
  takesWords: false,
};

/**
 * Converts the tuples for columns whose types have changed since they were staged. Each new tuple starts with the number
 * of the old. Those that no longer fit are added to `refusals`.
 */
export async function* convertTuples(
  blocks: AsyncIterable<Buffer>,
  staged: StagedBatch,
  { table, bindings }: Pick<TupleLayout, 'table' | 'bindings'>,
  refusals: Refusal[],
): AsyncGenerator<Buffer> {
  const fields = [NUMBER, FLAG, ...textFieldsOf(staged)];
  const deleteWhen = staged.deleteWhen && FLAG.name;
  const layout = { table, bindings: [NUMBER_BINDING, ...bindings], surplus: [], deleteWhen };
  for await (const [tuples, first] of readTuples(blocks, staged)) {
    const writers = fields.map((field) => new ColumnWriter(field, tuples.length));
    const [numbers, flags, ...texts] = writers;
    for (const [row, read] of tuples.entries()) {
      const values = read();
      numbers.int(row, first + row);
      flags.boolean(row, values[texts.length] === 'true');
      for (const [i, writer] of texts.entries()) writer.string(row, values[i]);
    }
    const rows: ColumnBatch = {
      fields,
      length: tuples.length,
      columns: writers.map((writer) => writer.finish(tuples.length)),
    };
    yield* encodeTuples(rows, layout, (row, reason) => refusals.push([first + row, reason]));
  }
}
