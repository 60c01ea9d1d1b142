// How one watermark moves. watermarks.ts knows which watermarks a job has, and how they bear on each other.
import { monotonicTime } from '../base/time.js';
import type { BatchClock, EventTime, PartitionTime } from '../checkpoint/records.js';
import type { EventTimeStats, WatermarkRule } from '../contracts/operator.js';

export const NO_WATERMARK = Number.NEGATIVE_INFINITY;
export const NO_EVENT_TIME: EventTime = { used: null, next: null, lastInput: null };
const MICROSECOND = 0.001;

export type Partitions = NonNullable<EventTime['partitions']>;

/** One partition's part in a batch. */
export interface PartitionInput {
  readonly hasMore: boolean;
  readonly wasRead: boolean;
  /** Whether its source may have unread input, so that it is not idle in this batch. */
  readonly isUnread?: boolean;
  readonly nextTime?: number;
}

/** What a batch has for one watermark. */
export interface WatermarkInput {
  /** A time that never runs backwards. */
  readonly clock: number;
  readonly watermark: number | null;
  readonly hasRows: boolean;
  /** The event time of rows that are still to come in the same backlog. */
  readonly nextTime: number | undefined;
  readonly partitions: ReadonlyMap<string, PartitionInput> | undefined;
}

/** Event time after a batch. The watermark never moves back. */
export function advance(
  before: EventTime,
  input: WatermarkInput,
  rule: WatermarkRule,
  stats: EventTimeStats | undefined,
): EventTime {
  const partitions = stats && input.partitions ? partitionsAfter(before, input, rule, stats) : before.partitions;
  const newest = partitions ? slowest(withUnread(partitions, input), rule, input.clock) : stats?.newest;
  const next = watermarkAfter(input, rule, newest);
  if (next === NO_WATERMARK) return { ...NO_EVENT_TIME, partitions };
  const lastInput = input.hasRows ? { clock: input.clock, watermark: next } : before.lastInput;
  return { used: input.watermark, next, lastInput, partitions };
}

/** The next batch's watermark, where event time has reached `newest`. */
export function watermarkAfter(input: WatermarkInput, { delay }: WatermarkRule, newest = NO_WATERMARK): number {
  return Math.max(input.watermark ?? NO_WATERMARK, Math.min(limitBefore(input.nextTime), newest - delay));
}

/** A backlog may be cut between rows of one time. The watermark stays below it, since Spark's operators drop a row at the watermark. */
export function limitBefore(nextTime = Number.POSITIVE_INFINITY): number {
  return nextTime - MICROSECOND;
}

/**
 * Event time once the clock has been set back by `step`, to `now`. The watermark loses what idleness may have added
 * in that step. If it is still in the future it is dropped, since every row to come would be late.
 */
export function rewind(before: EventTime, rule: WatermarkRule, step: number, now: BatchClock): EventTime {
  const maxEventTime = now.clock + (rule.maxAhead ?? Number.POSITIVE_INFINITY);
  const believed = (time: number | null): number | null => (time !== null && time <= maxEventTime ? time : null);
  const lessIdle = (activeAt: number): number => Math.min(activeAt + step, monotonicTime(now));
  const { lastInput } = before;
  const next =
    before.next === null ? null : believed(Math.max(lastInput?.watermark ?? NO_WATERMARK, before.next - step));
  const partitions = Object.entries(before.partitions ?? {}).map(
    ([split, [newest, activeAt]]): [string, PartitionTime] => [
      split,
      [believed(newest), activeAt === null ? null : lessIdle(activeAt)],
    ],
  );
  return {
    used: next,
    next,
    lastInput: lastInput && next !== null ? { ...lastInput, clock: lessIdle(lastInput.clock) } : null,
    partitions: before.partitions && Object.fromEntries(partitions),
  };
}

/** Where a watermark stands while its sources give nothing. */
export interface Idleness {
  /** The watermark without the partitions that have become idle. */
  readonly watermark: number;
  /** For how long all its input has counted as idle. Below 0 while some does not. */
  readonly idleFor: number;
  /** The watermark that its input has earned, from which it moves on with the clock. */
  readonly earned: number;
}

export function idlenessOf({ next, lastInput, partitions }: EventTime, rule: WatermarkRule, clock: number): Idleness {
  const { idleAfter = Number.POSITIVE_INFINITY } = rule;
  const all = Object.values(partitions ?? {});
  const reached =
    partitions && rule.idleAfter !== undefined ? slowest(partitions, rule, clock) - rule.delay : NO_WATERMARK;
  const since = partitions
    ? all.reduce((latest, [, activeAt]) => Math.max(latest, activeAt ?? Number.POSITIVE_INFINITY), NO_WATERMARK)
    : (lastInput?.clock ?? clock);
  return {
    watermark: Math.max(next ?? NO_WATERMARK, reached),
    idleFor: clock - since - idleAfter,
    earned: Math.max(reached, lastInput?.watermark ?? NO_WATERMARK),
  };
}

/** The event time of the slowest partition that is not idle. If all are idle, that of the fastest. */
export function slowest(
  partitions: Partitions,
  { idleAfter = Number.POSITIVE_INFINITY }: WatermarkRule,
  clock: number,
): number {
  const all = Object.values(partitions);
  const counting = all.filter(([, activeAt]) => activeAt === null || clock - activeAt < idleAfter);
  const timesOf = (list: readonly PartitionTime[]): number[] => list.map(([newest]) => newest ?? NO_WATERMARK);
  return counting.length > 0 ? Math.min(...timesOf(counting)) : Math.max(...timesOf(all));
}

function withUnread(partitions: Partitions, input: WatermarkInput): Partitions {
  const all = Object.entries(partitions);
  return Object.fromEntries(
    all.map(([name, times]) => [name, input.partitions?.get(name)?.isUnread ? [times[0], null] : times]),
  );
}

export function partitionsAfter(
  { partitions: before = {} }: EventTime,
  { partitions = new Map(), clock }: WatermarkInput,
  { delay }: WatermarkRule,
  { newestByPartition: newest, unknownOrigin }: Omit<EventTimeStats, 'newest'>,
): Partitions {
  const readCount = [...partitions.values()].filter(({ wasRead }) => wasRead).length;
  // Rows of unknown origin, such as a timer's, may be of any partition that was read. Of several, each has surely reached only the oldest.
  const ofUnknown = readCount > 1 ? unknownOrigin?.oldest : unknownOrigin?.newest;
  const after = Array.from(partitions, ([name, { hasMore, wasRead, nextTime }]): [string, PartitionTime] => {
    const [known, activeAt] = before[name] ?? [null, null];
    const own = newest?.get(name) ?? (wasRead ? ofUnknown : undefined);
    return [
      name,
      [
        own === undefined ? known : Math.max(Math.min(own, limitBefore(nextTime) + delay), known ?? NO_WATERMARK),
        hasMore ? null : own === undefined ? (activeAt ?? clock) : clock,
      ],
    ];
  });
  return Object.fromEntries(after);
}
