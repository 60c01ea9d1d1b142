// What every test replaces in a job: its input, its output, the disk and the clock.
import { asyncScheduler } from '../base/rx.js';
import { directSink } from '../connectors/direct-sinks.js';
import type { Environment } from '../contracts/context.js';
import type { InputSchema, Source } from '../contracts/source.js';
import type { QueryPlan } from '../engine/plan.js';
import { realEnvironment } from '../engine/process.js';
import { Machine } from './machine.js';
import { seededRandom } from './volatile-files.js';

/** The job reading from `source`, with no output and no checkpoint. The test cuts the batches itself. */
export function fakePlan(job: QueryPlan, source: Source): QueryPlan {
  const rejects: QueryPlan['rejects'] = directSink('none', async () => undefined);
  const schema = withoutParsing(job.schema);
  return { ...job, source, schema, sinks: [], rejects, checkpoint: undefined, batchRows: Number.MAX_SAFE_INTEGER };
}

/** Memory is unlimited, so that the real machine's size cuts no batch. */
export function fakeEnvironment(now: () => number): Environment {
  return {
    ...realEnvironment,
    memoryBytes: Number.MAX_SAFE_INTEGER,
    heapBytes: () => Number.MAX_SAFE_INTEGER,
    disk: new Machine(seededRandom(0)).boot(),
    openBucket: () => Promise.reject(new Error('A simulated job has tried to reach S3.')),
    scheduler: { now, schedule: asyncScheduler.schedule.bind(asyncScheduler) },
  };
}

/** A test writes rows as the job sees them, so no column is renamed and no time is parsed. */
function withoutParsing(schema: InputSchema): InputSchema {
  if (schema.kind === 'inferred') return schema;
  return {
    ...schema,
    columns: schema.columns.map((column) => ({ ...column, from: [column.name], time: { unit: 'ms' } })),
  };
}
