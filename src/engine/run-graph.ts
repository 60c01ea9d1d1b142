// The one loop that runs operators. A query uses it for each batch and to ask what is due, and `why` to run a batch again.
import type { BatchClock, OffsetLogEntry, SourceEntry } from '../checkpoint/records.js';
import type { ColumnBatch } from '../columns/batch.js';
import type { Allocate } from '../columns/scratch.js';
import { unionBatches } from '../columns/union.js';
import type { Operator, SourceProgress, StateStore, Times } from '../contracts/operator.js';
import type { Horizon } from '../contracts/source.js';
import { limitBefore, NO_WATERMARK } from './event-time.js';
import { type Graph, type GraphNode, inputsOf, nodesOf, type StepNode, type UnionNode } from './graph.js';

/** What passes along one edge of the graph in one batch. */
export interface Flow {
  readonly rows: ColumnBatch;
  readonly watermark: number;
  /** Whether an earlier operator holds rows back, and so may still emit one that is exactly at the watermark. */
  readonly upstreamBuffers: boolean;
  /** The source's horizon, as long as it holds. Behind the watermark's operator, it is at most the next watermark. */
  readonly horizon?: Horizon;
  /** The time up to which a sort buffer has released rows early. It is the watermark of the next operator alone. */
  readonly releasedUpTo?: number;
}

/** The clock and the watermarks of one batch. */
export interface BatchTime extends BatchClock, Pick<OffsetLogEntry, 'watermarks' | 'rewinds' | 'drains'> {
  readonly sources: readonly (SourceProgress & Pick<SourceEntry, 'horizon'>)[];
}

export interface OperatorRunner {
  rowsOf(source: string): ColumnBatch;
  /** The operator's store, and its eviction watermark in the previous batch. */
  stateOf(operator: Operator): OperatorState | Promise<OperatorState>;
  run(step: StepNode, rows: ColumnBatch, times: Times): ColumnBatch | Promise<ColumnBatch>;
  /** The batch's watermark behind a node that makes one. By default, the lowest of the batch. */
  watermarkOf?(node: GraphNode): number;
  /** That node's watermark in the next batch, once it has run. Without it, no row is released early. */
  nextWatermarkOf?(node: GraphNode): number;
  /** Is told what comes out of each node. */
  onFlow?(node: GraphNode, flow: Flow): void;
  readonly allocate?: Allocate;
}

type OperatorState = { readonly store: StateStore; readonly watermark: number };

/** What all operators of a batch share. */
interface Run extends Pick<Times, 'clock' | 'setBack' | 'draining' | 'hasSourceWatermark' | 'sources'> {
  readonly runner: OperatorRunner;
  /** Set if the watermark goes back in this batch. No operator's may then stay above this. */
  readonly rewoundTo: number | undefined;
  watermarkOf(node: GraphNode): number;
}

/** Runs each node once, and gives what comes out of each output. */
export async function runGraph(graph: Graph, time: BatchTime, runner: OperatorRunner): Promise<Map<string, Flow>> {
  const nodes = nodesOf(graph);
  const watermarks = Object.values(time.watermarks).map((watermark) => watermark ?? NO_WATERMARK);
  const lowest = watermarks.length > 0 ? Math.min(...watermarks) : NO_WATERMARK;
  const run: Run = {
    runner,
    clock: time.clock,
    setBack: time.setBack ?? 0,
    draining: time.drains,
    hasSourceWatermark: nodes.some((node) => node.kind === 'source' && node.watermark),
    sources: time.sources,
    rewoundTo: time.rewinds ? lowest : undefined,
    watermarkOf: runner.watermarkOf ?? (() => lowest),
  };
  const lastReader = new Map(nodes.flatMap((node) => inputsOf(node).map((input) => [input, node])));
  for (const output of graph.values()) lastReader.delete(output);
  const flows = new Map<GraphNode, Flow>();
  for (const node of nodes) {
    const inputs = inputsOf(node).map((input) => flows.get(input) as Flow);
    // Otherwise the rows of every step would stay in memory until the batch ends.
    for (const input of inputsOf(node)) if (lastReader.get(input) === node) flows.delete(input);
    if (node.kind === 'source') {
      flows.set(node, {
        rows: runner.rowsOf(node.name),
        watermark: node.watermark ? run.watermarkOf(node) : NO_WATERMARK,
        upstreamBuffers: node.upstreamBuffers ?? false,
        horizon: runner.nextWatermarkOf && time.sources.find(({ name }) => name === node.name)?.horizon,
      });
    } else if (node.kind === 'union') flows.set(node, unionOf(node, inputs, runner.allocate));
    else flows.set(node, await runStep(node, inputs[0], run));
    runner.onFlow?.(node, flows.get(node) as Flow);
  }
  return new Map(Array.from(graph, ([name, node]) => [name, flows.get(node) as Flow]));
}

