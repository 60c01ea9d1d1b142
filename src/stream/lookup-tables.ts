// The order in which the tables of lookups are read, and the tables that could not be read first.
import { MillraceError } from '../base/errors.js';
import { reachableFrom } from '../base/search.js';
import { quote } from '../base/text.js';
import { type Graph, nodesOf, sourceNamesOf, stepsOf, streamInputsOf } from '../engine/graph.js';
import type { SourcePlan } from '../engine/plan.js';

export function withTableOrder(graph: Graph, plans: readonly SourcePlan[]): SourcePlan[] {
  const lookups = nodesOf(graph).flatMap((node) => (node.kind === 'union' && node.hasTable ? [node.inputs] : []));
  const tablesOf = (name: string): string[] =>
    lookups.flatMap(([table, rows]) =>
      sourceNamesOf(rows, streamInputsOf).includes(name) ? sourceNamesOf(table).filter((each) => each !== name) : [],
    );
  const needingOrder = [...graph.values(), ...stepsOf(graph).filter(({ operator }) => operator.state)];
  const streams = new Set(needingOrder.flatMap((node) => sourceNamesOf(node, streamInputsOf)));
  return plans.map((plan) => {
    if (!plan.isTable) return plan;
    const looksUp = reachableFrom(plan.name, tablesOf);
    if (looksUp.has(plan.name))
      throw new MillraceError(
        'INVALID_OPTION',
        `The source ${quote(plan.name)} and a table that it looks up would each have to be read before the other. Read the table with a second readStream.`,
      );
    // A key's last row counts, so a backlog must not be sorted in one batch and left as it is in another.
    const keepsOrder = plan.schema.keepsOrder || !streams.has(plan.name);
    return { ...plan, schema: { ...plan.schema, keepsOrder }, looksUp: [...looksUp] };
  });
}
