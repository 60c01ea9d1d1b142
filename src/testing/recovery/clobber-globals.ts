import { stringifyExactly } from '../../base/json.js';
import { DAY } from '../../base/time.js';
import type { Field } from '../../columns/batch.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { OperatorKind } from '../../contracts/operator.js';
import { operatorsOf } from '../../engine/graph.js';
import type { QueryPlan } from '../../engine/plan.js';
import { runRound } from '../../engine/round.js';
import { Task } from '../../engine/task.js';
import { FakeSources } from '../fake-source.js';
import { columnsOf, fakeEnvironment, fakePlan } from '../fakes.js';
import { type Random, seededRandom } from '../volatile-files.js';
import { instrumented } from './instrument.js';
import type { Scenario } from './scenarios.js';

const CALLS_USER: readonly OperatorKind[] = ['rowFunction', 'batchFunction', 'stateFunction'];

/**
 * A real crash clears the variables in the job's own code, and a simulated one cannot. So this overwrites them, by
 * running another query of the job, with no checkpoint, on the scenario's rows with other values.
 */
export async function clobberGlobals(job: QueryPlan, scenario: Scenario, seed: number): Promise<void> {
  const random = seededRandom(scenario.seed + seed);
  const given = scenario.steps.flatMap((step) => step.rows);
  const rows = columnsOf(job).flatMap((fields, source) => {
    const own = given.flatMap((each) => (each.source === source ? [each.row] : []));
    return scrambledRows(own, fields, random).map((row) => ({ source, row }));
  });
  const cut = random(rows.length + 1);
  const now = scenario.steps.reduce((time, { wait }) => time + wait, scenario.start) + random(DAY);
  const sources = new FakeSources(job.sources, [{ rows }], false);
  const plan: QueryPlan = { ...fakePlan(instrumented(job), sources.sourceFor), strict: false, stateStore: 'memory' };
  const task = await Task.open(plan, { ...fakeEnvironment(() => now), log: () => undefined });
  try {
    const operators = task.sources.resolvedSchema ? operatorsOf(job.graphFor(task.sources.resolvedSchema)) : [];
    if (!operators.some(({ kind }) => CALLS_USER.includes(kind))) return;
    for (const part of [rows.slice(0, cut), rows.slice(cut)]) sources.append({ rows: part, hasBadLine: false });
    for await (const _ of runRound(task, { mode: 'now', passesTime: false }));
    // A drain fires timers, which often delete the job's variables, as a crash would. The other runs leave them
    // changed.
    if (random(2) === 0) await task.run(undefined, true);
  } catch {
    // The job may fail on these rows, which its real input would never have.
  } finally {
    await task.close();
  }
}

/** A job may derive its key from any columns, so a random half of them stay. The others rotate their values. */
function scrambledRows(rows: readonly AnyRow[], fields: readonly Field[], random: Random): AnyRow[] {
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
