import { plural, quote } from '../base/text.js';
import { NO_WATERMARK } from './event-time.js';
import { parsePartition, type Watermark } from './watermark.js';
import type { EventTimes } from './watermarks.js';

const LONG_SILENCE = 30_000;

/**
 * Names the partition or the source that keeps a set of watermarks from following the others, if it has been silent
 * for long, or since `runStart`.
 */
export function describeLaggard(
  set: readonly Watermark[],
  times: EventTimes,
  clock: number,
  runStart = NO_WATERMARK,
): string | undefined {
  const all = set.flatMap((watermark) =>
    Object.entries(times[watermark.name]?.partitions ?? {}).map(([name, [newest, activeAt]]) => ({
      ...parsePartition(name),
      watermark,
      newest: newest ?? NO_WATERMARK,
      activeAt,
    })),
  );
  const [slowest] = all
    .filter(({ watermark }) => watermark.rule.idleAfter === undefined)
    .sort((a, b) => a.newest - a.watermark.rule.delay - (b.newest - b.watermark.rule.delay) || 0);
  if (!slowest || slowest.activeAt === null) return undefined;
  const { watermark, sourceId, split, newest, activeAt } = slowest;
  if (!all.some((other) => other.newest > newest + other.watermark.rule.delay)) return undefined;
  const isLong = clock - activeAt >= LONG_SILENCE;
  if (!isLong && runStart === NO_WATERMARK) return undefined;
  if (!isLong && activeAt >= runStart && newest > NO_WATERMARK) return undefined;
  const silence = `has had no input ${isLong ? `for ${plural(Math.round((clock - activeAt) / 1000), 'second')}` : 'in this run'}, and holds the watermark back`;
  if (all.every((other) => other.sourceId === sourceId))
    return `Partition ${split} ${silence}. To go on without a silent partition, set idleAfter (--idle-after).`;
  const source = quote(watermark.sources.find(({ id }) => id === sourceId)?.name ?? sourceId);
  const who = split === '' ? `The source ${source}` : `Partition ${split} of the source ${source}`;
  return `${who} ${silence}. To go on without it, give its withWatermark the option idleAfter.`;
}
