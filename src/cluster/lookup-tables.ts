// The rows of a lookup's left side are not repartitioned, so any task may need any key. Each task that runs the lookup
// therefore reads the whole table, and runs the table's own steps, as a single query would.
import { freeName } from '../base/names.js';
import { readDocument } from '../checkpoint/documents.js';
import type { PinnedStart } from '../connectors/kafka/source/reader-state.js';
import type { Operator } from '../contracts/operator.js';
import { DEFAULT_SOURCE, type Source } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import { type Graph, type GraphNode, nodesOf, type StepNode, sourceNamesOf, streamInputsOf } from '../engine/graph.js';
import { type QueryPlan, type SourcePlan, sinksOf } from '../engine/plan.js';
import { startDocumentOf, topicsOf } from './input-topics.js';

export function isLookup({ operator, input }: StepNode): boolean {
  return operator.keyedStep !== undefined && input.kind === 'union' && input.hasTable === true;
}

/** The sources that fill tables. */
export function tableNamesOf(graph: Graph | GraphNode): string[] {
  return nodesOf(graph).flatMap((node) =>
    node.kind === 'union' && node.hasTable ? sourceNamesOf(node.inputs[0]) : [],
  );
}

/** The parts of a job's graph that fill tables. */
export class LookupTables {
  private readonly streamNodes: ReadonlySet<GraphNode>;
  private readonly sourceNames: readonly string[];
  private readonly copies = new Map<GraphNode, GraphNode>();

  constructor(graph: Graph) {
    this.streamNodes = new Set(nodesOf(graph, streamInputsOf));
    this.sourceNames = tableNamesOf(graph);
  }

  /** A name for another source of a task. Tables keep their names, and one source may be both a table and a stream. */
  freeName(name = DEFAULT_SOURCE, taken: readonly string[] = []): string {
    return freeName(name, new Set([...this.sourceNames, ...taken]));
  }

  /** The node as it runs for a table, on all rows. */
  copyOf(node: GraphNode): GraphNode {
    const copy = this.copies.get(node) ?? this.newCopyOf(node);
    this.copies.set(node, copy);
    return copy;
  }

  private newCopyOf(node: GraphNode): GraphNode {
    if (node.kind === 'source') return node;
    if (node.kind === 'union') return { ...node, inputs: node.inputs.map((input) => this.copyOf(input)) };
    return { ...node, input: this.copyOf(node.input), operator: onAllRows(node.operator, this.streamNodes.has(node)) };
  }
}

/** If the operator `isShared` with a stream, a task may run it twice, and each run needs a state of its own. */
function onAllRows(operator: Operator, isShared: boolean): Operator {
  const { state, isDue } = operator;
  if (!state) return operator;
  return {
    ...operator,
    state: isShared ? { ...state, name: `table/${state.name}` } : state,
    isDue: isDue && ((store, times) => isDue(store, { ...times, hasSourceWatermark: false })),
    run: (input, context) =>
      operator.run(input, { ...context, ownsKey: undefined, times: { ...context.times, hasSourceWatermark: false } }),
  };
}

/** A table as one task reads it. Without `root`, it can only replay. */
export function tableOfTask(table: SourcePlan, plan: QueryPlan, root: Storage | undefined): SourcePlan {
  const folders = [plan.checkpoint, ...sinksOf(plan).map(({ folder }) => folder)].filter((each) => each !== undefined);
  const parts = topicsOf(table).map((topic) => wholeTopic(topic.source, startDocumentOf(topic), root));
  const files: Source = {
    ...table.source,
    // The task knows only its own checkpoint and the sinks of its stage.
    open: (context) => table.source.open({ ...context, ownFolders: [...context.ownFolders, ...folders] }),
  };
  return { ...table, source: parts.length > 1 ? { ...table.source, parts } : (parts[0] ?? files) };
}

function wholeTopic(source: Source, startDocument: string, root: Storage | undefined): Source {
  return {
    ...source,
    // The task may also read one partition of this topic, and the two must not get each other's positions.
    identify: (folder) => source.identify(folder).map((phrase) => `all of ${phrase}`),
    async open(context) {
      const isNew = context.readerState === undefined && context.pinned === undefined;
      const shared = isNew && root ? await readDocument<{ start: PinnedStart }>(root, startDocument) : undefined;
      // Each task has its own offsets in the table, so a consumer group has none to show.
      return source.open({ ...context, label: undefined, pinned: context.pinned ?? shared?.start });
    },
  };
}
