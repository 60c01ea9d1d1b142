import { plural } from '../base/text.js';
import { monotonicTime } from '../base/time.js';
import type { BatchClock, EventTime, OffsetLogEntry, PartitionTime } from '../checkpoint/records.js';
import type { EventTimeStats, WatermarkRule } from '../contracts/operator.js';

export const NO_WATERMARK = Number.NEGATIVE_INFINITY;
export const NO_EVENT_TIME: EventTime = { used: null, next: null, lastInput: null };
const MICROSECOND = 0.001;
const LONG_SILENCE = 30_000;

type Partitions = NonNullable<EventTime['partitions']>;

/** Event time after a batch. The watermark never moves back. */
export function advance(
  before: EventTime,
  entry: OffsetLogEntry,
  rule: WatermarkRule | undefined,
  stats: EventTimeStats | undefined,
): EventTime {
  const partitions =
    rule && stats && entry.partitions ? partitionsAfter(before.partitions ?? {}, entry, stats) : before.partitions;
  const newest = rule && partitions ? slowest(partitions, rule, monotonicTime(entry)) : (stats?.newest ?? NO_WATERMARK);
  const next = watermarkAfter(entry, rule, newest);
  if (next === NO_WATERMARK) return { ...NO_EVENT_TIME, partitions };
  const lastInput = entry.ranges.length > 0 ? { clock: monotonicTime(entry), watermark: next } : before.lastInput;
  return { used: entry.watermark, next, lastInput, partitions };
}

/** The next batch's watermark, where event time has reached `newest`. */
export function watermarkAfter(entry: OffsetLogEntry, rule: WatermarkRule | undefined, newest = NO_WATERMARK): number {
  // A backlog may be cut between rows of one time. The watermark stays below it, since Spark's operators drop a row at the watermark.
  const limit = (entry.nextTime ?? Number.POSITIVE_INFINITY) - MICROSECOND;
  return Math.max(entry.watermark ?? NO_WATERMARK, Math.min(limit, newest - (rule?.delay ?? 0)));
}

/**
 * Event time once the clock has been set back by `step`, to `now`. The watermark loses what idleness may have added
 * in that step. If it is still in the future it is dropped, since every row to come would be late.
 */
export function rewind(before: EventTime, rule: WatermarkRule | undefined, step: number, now: BatchClock): EventTime {
  const maxEventTime = now.clock + (rule?.maxAhead ?? Number.POSITIVE_INFINITY);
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

/** The watermark of a batch without input. Once all input is idle, it moves on as the clock does. */
export function idleWatermark(
  { next, lastInput, partitions }: EventTime,
  rule: WatermarkRule | undefined,
  clock: number,
): number | null {
  if (rule?.idleAfter === undefined) return next;
  const all = Object.values(partitions ?? {});
  const reached = partitions ? slowest(partitions, rule, clock) - rule.delay : NO_WATERMARK;
  const since = partitions
    ? all.reduce((latest, [, activeAt]) => Math.max(latest, activeAt ?? clock), NO_WATERMARK)
    : (lastInput?.clock ?? clock);
  const idleFor = clock - since - rule.idleAfter;
  const watermark = Math.max(
    next ?? NO_WATERMARK,
    reached,
    idleFor < 0 ? NO_WATERMARK : Math.max(reached, lastInput?.watermark ?? NO_WATERMARK) + idleFor,
  );
  return watermark === NO_WATERMARK ? null : watermark;
}

/** Names a partition that has been silent for long, and keeps the watermark from following the others. */
export function describeLaggard(
  { partitions = {} }: EventTime,
  rule: WatermarkRule | undefined,
  clock: number,
): string | undefined {
  if (!rule || rule.idleAfter !== undefined) return undefined;
  const least = slowest(partitions, rule, clock);
  const all = Object.entries(partitions);
  const [name, [, activeAt] = []] = all.find(([, [newest]]) => (newest ?? NO_WATERMARK) === least) ?? [];
  const othersWentOn = all.some(([, [newest]]) => (newest ?? NO_WATERMARK) > least + rule.delay);
  if (!othersWentOn || typeof activeAt !== 'number' || clock - activeAt < LONG_SILENCE) return undefined;
  return `Partition ${name} has had no input for ${plural(Math.round((clock - activeAt) / 1000), 'second')}, and holds the watermark back. To go on without a silent partition, set idleAfter (--idle-after).`;
}

/** The event time of the slowest partition that is not idle. If all are idle, that of the fastest. */
function slowest(
  partitions: Partitions,
  { idleAfter = Number.POSITIVE_INFINITY }: WatermarkRule,
  clock: number,
): number {
  const all = Object.values(partitions);
  const counting = all.filter(([, activeAt]) => activeAt === null || clock - activeAt < idleAfter);
  const timesOf = (list: readonly PartitionTime[]): number[] => list.map(([newest]) => newest ?? NO_WATERMARK);
  return counting.length > 0 ? Math.min(...timesOf(counting)) : Math.max(...timesOf(all));
}

function partitionsAfter(before: Partitions, entry: OffsetLogEntry, stats: EventTimeStats): Partitions {
  const { partitions = {}, ranges } = entry;
  const clock = monotonicTime(entry);
  const { newestByPartition: newest, unknownOrigin } = stats;
  const wereRead = new Set(ranges.flatMap(({ split, from, to }) => (from === to ? [] : [split])));
  // Rows of unknown origin, such as a timer's, may be of any partition that was read. Of several, each has surely reached only the oldest.
  const ofUnknown = wereRead.size > 1 ? unknownOrigin?.oldest : unknownOrigin?.newest;
  const after = Object.entries(partitions).map(([split, hasMore]): [string, PartitionTime] => {
    const [known, activeAt] = before[split] ?? [null, null];
    const own = newest?.get(split) ?? (wereRead.has(split) ? ofUnknown : undefined);
    return [
      split,
      [
        own === undefined ? known : Math.max(own, known ?? NO_WATERMARK),
        hasMore ? null : own === undefined ? (activeAt ?? clock) : clock,
      ],
    ];
  });
  return Object.fromEntries(after);
}

/** Whether the next batch has a higher watermark than the last. As in Spark, a watermark before 1970 does not count. */
export function hasRisen({ used, next }: EventTime): boolean {
  return next !== null && next > Math.max(0, used ?? 0);
}
