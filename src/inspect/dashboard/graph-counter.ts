import type { NodeOutline } from '../../contracts/context.js';
import { DEFAULT_SOURCE } from '../../contracts/source.js';
import { DEFAULT_OUTPUT } from '../../engine/graph.js';
import type { DrawnEdge, DrawnNode, JobGraph } from './api.js';
import { excerpt } from './key-report.js';

const LABEL_LENGTH = 200;

/** A way out of a drawn node. Its rows are those that come out of the task's node `counted`. */
interface Way {
  readonly from: number;
  readonly counted: number;
}

/** The graph of one task as it is drawn, with the rows that have gone along each edge. */
export class GraphCounter {
  nodes: DrawnNode[] = [];
  /** Whether it has a join or a fork. */
  isBranched = false;
  private outline: readonly NodeOutline[] | undefined;
  private ways: (Way & { readonly to: number })[] = [];
  /** By `from` and `to`. A schema that grows changes only internal nodes, so the totals go on. */
  private readonly totals = new Map<string, DrawnEdge>();

  get edges(): DrawnEdge[] {
    return [...this.totals.values()];
  }

  add(outline: readonly NodeOutline[], rowCounts: readonly number[]): void {
    if (outline !== this.outline) this.fold(outline);
    for (const { from, to, counted } of this.ways) addEdge(this.totals, { from, to, rows: rowCounts[counted] });
  }

  /** Leaves out the nodes that have no label, so that their inputs lead straight to the next step. */
  private fold(outline: readonly NodeOutline[]): void {
    Object.assign(this, { outline, nodes: [], ways: [] });
    const draw = (label: string, kind: DrawnNode['kind'], ways: readonly Way[]): number => {
      const isUnnamed = kind === 'shuffle' && (label === DEFAULT_SOURCE || label === DEFAULT_OUTPUT);
      const to = this.nodes.push({ label: isUnnamed ? 'shuffle' : excerpt(label, LABEL_LENGTH), kind }) - 1;
      this.ways.push(...ways.map((way) => ({ ...way, to })));
      return to;
    };
    const waysOut: Way[][] = [];
    for (const [counted, { inputs, label, kind, outputs }] of outline.entries()) {
      const waysIn = inputs.flatMap((input) => waysOut[input]);
      const own =
        label === undefined ? waysIn : [{ from: draw(label, kind === 'join' ? 'step' : kind, waysIn), counted }];
      waysOut.push(own);
      // An output gets what has passed the internal nodes before it too.
      const last = own.length === 1 ? [{ ...own[0], counted }] : own;
      for (const { name, isShuffle } of outputs) draw(name, isShuffle ? 'shuffle' : 'output', last);
    }
    const forks = new Set(this.ways.map(({ from }) => from)).size < this.ways.length;
    this.isBranched = forks || outline.some(({ kind }) => kind === 'join');
  }
}

function addEdge(totals: Map<string, DrawnEdge>, { from, to, rows }: DrawnEdge): void {
  totals.set(`${from} ${to}`, { from, to, rows: rows + (totals.get(`${from} ${to}`)?.rows ?? 0) });
}

/** The tasks of one stage have the same graph. Their names are `<stage>.<partition>`. */
export function graphsByStage(tasks: readonly { name: string | undefined; graph: GraphCounter }[]): JobGraph[] {
  const stages = new Map<string | null, { nodes: DrawnNode[]; totals: Map<string, DrawnEdge> }>();
  for (const { name, graph } of tasks.filter(({ graph }) => graph.nodes.length > 0)) {
    const stage = name?.replace(/\.\d+$/, '') ?? null;
    const sum = stages.get(stage) ?? { nodes: graph.nodes, totals: new Map() };
    stages.set(stage, sum);
    for (const edge of graph.edges) addEdge(sum.totals, edge);
  }
  return Array.from(stages, ([stage, { nodes, totals }]) => ({ stage, nodes, edges: [...totals.values()] })).sort(
    (a, b) => Number(a.stage) - Number(b.stage),
  );
}
