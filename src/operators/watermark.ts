import { plural } from '../base/text.js';
import { isoText, NEVER, surveyTimes } from '../base/time.js';
import { type ColumnBatch, originPrefix, originText, timesOf } from '../columns/batch.js';
import { flaggedRows, takeRows } from '../columns/reshape.js';
import type { EventTimeStats, Operator, OperatorContext, Times, WatermarkRule } from '../contracts/operator.js';
import { lateRejecter } from './rejects.js';

export const DEFAULT_MAX_AHEAD = 60_000;

export interface Watermark extends WatermarkRule {
  readonly maxAhead: number;
}

/** For an operator that stores times of the steady clock, so that they can be shown without the job. */
export function noteSetBack({ store, times: { setBack } }: OperatorContext): void {
  if (setBack > 0) store.operatorMetadata = { ...(store.operatorMetadata as object), setBack };
}

/** Spark's watermark starts at 1970. Our own operators have none until they have seen a row. */
export function sparkTime(watermark: number): number {
  return Math.max(0, watermark);
}

/** Spark's rule, unless rows that were exactly at the watermark have been held until now. */
export function isLateForSpark(time: number, { lateEventsWatermark, upstreamBuffers }: Times): boolean {
  return upstreamBuffers ? time < lateEventsWatermark : time <= sparkTime(lateEventsWatermark);
}

/** Whether what ends exactly at the watermark is due. It is not while a row at that very time may still be released. */
export function closesAtWatermark({ upstreamBuffers }: Times): boolean {
  return !upstreamBuffers;
}

export function withWatermark(column: string, watermark: Watermark): Operator {
  return {
    kind: 'stateless',
    watermark,
    run(input, context) {
      const newest = newestBelievable(input, column, watermark.maxAhead, context);
      context.reportEventTimes({ newest, ...statsByPartition(input, column, watermark.maxAhead, context) });
      return input;
    },
  };
}

/** A watermark without delay that the user has not asked for, and so does not count or warn of times in the future. */
export function silentWatermark(column: string): Operator {
  return {
    kind: 'stateless',
    watermark: { delay: 0, idleAfter: undefined, maxAhead: DEFAULT_MAX_AHEAD },
    run(input, context) {
      const { newest } = surveyTimes(timesOf(input, column) as Float64Array, context.times.clock + DEFAULT_MAX_AHEAD);
      context.reportEventTimes({ newest, ...statsByPartition(input, column, DEFAULT_MAX_AHEAD, context) });
      return input;
    },
  };
}

function statsByPartition(
  input: ColumnBatch,
  column: string,
  maxAhead: number,
  { needsPartitions, times: { clock } }: OperatorContext,
): Omit<EventTimeStats, 'newest'> {
  if (!needsPartitions) return {};
  const times = timesOf(input, column) as Float64Array;
  const newestByPartition = new Map<string, number>();
  let oldest = NEVER;
  let newest = -NEVER;
  for (let row = 0; row < times.length; row++) {
    const time = times[row];
    if (time > clock + maxAhead) continue;
    const partition = input.originOf?.(row)?.source;
    if (partition === undefined) {
      oldest = Math.min(oldest, time);
      newest = Math.max(newest, time);
    } else if (time > (newestByPartition.get(partition) ?? -NEVER)) newestByPartition.set(partition, time);
  }
  return { newestByPartition, unknownOrigin: oldest <= newest ? { oldest, newest } : undefined };
}

/** The newest time of a batch, leaving out those so far ahead of the clock that they would make all others late. */
export function newestBelievable(
  input: ColumnBatch,
  column: string,
  maxAhead: number,
  context: OperatorContext,
): number {
  const times = timesOf(input, column) as Float64Array;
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

function oldestOf(times: Float64Array): number {
  let oldest = times[0];
  for (let row = 1; row < times.length; row++) if (times[row] < oldest) oldest = times[row];
  return oldest;
}

/** The rows that are not late for the watermark. The others are set aside. No late time is after one that is not. */
export function dropLate(
  input: ColumnBatch,
  column: string | undefined,
  context: OperatorContext,
  isLate: (time: number) => boolean,
): ColumnBatch {
  const times = timesOf(input, column) as Float64Array;
  if (times.length === 0 || !isLate(oldestOf(times))) return input;
  const reject = lateRejecter(input, column, 'the watermark', context);
  const { lateEventsWatermark } = context.times;
  const reached = Number.isFinite(lateEventsWatermark) ? lateEventsWatermark : 0;
  const timely = new Uint8Array(input.length).fill(1);
  for (let row = 0; row < input.length; row++) {
    if (!isLate(times[row])) continue;
    timely[row] = 0;
    reject(row, reached);
  }
  return takeRows(input, flaggedRows(timely));
}

const PROCESSED_ANYWAY =
  'Such rows are processed as they come. To wait for them, use --watermark (withWatermark, and ordered for a state function).';

/** Counts the rows that came behind their key's newest, where no watermark waits for them. */
export class Disorder {
  private count = 0;
  private example = 0;

  note(row: number): void {
    this.count++;
    this.example = row;
  }

  report(input: ColumnBatch, { warn, batchId }: OperatorContext, outcome = PROCESSED_ANYWAY): void {
    if (this.count === 0) return;
    const origin = input.originOf?.(this.example);
    warn(
      'behind',
      `In batch ${batchId}, ${plural(this.count, 'row')} came after a newer row of the same key${origin ? `, one at ${originText(origin)}` : ''}. ${outcome}`,
    );
  }
}
