// The one loop that runs operators. A query uses it for each batch and to ask what is due, and `why` to run a batch again.
import type { OffsetLogEntry } from '../checkpoint/records.js';
import type { ColumnBatch } from '../columns/batch.js';
import { concatBatches } from '../columns/reshape.js';
import type { Operator, StateStore, Times } from '../contracts/operator.js';
import type { Horizon } from '../contracts/source.js';
import { type GraphNode, inputsOf, nodesOf } from './graph.js';
import { NO_WATERMARK } from './watermark.js';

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

/** The clock and the query's watermark in one batch. */
export type BatchTime = Pick<OffsetLogEntry, 'clock' | 'setBack' | 'watermark' | 'rewinds' | 'drains' | 'horizon'>;

export interface OperatorRunner {
  /** The operator's store, and its eviction watermark in the previous batch. */
  stateOf(operator: Operator): OperatorState | Promise<OperatorState>;
  run(operator: Operator, rows: ColumnBatch, times: Times): ColumnBatch | Promise<ColumnBatch>;
  /** The query's watermark in the next batch, once its operator has run. Without it, no row is released early. */
  nextWatermark?(): number;
}

type OperatorState = { readonly store: StateStore; readonly watermark: number };

/** Runs each node once, and gives what comes out of `output`. */
export async function runGraph(
  output: GraphNode,
  rows: ColumnBatch,
  time: BatchTime,
  runner: OperatorRunner,
): Promise<Flow> {
  const nodes = [...nodesOf(output)];
  const hasSourceWatermark = nodes.some((node) => node.kind === 'source' && node.watermark);
  const lastReader = new Map(nodes.flatMap((node) => inputsOf(node).map((input) => [input, node])));
  const flows = new Map<GraphNode, Flow>();
  for (const node of nodes) {
    const inputs = inputsOf(node).map((input) => flows.get(input) as Flow);
    // Otherwise the rows of every step would stay in memory until the batch ends.
    for (const input of inputsOf(node)) if (lastReader.get(input) === node) flows.delete(input);
    if (node.kind === 'source') {
      const watermark = (node.watermark && time.watermark) ?? NO_WATERMARK;
      flows.set(node, {
        rows,
        watermark,
        upstreamBuffers: node.upstreamBuffers ?? false,
        horizon: runner.nextWatermark && time.horizon,
      });
    } else if (node.kind === 'union') flows.set(node, unionOf(inputs));
    else flows.set(node, await runStep(node.operator, inputs[0], { ...time, hasSourceWatermark }, runner));
  }
  return flows.get(output) as Flow;
}

async function runStep(
  operator: Operator,
  input: Flow,
  time: BatchTime & Pick<Times, 'hasSourceWatermark'>,
  runner: OperatorRunner,
): Promise<Flow> {
  const { clock, setBack = 0, drains: draining, hasSourceWatermark } = time;
  const { upstreamBuffers } = input;
  const { store, watermark: previous } = await runner.stateOf(operator);
  const queryWatermark = time.watermark ?? NO_WATERMARK;
  const lateEventsWatermark = time.rewinds ? Math.min(previous, queryWatermark) : previous;
  const evictionWatermark = Math.max(input.watermark, lateEventsWatermark);
  const releasedUpTo = earlyReleaseOf(operator, input.horizon);
  const times = {
    clock,
    setBack,
    evictionWatermark: Math.max(evictionWatermark, releasedUpTo ?? NO_WATERMARK, input.releasedUpTo ?? NO_WATERMARK),
    lateEventsWatermark,
    upstreamBuffers,
    hasSourceWatermark,
    draining,
  };
  const rows = await runner.run(operator, input.rows, times);
  const watermark = operator.watermark ? queryWatermark : evictionWatermark;
  const horizon = releasedUpTo !== undefined ? input.horizon : horizonBehind(operator, input.horizon, runner);
  const flow = { rows, watermark, upstreamBuffers, horizon, releasedUpTo };
  if (!operator.outputWatermark) return flow;
  // Asked after the run, since it depends on the rows that the operator still holds.
  return { ...flow, watermark: operator.outputWatermark(store, watermark), upstreamBuffers: true };
}

/** The time up to which a sort buffer may release rows. The next batch would release them first of all. */
function earlyReleaseOf({ kind, state }: Operator, horizon: Horizon | undefined): number | undefined {
  return kind === 'sortBuffer' && horizon?.column === state?.time ? horizon?.time : undefined;
}

function horizonBehind(operator: Operator, horizon: Horizon | undefined, runner: OperatorRunner): Horizon | undefined {
  if (!horizon || !operator.keeps?.(horizon.column)) return undefined;
  if (!operator.watermark) return horizon;
  return { ...horizon, time: Math.min(horizon.time, runner.nextWatermark?.() ?? NO_WATERMARK) };
}

/** As in Spark and Flink, a union has reached only the watermark of its slowest input. */
function unionOf(inputs: readonly Flow[]): Flow {
  const parts = inputs.map(({ rows }) => rows);
  return {
    rows: concatBatches(parts[0].fields, parts),
    watermark: Math.min(...inputs.map(({ watermark }) => watermark)),
    upstreamBuffers: inputs.some(({ upstreamBuffers }) => upstreamBuffers),
  };
}
