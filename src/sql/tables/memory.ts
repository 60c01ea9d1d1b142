// Rows that the script itself holds: those of VALUES, and of tables without WITH.

import { checksum } from '../../base/hash.js';
import { type ColumnBatch, emptyBatch, type Field } from '../../columns/batch.js';
import { concatBatches } from '../../columns/reshape.js';
import type { ColumnSpec } from '../../columns/schema.js';
import { directSink } from '../../connectors/direct-sinks.js';
import type { Source, SourceBatch } from '../../contracts/source.js';
import { realEnvironment } from '../../engine/process.js';
import { encodeJsonLines } from '../../formats/json/write.js';
import { type Expression, fieldExpression } from '../expressions/expression.js';
import { evaluate, type OutputField } from '../plan/evaluate.js';
import { type Relation, readScan, type Settings } from '../plan/relation.js';
import { fieldTypeOf, type TypedColumn } from '../values/types.js';
import type { Connector } from './connector.js';

export const MEMORY_SINK = 'memory';

export function specOf(column: TypedColumn, from = column.name): ColumnSpec {
  const type = fieldTypeOf(column.type);
  return { name: column.name, type, nullable: true, from: [from], ...(type === 'timestamp' && { time: {} }) };
}

export function memoryConnector(onStart: (reset: () => void) => void): Connector {
  const parts: ColumnBatch[] = [];
  onStart(() => void parts.splice(0));
  // concatBatches makes a copy, which is needed because the next batch reuses this one's arrays.
  const keep = async (batch: ColumnBatch): Promise<void> => void parts.push(concatBatches(batch.fields, [batch]));
  return {
    name: 'a table in memory',
    read: (specs) => ({ source: memorySource(specs, () => parts) }),
    write: () => ({ sink: directSink(MEMORY_SINK, keep) }),
  };
}

/** A source of one batch. Its identity is a checksum of its rows, so running a script again adds nothing. */
function memorySource(fields: readonly Field[], parts: () => readonly ColumnBatch[]): Source {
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
  const input = { ...emptyBatch([]), length: rows.length };
  const batch = evaluate(outputs, input, realEnvironment.scheduler.now(), settings.locate);
  return {
    ...readScan(settings.job.addScan('VALUES', { source: memorySource(specs, () => [batch]), specs }), settings),
    columns: columns.map(({ name, type }, i) => ({ name, expression: fieldExpression(name, type, rows[0][i].at) })),
  };
}
