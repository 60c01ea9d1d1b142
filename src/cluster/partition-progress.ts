// Without a watermark, `deduplicate` lets keys expire by the newest time that it has seen. Behind a repartition topic that
// is the time of the fastest partition, and the duplicates of a slower one would get through. So such a job gets a
// watermark of its own, which only holds expiry back: no row waits for it, and none is late.
import { timesOf } from '../columns/batch.js';
import type { Operator, Times, WatermarkRule } from '../contracts/operator.js';
import { DEFAULT_MAX_AHEAD, surveyTimes } from '../operators/watermark.js';
import type { Stage } from './stages.js';

/** A partition counts only while it has unread records. */
export const PROGRESS_RULE: WatermarkRule = { delay: 0, idleAfter: 0 };

/** The time column that the first stage has to report on, if a later one needs that. */
export function progressColumnOf([, ...later]: readonly Stage[]): string | undefined {
  const fields = later[0]?.step?.fields ?? [];
  return later
    .flatMap(({ operators }) => operators.map((operator) => operator.expiresByNewest))
    .find((column) => fields.some(({ name, type }) => name === column && type === 'timestamp'));
}

/** Ends the first stage. */
export function observeProgress(column: string): Operator {
  return {
    watermark: { delay: 0, idleAfter: undefined, maxAhead: DEFAULT_MAX_AHEAD },
    run(input, { observe, times: { clock } }) {
      const maxEventTime = clock + DEFAULT_MAX_AHEAD;
      const times = timesOf(input, column) as Float64Array;
      const { newest } = surveyTimes(times, maxEventTime);
      observe({ newest, maxEventTime, times, originOf: input.originOf });
      return input;
    },
  };
}

export function behindSlowestPartition(operator: Operator): Operator {
  const bounded = (times: Times): Times => ({ ...times, slowestPartition: times.evictionWatermark });
  return {
    ...operator,
    isDue: (store, times) => operator.isDue?.(store, bounded(times)) ?? false,
    run: (input, context) => operator.run(input, { ...context, times: bounded(context.times) }),
  };
}
