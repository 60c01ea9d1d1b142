import type { Field } from '../columns/batch.js';
import type { Operator } from '../contracts/operator.js';
import { type GraphNode, streamInputsOf } from '../engine/graph.js';
import { silentWatermark } from '../operators/watermark.js';

/** How the watermark gets through one shuffle. */
export interface WatermarkPropagation {
  /** Operators to run before the rows are sent. */
  readonly added: readonly Operator[];
  readonly idleAfter: number | undefined;
  /** Whether the watermark moves on with the clock once all input is idle. */
  readonly followsClock: boolean;
}

/** The shuffles that a stage reads. */
type Arrivals = readonly { readonly source: GraphNode; readonly watermarks: WatermarkPropagation | undefined }[];

/** The columns of a shuffle, and the job's operators behind it. */
interface Downstream {
  readonly fields: readonly Field[];
  readonly operators: readonly Operator[];
}

/**
 * For a shuffle of the rows of `last`. Undefined if no watermark is needed.
 *
 * Without a watermark, `deduplicate` lets keys expire by the newest time that it has seen. Behind a shuffle that is the
 * time of the fastest partition, and the duplicates of a slower one would get through. So such rows are given a
 * watermark that only holds expiry back: no row waits for it, and none is late.
 */
export function propagateWatermark(
  last: GraphNode,
  arrivals: Arrivals,
  { fields, operators }: Downstream,
): WatermarkPropagation | undefined {
  const own = propagationAt(last, arrivals);
  // Only a stage that reads a topic of the job can tell how far a partition has got.
  if (own || arrivals.length > 0) return own;
  const column = operators
    .map((operator) => operator.expiresByNewest)
    .find((time) => fields.some(({ name, type }) => name === time && type === 'timestamp'));
  // A partition holds expiry back only while it has unread records.
  return column === undefined ? undefined : { added: [silentWatermark(column)], idleAfter: 0, followsClock: false };
}

/** Rows of several inputs have a watermark only if each has one, and are idle only once all are. */
function propagationAt(node: GraphNode, arrivals: Arrivals): WatermarkPropagation | undefined {
  const rule = node.kind === 'step' && node.operator.watermark;
  if (rule) return { added: [], idleAfter: rule.idleAfter, followsClock: true };
  const inputs =
    node.kind === 'source'
      ? [arrivals.find(({ source }) => source === node)?.watermarks]
      : streamInputsOf(node).map((input) => propagationAt(input, arrivals));
  if (!inputs.every((input) => input !== undefined)) return undefined;
  const longest = Math.max(...inputs.map(({ idleAfter = Number.POSITIVE_INFINITY }) => idleAfter));
  return {
    added: [],
    idleAfter: Number.isFinite(longest) ? longest : undefined,
    followsClock: inputs.some(({ followsClock }) => followsClock),
  };
}
