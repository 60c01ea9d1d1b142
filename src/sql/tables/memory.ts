// Rows that the script itself holds: those of VALUES, and of tables without WITH.
import { checksum } from '../../base/hash.js';
import { type ColumnBatch, emptyBatch, type Field } from '../../columns/batch.js';
import { concatBatches } from '../../columns/reshape.js';
import type { ColumnSpec } from '../../columns/schema.js';
import type { Source, SourceBatch } from '../../contracts/source.js';
import { realEnvironment } from '../../engine/process.js';
import { encodeJsonLines } from '../../formats/json/write.js';
import { Chain } from '../../stream/chain.js';
import { type Expression, fieldExpression } from '../expressions/expression.js';
import { evaluate, type OutputField } from '../plan/evaluate.js';
import type { Relation, Settings } from '../plan/relation.js';
import { fieldTypeOf, type SqlType } from '../values/types.js';

export interface TypedColumn {
  readonly name: string;
  readonly type: SqlType;
}

export function specOf({ name, type }: TypedColumn, from = name): ColumnSpec {
  return {
    name,
    type: fieldTypeOf(type),
    nullable: true,
    from: [from],
    ...(fieldTypeOf(type) === 'timestamp' && { time: {} }),
  };
}

/** One batch. A checkpoint knows it by its content, so a script that is run again adds nothing. */
export function memorySource(fields: readonly Field[], parts: () => readonly ColumnBatch[]): Source {
  const all = (): ColumnBatch => concatBatches(fields, parts());
  return {
    kind: 'source',
    type: 'memory',
    identify: () => [
      `the script's own rows, with the checksum ${checksum(Buffer.concat([...encodeJsonLines(all())]))}`,
    ],
    async open({ positions }) {
      let isDone = positions.has('rows');
      const take = async (): Promise<SourceBatch> => {
        isDone = true;
        return {
          ranges: [{ split: 'rows', from: null, to: null }],
          readerState: null,
          rows: all(),
          rejects: [],
          moved: new Map([['rows', true]]),
        };
      };
      return {
        resolvedSchema: { fields, roles: { key: [], time: [], value: [] } },
        get finished() {
          return isDone;
        },
        poll: async () => undefined,
        next: async () => (isDone ? undefined : take()),
        replay: take,
        close: async () => undefined,
      };
    },
  };
}

export function constantRows(
  columns: readonly TypedColumn[],
  rows: readonly (readonly Expression[])[],
  settings: Settings,
): Relation {
  const specs = columns.map((column) => specOf(column));
  const outputs = columns.map(({ type }, i): OutputField => {
    const bind: Expression['bind'] = (batch, clock) => (row) => rows[row][i].bind(batch, clock)(0);
    return [specs[i], { type, at: rows[0][i].at, bind }];
  });
  const batch = evaluate(
    outputs,
    { ...emptyBatch([]), length: rows.length },
    realEnvironment.scheduler.now(),
    settings.locate,
  );
  return {
    scan: { source: memorySource(specs, () => [batch]), specs },
    settings,
    chain: new Chain({ fields: specs }),
    columns: columns.map(({ name, type }, i) => ({ name, expression: fieldExpression(name, type, rows[0][i].at) })),
  };
}
