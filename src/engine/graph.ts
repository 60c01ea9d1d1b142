// A job's steps as a graph. An operator has one input, and the only node with several is a union. A join is a union of
// its two sides, each tagged, and then an operator.
import type { Operator, WatermarkRule } from '../contracts/operator.js';
import { DEFAULT_SOURCE } from '../contracts/source.js';

/** The name of the one output of `writeStream`. */
export const DEFAULT_OUTPUT = 'output';

/** The last node of each output, by its name. A node that several others read is shared by identity. */
export type Graph = ReadonlyMap<string, GraphNode>;

export type GraphNode = SourceNode | StepNode | UnionNode;

export interface SourceNode {
  readonly kind: 'source';
  readonly name: string;
  /** Set where the source reports watermarks with its batches, so that no operator has to make them. */
  readonly watermark?: WatermarkRule;
  /** Whether the rows have already waited for the watermark, in an earlier stage of a group. */
  readonly upstreamBuffers?: boolean;
}

export interface StepNode {
  readonly kind: 'step';
  readonly input: GraphNode;
  readonly operator: Operator;
}

export interface UnionNode {
  readonly kind: 'union';
  readonly inputs: readonly GraphNode[];
  /** Whether the first input is the table of a lookup, which has no part in the watermark. */
  readonly hasTable?: boolean;
  /** Whether the inputs are the sides of an interval join. Each has a watermark, so the least of their horizons holds. */
  readonly joinsHorizons?: boolean;
  /** What the dashboard calls it. The union of a join's sides has no label. */
  readonly label?: string;
}

export const ONLY_SOURCE: SourceNode = { kind: 'source', name: DEFAULT_SOURCE };

/** The operators one after another, behind `input`. */
export function chainOf(operators: readonly Operator[], input: GraphNode = ONLY_SOURCE): GraphNode {
  return operators.reduce<GraphNode>((before, operator) => ({ kind: 'step', input: before, operator }), input);
}

/** The graph of a job with one output. */
export function graphOf(output: GraphNode): Graph {
  return new Map([[DEFAULT_OUTPUT, output]]);
}

export function inputsOf(node: GraphNode): readonly GraphNode[] {
  return node.kind === 'step' ? [node.input] : node.kind === 'union' ? node.inputs : [];
}

/** The inputs whose watermarks count. */
export function streamInputsOf(node: GraphNode): readonly GraphNode[] {
  return node.kind === 'union' && node.hasTable ? node.inputs.slice(1) : inputsOf(node);
}

/** Every node that the graph's outputs or one node depend on, once, and each after its inputs. */
export function nodesOf(graph: Graph | GraphNode, inputs = inputsOf): GraphNode[] {
  const seen = new Set<GraphNode>();
  const visit = (node: GraphNode): void => {
    if (seen.has(node)) return;
    for (const input of inputs(node)) visit(input);
    seen.add(node);
  };
  for (const output of 'kind' in graph ? [graph] : graph.values()) visit(output);
  return [...seen];
}

export function stepsOf(graph: Graph | GraphNode): StepNode[] {
  return nodesOf(graph).filter((node) => node.kind === 'step');
}

/** In the order in which they run. */
export function operatorsOf(graph: Graph | GraphNode): Operator[] {
  return stepsOf(graph).map(({ operator }) => operator);
}

export function sourceNamesOf(graph: Graph | GraphNode, inputs = inputsOf): string[] {
  return [...new Set(nodesOf(graph, inputs).flatMap((node) => (node.kind === 'source' ? node.name : [])))];
}

/** The rule of a node that makes the watermark for those after it. */
export function watermarkRuleOf(node: GraphNode): WatermarkRule | undefined {
  return node.kind === 'step' ? node.operator.watermark : node.kind === 'source' ? node.watermark : undefined;
}

/** A copy of the graph. `replace` gets each node, and a copy of it whose inputs are replaced already. */
export function mapGraph(graph: Graph, replace: (copy: GraphNode, node: GraphNode) => GraphNode): Graph {
  const copies = new Map<GraphNode, GraphNode>();
  const copyOf = (node: GraphNode): GraphNode => copies.get(node) as GraphNode;
  const withCopiedInputs = (node: GraphNode): GraphNode => {
    if (node.kind === 'step') return { ...node, input: copyOf(node.input) };
    return node.kind === 'union' ? { ...node, inputs: node.inputs.map(copyOf) } : node;
  };
  for (const node of nodesOf(graph)) copies.set(node, replace(withCopiedInputs(node), node));
  return new Map(Array.from(graph, ([name, node]) => [name, copyOf(node)]));
}

/** A copy of the graph in which each operator is replaced by those that `replace` gives for it. */
export function rewriteGraph(
  graph: Graph,
  replace: (operator: Operator, node: GraphNode) => readonly Operator[],
): Graph {
  return mapGraph(graph, (copy, node) =>
    copy.kind === 'step' ? chainOf(replace(copy.operator, node), copy.input) : copy,
  );
}
