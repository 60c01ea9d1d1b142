import type { Progress } from '../contracts/progress.js';
import type { QueryPlan } from '../engine/plan.js';
import { parseTask, type Stage, streamNameOf, tablesOf } from './stages.js';

type RowCounts = Pick<Progress, 'inputRows' | 'outputRows' | 'sources' | 'outputs'>;

/**
 * A task's counts by the names of the job's own sources and outputs, so that their sums over a group are those of a
 * single query. Rows in a shuffle do not count. Many tasks read a table, and only the first of them counts its rows.
 */
export function countRows(plan: QueryPlan, stages: readonly Stage[], task: string, progress: Progress): RowCounts {
  const [number, partition] = parseTask(task);
  const stage = stages[number];
  const rowsOf = (name: string): number => {
    if (stage.topic?.name === name) return progress.sources[streamNameOf(stage)];
    if (partition > 0 || stages.some(({ topic }) => topic?.name === name)) return 0;
    return stage === stages.find((each) => tablesOf(each).includes(name)) ? progress.sources[name] : 0;
  };
  const sources = Object.fromEntries(plan.sources.map(({ name }) => [name, rowsOf(name)]));
  const outputs = Object.fromEntries(
    plan.outputs.map(({ name }) => [name, stage.outputs.has(name) ? progress.outputs[name] : 0]),
  );
  return { inputRows: sumOf(sources), outputRows: sumOf(outputs), sources, outputs };
}

function sumOf(counts: Readonly<Record<string, number>>): number {
  return Object.values(counts).reduce((sum, count) => sum + count, 0);
}
