import type { Operator } from '../contracts/operator.js';
import { silentWatermark } from '../operators/watermark.js';
import type { Stage } from './stages.js';

/** How the watermark gets from a group's first stage to the later ones. */
interface WatermarkPropagation {
  /** Operators for the end of the first stage. */
  readonly added: readonly Operator[];
  readonly idleAfter: number | undefined;
  /** Whether the watermark moves on with the clock once all input is idle. */
  readonly followsClock: boolean;
}

/**
 * Undefined if no watermark is needed.
 *
 * Without a watermark, `deduplicate` lets keys expire by the newest time that it has seen. Behind a shuffle that is the
 * time of the fastest partition, and the duplicates of a slower one would get through. So such a job is given a
 * watermark that only holds expiry back: no row waits for it, and none is late.
 */
export function watermarkPropagationOf([first, ...later]: readonly Stage[]): WatermarkPropagation | undefined {
  const rule = first.operators.find((operator) => operator.watermark)?.watermark;
  if (rule) return { added: [], idleAfter: rule.idleAfter, followsClock: true };
  const fields = later[0]?.step?.fields ?? [];
  const column = later
    .flatMap(({ operators }) => operators.map((operator) => operator.expiresByNewest))
    .find((time) => fields.some(({ name, type }) => name === time && type === 'timestamp'));
  // A partition holds expiry back only while it has unread records.
  return column === undefined ? undefined : { added: [silentWatermark(column)], idleAfter: 0, followsClock: false };
}
