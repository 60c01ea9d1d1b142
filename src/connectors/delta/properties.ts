// The table properties that a writer has to keep to, with Delta's defaults.
import { DAY, HOUR, NEVER } from '../../base/time.js';
import type { Snapshot } from './log/snapshot.js';

export const TXN_RETENTION = 'delta.setTransactionRetentionDuration';

const MILLIS_IN: Readonly<Record<string, number>> = {
  microsecond: 0.001,
  millisecond: 1,
  second: 1000,
  minute: 60_000,
  hour: HOUR,
  day: DAY,
  week: 7 * DAY,
};

export function property({ metaData }: Snapshot, name: string): string | undefined {
  return metaData.configuration?.[name]?.trim().toLowerCase();
}

/** Reads Spark's `interval 1 week 2 days`. What cannot be read never ends, so nothing is deleted by a guess. */
function interval(text: string): number {
  const terms = text.replace(/^interval\s+/, '').split(/\s+(?=\d)/);
  const millis = terms.reduce((sum, term) => {
    const [, count, unit] = /^(\d+(?:\.\d+)?)\s+([a-z]+?)s?$/.exec(term) ?? [];
    return sum + Number(count) * MILLIS_IN[unit];
  }, 0);
  return Number.isNaN(millis) ? NEVER : millis;
}

function count(text: string | undefined, otherwise: number): number {
  return /^-?\d+$/.test(text ?? '') ? Number(text) : otherwise;
}

/** For how many milliseconds a removed file is kept. */
export function fileRetention(snapshot: Snapshot): number {
  return interval(property(snapshot, 'delta.deletedFileRetentionDuration') ?? '7 days');
}

/** For how many milliseconds commits are kept. */
export function logRetention(snapshot: Snapshot): number {
  if (property(snapshot, 'delta.enableExpiredLogCleanup') === 'false') return NEVER;
  return interval(property(snapshot, 'delta.logRetentionDuration') ?? '30 days');
}

export function checkpointInterval(snapshot: Snapshot, otherwise = 100): number {
  return Math.max(1, count(property(snapshot, 'delta.checkpointInterval'), otherwise));
}

/** How many of the first columns have statistics. */
export function indexedColumns(snapshot: Snapshot): number {
  const columns = count(property(snapshot, 'delta.dataSkippingNumIndexedCols'), 32);
  return columns < 0 ? Number.POSITIVE_INFINITY : columns;
}

/** The property that asks for checkpoints with typed statistics, which we do not write. */
export function typedStatsProperty(snapshot: Snapshot): string | undefined {
  const [asStruct, asJson] = ['delta.checkpoint.writeStatsAsStruct', 'delta.checkpoint.writeStatsAsJson'];
  if (property(snapshot, asStruct) === 'true') return asStruct;
  return property(snapshot, asJson) === 'false' ? asJson : undefined;
}
