import type { Layout, Operator } from '../../contracts/operator.js';
import { type Graph, type GraphNode, inputsOf, nodesOf, sourceNamesOf } from '../../engine/graph.js';
import { isJoin } from '../join-state.js';

/** The way to one output. */
export interface Route {
  readonly output: string;
  /** Its lanes, in the order in which they run. The last is the output's own. */
  readonly lanes: readonly number[];
  readonly sources: readonly string[];
}

/**
 * The ways that rows take through a graph. A lane is a run of steps with no fork and no union in it, so a job with one
 * source and one output has one. A row gets a verdict in each lane that it enters, and outputs share those of shared steps.
 */
export class Routes {
  readonly all: readonly Route[];
  readonly laneCount: number;
  /** Whether a row may go several ways. */
  readonly hasFork: boolean;
  /** Whether two of those ways meet again. */
  readonly hasDiamond: boolean;
  readonly hasJoin: boolean;
  private readonly readers = new Map<GraphNode, GraphNode[]>();
  private readonly lanes = new Map<GraphNode, number>();
  private readonly keys = new Map<GraphNode, Layout[]>();
  private readonly beforeKeys: ReadonlySet<GraphNode>;
  private readonly outputs: readonly GraphNode[];

  constructor(graph: Graph) {
    const nodes = nodesOf(graph);
    this.outputs = [...graph.values()];
    this.hasJoin = nodes.some((node) => node.kind === 'step' && isJoin(node.operator.state?.layout));
    for (const node of nodes) {
      this.readers.set(node, []);
      for (const input of inputsOf(node)) this.readersOf(input).push(node);
    }
    let count = 0;
    for (const node of nodes)
      this.lanes.set(node, node.kind === 'step' && !this.endsLane(node.input) ? this.laneOf(node.input) : count++);
    for (const node of nodes.toReversed())
      this.keys.set(node, [...new Set(this.readersOf(node).flatMap((reader) => this.keysBefore(reader)))]);
    const keyed = nodes.filter((node) => node.kind === 'step' && keyedLayoutOf(node.operator));
    this.beforeKeys = new Set(keyed.flatMap(inputsOf).flatMap((input) => nodesOf(input)));
    this.laneCount = count;
    this.all = Array.from(graph, ([output, last]) => ({
      output,
      lanes: [...new Set(nodesOf(last).map((node) => this.laneOf(node)))].sort((a, b) => a - b),
      sources: sourceNamesOf(last),
    }));
    const used = [...nodes.flatMap(inputsOf), ...this.outputs];
    this.hasFork = hasRepeats(used.map((node) => (node.kind === 'source' ? node.name : node)));
    this.hasDiamond = nodes.some((node) => hasRepeats(inputsOf(node).flatMap((input) => sourceNamesOf(input))));
  }

  laneOf(node: GraphNode): number {
    return this.lanes.get(node) as number;
  }

  endsLane(node: GraphNode): boolean {
    const [reader, other] = this.readersOf(node);
    return reader?.kind !== 'step' || other !== undefined || this.outputs.includes(node);
  }

  nodesOfSource(name: string): GraphNode[] {
    return [...this.lanes.keys()].filter((node) => node.kind === 'source' && node.name === name);
  }

  /** The layouts of all keyed steps after a node, with their keys under the names that the columns have here. */
  keysAfter(node: GraphNode): readonly Layout[] {
    return this.keys.get(node) ?? [];
  }

  /** Whether any keyed step comes after a node, even one whose key is computed on the way. */
  leadsToKey(node: GraphNode): boolean {
    return this.beforeKeys.has(node);
  }

  /** The layout of this step, or else of the next keyed one in its lane. */
  nextLayout(node: GraphNode): Layout | undefined {
    const own = node.kind === 'step' ? keyedLayoutOf(node.operator) : undefined;
    return own ?? (this.endsLane(node) ? undefined : this.nextLayout(this.readersOf(node)[0]));
  }

  private readersOf(node: GraphNode): GraphNode[] {
    return this.readers.get(node) as GraphNode[];
  }

  private keysBefore(node: GraphNode): readonly Layout[] {
    if (node.kind !== 'step') return this.keysAfter(node);
    const { operator } = node;
    const layouts = [keyedLayoutOf(operator) ?? [], this.keysAfter(node)].flat();
    // Without a join, a key is named as its step sees it.
    if (!operator.inputColumnOf || !this.hasJoin) return layouts;
    return layouts.flatMap((layout) => {
      const key = layout.key.flatMap((field) => {
        const name = operator.inputColumnOf?.(field.name);
        return name === undefined ? [] : { ...field, name };
      });
      return key.length === layout.key.length ? { ...layout, key } : [];
    });
  }
}

export function keyedLayoutOf({ kind, state }: Operator): Layout | undefined {
  return kind === 'sortBuffer' ? undefined : state?.layout;
}

function hasRepeats(items: readonly unknown[]): boolean {
  return new Set(items).size < items.length;
}
