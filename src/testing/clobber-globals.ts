import { stringifyExactly } from '../base/json.js';
import { DAY } from '../base/time.js';
import type { Field } from '../columns/batch.js';
import type { AnyRow } from '../columns/row-reader.js';
import { directSink } from '../connectors/direct-sinks.js';
import type { Environment } from '../contracts/context.js';
import { operatorsOf } from '../engine/graph.js';
import type { QueryPlan } from '../engine/plan.js';
import { Task } from '../engine/task.js';
import { asGiven, FakeSource } from './fake-source.js';
import { harnessed, mayCallUser } from './harness.js';
import { Machine } from './machine.js';
import type { Scenario } from './scenarios.js';
import { type Random, seededRandom } from './volatile-files.js';

/**
 * A real crash empties the job's own variables, and a simulated one cannot. So this overwrites them: another query of
 * the job gets the story's rows with other values. It keeps nothing, and so makes no disk call.
 */
export async function clobberGlobals(
  job: QueryPlan,
  story: Scenario,
  seed: number,
  environment: Omit<Environment, 'disk'>,
): Promise<void> {
  const random = seededRandom(story.seed + seed);
  const rows = decoyRows(story, job.schema.kind === 'declared' ? job.schema.columns : [], random);
  const cut = random(rows.length + 1);
  const now = story.steps.reduce((time, { wait }) => time + wait, story.start) + random(DAY);
  const source = new FakeSource(false);
  const task = await Task.open(
    {
      ...harnessed(job),
      source: source,
      schema: asGiven(job.schema),
      sinks: [],
      rejects: directSink('none', async () => undefined),
      checkpoint: undefined,
      batchRows: Number.MAX_SAFE_INTEGER,
      strict: false,
      stateStore: 'memory',
    },
    {
      ...environment,
      disk: new Machine(random).boot(),
      randomId: () => 'decoy',
      scheduler: { ...environment.scheduler, now: () => now },
    },
  );
  try {
    if (!task.source.resolvedSchema || !operatorsOf(job.graphFor(task.source.resolvedSchema)).some(mayCallUser)) return;
    for (const part of [rows.slice(0, cut), rows.slice(cut)]) {
      source.append({ rows: part, hasBadLine: false });
      const batch = await task.source.next();
      if (batch) await task.run(batch, false);
    }
    // Timers often remove what is outside, which is as good as a crash. Not every time, or nothing would be left changed.
    if (random(2) === 0) await task.run(undefined, true);
  } catch {
    // The job may refuse these rows, which are not quite those that it was promised.
  } finally {
    await task.close();
  }
}

/** A job may work its key out from any columns, so chance picks those that stay. The others swap the story's values. */
function decoyRows({ steps }: Scenario, fields: readonly Field[], random: Random): AnyRow[] {
  const rows = steps.flatMap((step) => step.rows);
  const textOf = (value: unknown): string | undefined => stringifyExactly(value, String);
  const swaps = fields
    .filter(() => random(2) === 0)
    .map(({ name }) => {
      const values = [...new Map(rows.map((row) => [textOf(row?.[name]), row?.[name]]))];
      return { name, next: new Map(values.map(([text], i) => [text, values[(i + 1) % values.length][1]])) };
    });
  return rows.map((row) => ({
    ...row,
    ...Object.fromEntries(swaps.map(({ name, next }) => [name, next.get(textOf(row?.[name]))])),
  }));
}
