import type { NodeOutline } from '../contracts/context.js';
import { type Graph, type GraphNode, inputsOf, nodesOf } from './graph.js';
import type { QueryPlan } from './plan.js';

/** Describes a graph for a monitor, which knows nothing of operators. */
export function outlineOf(graph: Graph, plan: Pick<QueryPlan, 'sources' | 'outputs'>): NodeOutline[] {
  const nodes = nodesOf(graph);
  return nodes.map((node) => ({
    ...describe(node, plan),
    inputs: inputsOf(node).map((input) => nodes.indexOf(input)),
    outputs: plan.outputs
      .filter(({ name }) => graph.get(name) === node)
      .map(({ name, isShuffle = false }) => ({ name, isShuffle })),
  }));
}

function describe(node: GraphNode, { sources }: Pick<QueryPlan, 'sources'>): Pick<NodeOutline, 'kind' | 'label'> {
  if (node.kind === 'union') return { kind: 'step', label: node.label };
  if (node.kind === 'source') {
    const isShuffle = sources.some(({ name, source }) => name === node.name && source.type === 'shuffle');
    return { kind: isShuffle ? 'shuffle' : 'source', label: node.name };
  }
  const { kind, state, label } = node.operator;
  const isJoin = state?.layout.records === 'joined rows' || state?.layout.records === 'table rows';
  return { kind: isJoin ? 'join' : 'step', label: kind === 'sortBuffer' ? undefined : (state?.name ?? label) };
}
