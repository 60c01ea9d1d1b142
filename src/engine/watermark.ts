import type { BatchPlan, EventTime } from '../checkpoint/records.js';
import type { WatermarkRule } from '../contracts/operator.js';

const NONE = Number.NEGATIVE_INFINITY;
export const NO_EVENT_TIME: EventTime = { used: null, next: null, lastInput: null };

/** Event time after a batch. The watermark never moves back. */
export function advance(
  before: EventTime,
  plan: BatchPlan,
  rule: WatermarkRule | undefined,
  newest: number,
): EventTime {
  const next = Math.max(plan.watermark ?? NONE, newest - (rule?.delay ?? 0));
  if (next === NONE) return NO_EVENT_TIME;
  return {
    used: plan.watermark,
    next,
    lastInput: plan.ranges.length > 0 ? { clock: plan.clock, watermark: next } : before.lastInput,
  };
}

/** The watermark of a batch without input. Once the input is idle, it moves on as the clock does. */
export function idleWatermark(
  { next, lastInput }: EventTime,
  rule: WatermarkRule | undefined,
  clock: number,
): number | null {
  if (rule?.idleAfter === undefined || next === null || lastInput === null) return next;
  return Math.max(next, lastInput.watermark + (clock - lastInput.clock - rule.idleAfter));
}

/** As in Spark, which has none before 1970. */
export function hasRisen({ used, next }: EventTime): boolean {
  return next !== null && next > Math.max(0, used ?? 0);
}
