import type { ColumnBatch } from '../columns/batch.js';
import { directSink } from '../connectors/direct-sinks.js';
import type { Warn } from '../contracts/context.js';
import type { Inference, Shape, Source } from '../contracts/source.js';
import { realEnvironment } from '../engine/process.js';
import { RunningQuery } from '../engine/query.js';
import { planQuery } from '../stream/job.js';
import { say } from './terminal.js';

/** Hands over all rows of a source, a batch at a time, until `visit` returns false. Nothing is stored. */
export async function readThrough(
  source: Source,
  schema: Inference,
  visit: (batch: ColumnBatch, shape: Shape, warn: Warn) => Promise<boolean>,
): Promise<void> {
  let shape: Shape;
  const operatorsFor = (newest: Shape): [] => {
    shape = newest;
    return [];
  };
  const target = directSink<ColumnBatch>('visit', async (batch, _, warn) => {
    if (batch.length > 0 && !(await visit(batch, shape, warn))) void query.stop();
  });
  const plan = planQuery(
    { source, schema: { ...schema, keepsOrder: true }, operatorsFor },
    { kind: 'sink', target },
    { trigger: 'drain' },
  );
  const query: RunningQuery<unknown> = await RunningQuery.start(plan, { ...realEnvironment, log: say });
  await query.awaitTermination();
}
