import type { ColumnBatch } from '../columns/batch.js';
import { directSink } from '../connectors/direct-sinks.js';
import type { Warn } from '../contracts/context.js';
import type { Inference, ResolvedSchema, Source } from '../contracts/source.js';
import { type GraphNode, ONLY_SOURCE } from '../engine/graph.js';
import { realEnvironment } from '../engine/process.js';
import { RunningQuery } from '../engine/query.js';
import { planQuery } from '../stream/job.js';
import { planSource } from '../stream/plan-streams.js';
import { say } from './terminal.js';

/** Reads a source in its own order, a batch at a time, until `visit` returns false. Nothing is stored. */
export async function forEachBatch(
  source: Source,
  schema: Inference,
  visit: (batch: ColumnBatch, resolvedSchema: ResolvedSchema, warn: Warn) => Promise<boolean>,
): Promise<void> {
  // A sink is not told the roles of the columns, so they are noted as the graph is built.
  let resolvedSchema: ResolvedSchema;
  const nodeFor = (newest: ResolvedSchema): GraphNode => {
    resolvedSchema = newest;
    return ONLY_SOURCE;
  };
  const target = directSink<ColumnBatch>('visit', async (batch, _, { warn }) => {
    if (batch.length > 0 && !(await visit(batch, resolvedSchema, warn))) void query.stop();
  });
  const plan = planQuery(
    planSource(source, { ...schema, keepsOrder: true }, nodeFor),
    { kind: 'sink', target },
    { trigger: 'drain' },
  );
  const query: RunningQuery<unknown> = await RunningQuery.start(plan, { ...realEnvironment, log: say });
  await query.awaitTermination();
}
