import type { StateSpec } from '../contracts/operator.js';
import { type Graph, type GraphNode, rewriteGraph, sourceNamesOf, streamInputsOf } from '../engine/graph.js';
import type { SourcePlan } from '../engine/plan.js';
import { mergeBacklogs } from '../operators/sort-buffer.js';

/**
 * A backlog of files is read in order of time, but a union of several is not. So a step whose result depends on the
 * order gets a buffer that merges them, unless it has one already.
 */
export function withMergedBacklogs(
  given: Graph,
  plans: readonly SourcePlan[],
): { graph: Graph; sources: SourcePlan[] } {
  const merges: string[][] = [];
  const graph = rewriteGraph(given, (operator, node) => {
    const { keyedStep, kind, state } = operator;
    const time = state?.time;
    if (!keyedStep || time === undefined || kind === 'sortBuffer' || kind === 'finalWindow') return [operator];
    // Rows that an earlier stateful step has held are no longer those of a backlog.
    const upstream = sourceNamesOf(node, (each) => (each !== node && waits(each) ? [] : streamInputsOf(each)));
    const sorted = plans.filter((plan) => upstream.includes(plan.name) && isSortedBy(plan, time));
    const overlaps = (plan: SourcePlan): boolean =>
      sorted.some((other) => other !== plan && !plan.after?.includes(other.name) && !other.after?.includes(plan.name));
    const names = sorted.filter(overlaps).map(({ name }) => name);
    if (names.length === 0) return [operator];
    merges.push(names);
    return [
      { ...mergeBacklogs(state as StateSpec, time, names), keyedStep },
      { ...operator, keyedStep: undefined },
    ];
  });
  const sources = plans.map((plan) => {
    const mergesWith = merges.filter((names) => names.includes(plan.name)).flat();
    return mergesWith.length > 0 ? { ...plan, mergesWith } : plan;
  });
  return { graph, sources };
}

function waits(node: GraphNode): boolean {
  return node.kind === 'step' && node.operator.outputWatermark !== undefined;
}

function isSortedBy({ source, schema }: SourcePlan, time: string): boolean {
  const isColumn =
    schema.kind === 'declared' && schema.time === time && schema.columns.some(({ name }) => name === time);
  return source.type === 'files' && isColumn && !schema.keepsOrder;
}
