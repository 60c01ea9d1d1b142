import { plural } from '../base/text.js';
import { isoText, NEVER, surveyTimes } from '../base/time.js';
import { type ColumnBatch, originPrefix, timesOf, validInAll } from '../columns/batch.js';
import { flaggedRows, takeRows } from '../columns/reshape.js';
import type { EventTimeStats, Operator, OperatorContext, WatermarkRule } from '../contracts/operator.js';
import { partitionNameOf } from './partitions.js';

export const DEFAULT_MAX_AHEAD = 60_000;

export type Watermark = Required<Omit<WatermarkRule, 'senderDelay'>>;

/** A watermark that a group adds `isSilent` about future times, since the user did not ask for it. */
export function withWatermark(column: string, watermark: Watermark, isSilent = false): Operator {
  const { maxAhead } = watermark;
  const operator: Operator = {
    kind: 'stateless',
    label: isSilent ? undefined : `withWatermark(${column})`,
    watermark,
    keeps: () => true,
    run(input, context) {
      const limit = context.times.clock + maxAhead;
      const newest = isSilent
        ? surveyTimes(timesOf(input, column), limit).newest
        : newestEventTime(input, column, maxAhead, context);
      context.reportEventTimes({ newest, ...(context.needsPartitions && statsByPartition(input, column, limit)) });
      return input;
    },
  };
  const ignoringNullsIn = (columns: readonly string[]): Operator => ({
    ...operator,
    async run(input, context) {
      const valid = validInAll(input, columns);
      await operator.run(valid ? takeRows(input, flaggedRows(valid)) : input, context);
      return input;
    },
  });
  return { ...operator, ignoringNullsIn };
}

export function silentWatermark(column: string): Operator {
  return withWatermark(column, { delay: 0, idleAfter: undefined, maxAhead: DEFAULT_MAX_AHEAD }, true);
}

function statsByPartition(input: ColumnBatch, column: string, limit: number): Omit<EventTimeStats, 'newest'> {
  const times = timesOf(input, column);
  const newestByPartition = new Map<string, number>();
  let oldest = NEVER;
  let newest = -NEVER;
  for (let row = 0; row < times.length; row++) {
    const time = times[row];
    if (time > limit) continue;
    const partition = partitionNameOf(input.originOf?.(row));
    if (partition === undefined) {
      oldest = Math.min(oldest, time);
      newest = Math.max(newest, time);
    } else if (time > (newestByPartition.get(partition) ?? -NEVER)) newestByPartition.set(partition, time);
  }
  return { newestByPartition, unknownOrigin: oldest <= newest ? { oldest, newest } : undefined };
}

/** The newest time of a batch. Times over `maxAhead` ahead of the clock would make all others late, and only warn. */
export function newestEventTime(
  input: ColumnBatch,
  column: string,
  maxAhead: number,
  context: OperatorContext,
): number {
  const times = timesOf(input, column);
  const { newest, future, example } = surveyTimes(times, context.times.clock + maxAhead);
  if (future === 0) return newest;
  const origin = input.originOf?.(example);
  const row = `${originPrefix(origin)}the time ${isoText(times[example])} is ahead of the clock, which shows ${isoText(context.times.clock)}.`;
  const [topic, rest] =
    future === input.length
      ? ['all-ahead', `So is all of batch ${context.batchId}. If these are local times, name their zone (--zone).`]
      : ['ahead', `Batch ${context.batchId} has ${plural(future, 'such row')}.`];
  context.countFuture(future);
  context.warn(topic, `${row} ${rest} Rows further ahead than maxAhead are processed, but do not move time on.`);
  return newest;
}
