// A job's steps as a graph. An operator has one input, and the only node with several is a union.
import type { Operator, WatermarkRule } from '../contracts/operator.js';

export type GraphNode =
  | SourceNode
  | { readonly kind: 'step'; readonly input: GraphNode; readonly operator: Operator }
  | { readonly kind: 'union'; readonly inputs: readonly GraphNode[] };

export interface SourceNode {
  readonly kind: 'source';
  /** Set where the source reports watermarks with its batches, so that no operator has to make them. */
  readonly watermark?: WatermarkRule;
  /** Whether the rows have already waited for the watermark, in an earlier stage of a group. */
  readonly upstreamBuffers?: boolean;
}

/** The operators one after another, behind `input`. */
export function chainOf(operators: readonly Operator[], input: GraphNode = { kind: 'source' }): GraphNode {
  return operators.reduce<GraphNode>((before, operator) => ({ kind: 'step', input: before, operator }), input);
}

export function inputsOf(node: GraphNode): readonly GraphNode[] {
  return node.kind === 'step' ? [node.input] : node.kind === 'union' ? node.inputs : [];
}

/** Every node that `output` depends on, once, and each after its inputs. */
export function nodesOf(output: GraphNode, seen = new Set<GraphNode>()): Set<GraphNode> {
  for (const input of inputsOf(output)) if (!seen.has(input)) nodesOf(input, seen);
  return seen.add(output);
}

/** In the order in which they run. */
export function operatorsOf(output: GraphNode): Operator[] {
  return [...nodesOf(output)].flatMap((node) => (node.kind === 'step' ? node.operator : []));
}

/** A copy of the graph in which each operator is replaced by those that `replace` gives for it. */
export function rewriteGraph(output: GraphNode, replace: (operator: Operator) => readonly Operator[]): GraphNode {
  const copies = new Map<GraphNode, GraphNode>();
  const copyOf = (node: GraphNode): GraphNode => copies.get(node) ?? node;
  for (const node of nodesOf(output)) {
    if (node.kind === 'step') copies.set(node, chainOf(replace(node.operator), copyOf(node.input)));
    if (node.kind === 'union') copies.set(node, { kind: 'union', inputs: node.inputs.map(copyOf) });
  }
  return copyOf(output);
}
