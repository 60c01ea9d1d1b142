// Turns the chains of a job's outputs into its sources and its graph. A step may be shared by several chains, so what
// depends on the steps after it is decided here, once all are known.
import { MillraceError } from '../base/errors.js';
import { repeated } from '../base/names.js';
import { reachableFrom } from '../base/search.js';
import { quote } from '../base/text.js';
import type { Operator } from '../contracts/operator.js';
import { DEFAULT_SOURCE, type InputSchema, isPushed, type ResolvedSchema, type Source } from '../contracts/source.js';
import {
  chainOf,
  type Graph,
  type GraphNode,
  graphOf,
  inputsOf,
  mapGraph,
  nodesOf,
  operatorsOf,
  rewriteGraph,
  stepsOf,
} from '../engine/graph.js';
import type { QueryPlan, SourcePlan } from '../engine/plan.js';
import { holdDuringBackfill } from '../operators/backfill-buffer.js';
import type { Chain, ChainInput } from './chain.js';
import { withTableOrder } from './lookup-tables.js';
import { withMergedBacklogs } from './merge-backlogs.js';

export type StreamPlan = Pick<QueryPlan, 'sources' | 'graphFor'>;

/** The plan of a chain from one source, whose steps depend on its schema. */
export function planSource(
  source: Source,
  schema: InputSchema,
  nodeFor: (resolvedSchema: ResolvedSchema) => GraphNode,
): StreamPlan {
  return {
    sources: [{ name: DEFAULT_SOURCE, source, schema }],
    graphFor: (resolved) => finishGraph(graphOf(nodeFor(resolved))),
  };
}

/** `chains` are by the name of their output. */
export function planStreams(chains: ReadonlyMap<string, Chain>): StreamPlan {
  const plans = sourcePlansOf([...chains.values()].flatMap(({ inputs }) => inputs));
  const finished = finishGraph(new Map(Array.from(chains, ([name, { node }]) => [name, node])));
  const { graph, sources } = withMergedBacklogs(holdPushedInput(finished, plans), plans);
  return { sources: withTableOrder(graph, sources), graphFor: () => graph };
}

/** The graph as it is to run. */
function finishGraph(given: Graph): Graph {
  const graph = ignoreNullKeys(restoreOrder(given));
  const twice = repeated(operatorsOf(graph).flatMap(({ state }) => state?.name ?? [])).at(-1);
  if (twice === undefined) return graph;
  throw new MillraceError(
    'INVALID_OPTION',
    `Two operators keep their state under the name ${quote(twice)}. Give one of them another, with .named('…') after it or with the option name.`,
  );
}

/**
 * Makes a step emit its rows in order if a stateful one follows, or the result of that would depend on batch sizes. A
 * sort that may wait for ever is left out, unless the later step waits for the same watermark anyway.
 */
function restoreOrder(graph: Graph): Graph {
  const stateful = stepsOf(graph).filter(({ operator }) => operator.keyedStep);
  return rewriteGraph(graph, (operator, node) => {
    const { inOrder, keyedStep } = operator;
    const later = inOrder ? stateful.filter(({ input }) => nodesOf(input).includes(node)) : [];
    const waits = later.some(({ operator: { kind } }) => kind === 'sortBuffer' || kind === 'finalWindow');
    if (!inOrder || later.length === 0 || (inOrder.mayWaitForEver && !waits)) return [operator];
    return inOrder.operators.with(0, { ...inOrder.operators[0], keyedStep });
  });
}

/** As in Spark, a row that a join drops for its null key moves no watermark, if that watermark serves the join alone. */
function ignoreNullKeys(graph: Graph): Graph {
  const nodes = nodesOf(graph);
  const outputs = [...graph.values()];
  return rewriteGraph(graph, (operator, node): Operator[] => {
    if (!operator.ignoringNullsIn || outputs.includes(node)) return [operator];
    const [reader, other] = nodes.filter((each) => inputsOf(each).includes(node));
    const columns = !other && reader.kind === 'step' ? reader.operator.needsValuesIn : undefined;
    return [columns ? operator.ignoringNullsIn(columns) : operator];
  });
}

/** Input that is pushed cannot wait for a backfill, so its rows wait in the checkpoint. */
function holdPushedInput(graph: Graph, sources: readonly SourcePlan[]): Graph {
  const waiting = sources.filter(({ after, source }) => after && isPushed(source));
  const buffers = new Map<string, GraphNode>(
    waiting.map(({ name }) => [name, chainOf([holdDuringBackfill(name)], { kind: 'source', name })]),
  );
  return mapGraph(graph, (copy) => (copy.kind === 'source' && buffers.get(copy.name)) || copy);
}

/** A source that several chains read has the roles that any of them gives it. */
function sourcePlansOf(inputs: readonly ChainInput[]): SourcePlan[] {
  const plans = [...new Set(inputs.map(({ name }) => name))].map((name): SourcePlan => {
    const uses = inputs.filter((input) => input.name === name);
    const [{ source, columns }] = uses;
    if (uses.some((use) => use.source !== source || use.columns !== columns)) throw nameTaken(name);
    const { time, keepsOrder = false } = uses.find((use) => use.time !== undefined) ?? {};
    const key = (uses.find((use) => use.key)?.key ?? []).filter((each) =>
      columns.some((column) => column.name === each),
    );
    const after = [...new Set(uses.flatMap((use) => use.after ?? []))];
    return {
      name,
      source,
      schema: { kind: 'declared', columns, key, time, keepsOrder },
      isTable: uses.some(({ isTable }) => isTable),
      isBackfill: uses.some(({ isBackfill }) => isBackfill),
      after: after.length > 0 ? after : undefined,
    };
  });
  checkNoCircle(plans);
  checkBackfills(plans);
  return plans;
}

function nameTaken(name: string): MillraceError {
  return new MillraceError(
    'INVALID_OPTION',
    name === DEFAULT_SOURCE
      ? "This job has several sources, so each needs a name: readStream(source, schema, { name: 'readings' })."
      : `Two sources have the name ${quote(name)}. Give each its own, or call readStream once and use that stream twice.`,
  );
}

function checkBackfills(plans: readonly SourcePlan[]): void {
  const live = plans.find(({ isBackfill, source }) => isBackfill && source.type === 'mqtt');
  if (!live) return;
  throw new MillraceError(
    'INVALID_OPTION',
    `The source ${quote(live.name)} reads MQTT, which has no end, so it cannot come first in concat. Put it last, or use union.`,
  );
}

function checkNoCircle(plans: readonly SourcePlan[]): void {
  const backfillsOf = (name: string): readonly string[] => plans.find((plan) => plan.name === name)?.after ?? [];
  for (const { name } of plans) {
    if (reachableFrom(name, backfillsOf).has(name))
      throw new MillraceError(
        'INVALID_OPTION',
        `The source ${quote(name)} is on both sides of concat, and so would wait for its own end. Read it with a second readStream.`,
      );
  }
}
