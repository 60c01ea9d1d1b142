import { plural } from '../base/text.js';
import { steadyTime } from '../base/time.js';
import type { BatchClock, EventTime, OffsetLogEntry, PartitionTime } from '../checkpoint/records.js';
import type { SeenTimes, WatermarkRule } from '../contracts/operator.js';

export const NONE = Number.NEGATIVE_INFINITY;
export const NO_EVENT_TIME: EventTime = { used: null, next: null, lastInput: null };
const MICROSECOND = 0.001;
const LONG_SILENCE = 30_000;

type Partitions = NonNullable<EventTime['partitions']>;

/** Event time after a batch. The watermark never moves back. */
export function advance(
  before: EventTime,
  plan: OffsetLogEntry,
  rule: WatermarkRule | undefined,
  seen: SeenTimes | undefined,
): EventTime {
  const partitions =
    rule && seen && plan.partitions ? partitionsAfter(before.partitions ?? {}, plan, seen) : before.partitions;
  const newest = rule && partitions ? slowest(partitions, rule, steadyTime(plan)) : (seen?.newest ?? NONE);
  // Spark's operators take a row at the watermark for late, and a backlog may be cut between rows of one time.
  const limit = (plan.nextTime ?? Number.POSITIVE_INFINITY) - MICROSECOND;
  const next = Math.max(plan.watermark ?? NONE, Math.min(limit, newest - (rule?.delay ?? 0)));
  if (next === NONE) return { ...NO_EVENT_TIME, partitions };
  const lastInput = plan.ranges.length > 0 ? { clock: steadyTime(plan), watermark: next } : before.lastInput;
  return { used: plan.watermark, next, lastInput, partitions };
}

/**
 * Event time once the clock has been set back by `step`, to `now`. The watermark gives back what idleness may have added
 * in that step, and starts anew if it is in the future: every row to come would be late.
 */
export function rewind(before: EventTime, rule: WatermarkRule | undefined, step: number, now: BatchClock): EventTime {
  const maxEventTime = now.clock + (rule?.maxAhead ?? Number.POSITIVE_INFINITY);
  const believed = (time: number | null): number | null => (time !== null && time <= maxEventTime ? time : null);
  const lessIdle = (activeAt: number): number => Math.min(activeAt + step, steadyTime(now));
  const { lastInput } = before;
  const next = before.next === null ? null : believed(Math.max(lastInput?.watermark ?? NONE, before.next - step));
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
  const reached = partitions ? slowest(partitions, rule, clock) - rule.delay : NONE;
  const since = partitions
    ? all.reduce((latest, [, activeAt]) => Math.max(latest, activeAt ?? clock), NONE)
    : (lastInput?.clock ?? clock);
  const idleFor = clock - since - rule.idleAfter;
  const watermark = Math.max(
    next ?? NONE,
    reached,
    idleFor < 0 ? NONE : Math.max(reached, lastInput?.watermark ?? NONE) + idleFor,
  );
  return watermark === NONE ? null : watermark;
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
  const [name, [, activeAt] = []] = all.find(([, [newest]]) => (newest ?? NONE) === least) ?? [];
  const othersWentOn = all.some(([, [newest]]) => (newest ?? NONE) > least + rule.delay);
  if (!othersWentOn || typeof activeAt !== 'number' || clock - activeAt < LONG_SILENCE) return undefined;
  return `Partition ${name} has had no input for ${plural(Math.round((clock - activeAt) / 1000), 'second')}, and holds the watermark back. To go on without a silent partition, set idleAfter (--idle-after).`;
}

/** The time that every partition has reached, but for the idle ones. If all are idle, the time that any has. */
function slowest(
  partitions: Partitions,
  { idleAfter = Number.POSITIVE_INFINITY }: WatermarkRule,
  clock: number,
): number {
  const all = Object.values(partitions);
  const counting = all.filter(([, activeAt]) => activeAt === null || clock - activeAt < idleAfter);
  const timesOf = (list: readonly PartitionTime[]): number[] => list.map(([newest]) => newest ?? NONE);
  return counting.length > 0 ? Math.min(...timesOf(counting)) : Math.max(...timesOf(all));
}

function partitionsAfter(before: Partitions, plan: OffsetLogEntry, seen: SeenTimes): Partitions {
  const { partitions = {}, ranges } = plan;
  const clock = steadyTime(plan);
  const { newest, oldestUnplaced } = newestBySource(seen);
  const wereRead = new Set(ranges.flatMap(({ split, from, to }) => (from === to ? [] : [split])));
  // Rows with no place, as those of a timer, may be of any partition that was read. Of several, only the oldest is sure to be reached.
  const unplaced = wereRead.size > 1 ? oldestUnplaced : newest.get(undefined);
  const after = Object.entries(partitions).map(([split, hasMore]): [string, PartitionTime] => {
    const [known, activeAt] = before[split] ?? [null, null];
    const own = newest.get(split) ?? (wereRead.has(split) ? unplaced : undefined);
    return [
      split,
      [
        own === undefined ? known : Math.max(own, known ?? NONE),
        hasMore ? null : own === undefined ? (activeAt ?? clock) : clock,
      ],
    ];
  });
  return Object.fromEntries(after);
}

function newestBySource({ times, maxEventTime, originOf }: SeenTimes): {
  newest: Map<string | undefined, number>;
  oldestUnplaced?: number;
} {
  const newest = new Map<string | undefined, number>();
  let oldestUnplaced: number | undefined;
  for (let row = 0; row < times.length; row++) {
    const time = times[row];
    if (time > maxEventTime) continue;
    const source = originOf?.(row)?.source;
    if (time > (newest.get(source) ?? NONE)) newest.set(source, time);
    if (source === undefined) oldestUnplaced = Math.min(time, oldestUnplaced ?? time);
  }
  return { newest, oldestUnplaced };
}

/** As in Spark, which has none before 1970. */
export function hasRisen({ used, next }: EventTime): boolean {
  return next !== null && next > Math.max(0, used ?? 0);
}