async function runStep(step: StepNode, input: Flow, { runner, rewoundTo, watermarkOf, ...shared }: Run): Promise<Flow> {
  const { operator } = step;
  const { upstreamBuffers } = input;
  const { store, watermark: previous } = await runner.stateOf(operator);
  const lateEventsWatermark = Math.min(previous, rewoundTo ?? previous);
  const evictionWatermark = Math.max(input.watermark, lateEventsWatermark);
  const releasedUpTo = earlyReleaseOf(operator, input.horizon);
  // For a join, as in Spark, a row at the watermark is late.
  const evictedUpTo = operator.evictsAtHorizon && input.horizon ? limitBefore(input.horizon.time) : releasedUpTo;
  const times = {
    ...shared,
    evictionWatermark: Math.max(evictionWatermark, evictedUpTo ?? NO_WATERMARK, input.releasedUpTo ?? NO_WATERMARK),
    lateEventsWatermark,
    upstreamBuffers,
  };
  const rows = await runner.run(step, input.rows, times);
  const watermark = operator.watermark ? watermarkOf(step) : evictionWatermark;
  const horizon = releasedUpTo !== undefined ? input.horizon : horizonBehind(step, input.horizon, runner);
  const flow = { rows, watermark, upstreamBuffers, horizon, releasedUpTo };
  if (!operator.outputWatermark) return flow;
  // Asked after the run, since it depends on the rows that the operator still holds.
  return { ...flow, watermark: operator.outputWatermark(store, watermark), upstreamBuffers: true };
}

/** The time up to which a sort buffer may release rows. The next batch would release them first of all. */
function earlyReleaseOf({ kind, state }: Operator, horizon: Horizon | undefined): number | undefined {
  return kind === 'sortBuffer' && horizon?.column === state?.time ? horizon?.time : undefined;
}

function horizonBehind(step: StepNode, horizon: Horizon | undefined, runner: OperatorRunner): Horizon | undefined {
  const { operator } = step;
  if (horizon && operator.copiesTime?.from === horizon.column) return { ...horizon, column: operator.copiesTime.to };
  if (!horizon || operator.copiesTime || !operator.keeps?.(horizon.column)) return undefined;
  if (!operator.watermark) return horizon;
  return { ...horizon, time: Math.min(horizon.time, runner.nextWatermarkOf?.(step) ?? NO_WATERMARK) };
}

/** As in Spark and Flink, a union has reached only the watermark of its slowest input. */
function unionOf(
  { hasTable, joinsHorizons }: UnionNode,
  inputs: readonly Flow[],
  allocate: Allocate | undefined,
): Flow {
  const streams = hasTable ? inputs.slice(1) : inputs;
  const horizons = streams.length === 1 || joinsHorizons ? streams.map(({ horizon }) => horizon) : [undefined];
  return {
    rows: unionBatches(
      inputs.map(({ rows }) => rows),
      allocate,
    ),
    watermark: Math.min(...streams.map(({ watermark }) => watermark)),
    upstreamBuffers: streams.some(({ upstreamBuffers }) => upstreamBuffers),
    horizon: horizons.reduce((a, b) => a && b && (a.time <= b.time ? a : b)),
  };
}
