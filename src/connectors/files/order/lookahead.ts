import type { Column } from '../../../columns/batch.js';
import type { DecodedChunk } from '../../../formats/decoding/chunk.js';
import type { Batcher } from '../../reading/batcher.js';
import type { Chunk } from '../../reading/chunk.js';

const NEWEST = Number.POSITIVE_INFINITY;

export interface LookaheadLimits {
  readonly bytes: number;
  readonly chunks: number;
}

/** The oldest time in the input that was looked at, and the last chunk of it, unless that was all. */
export interface Outlook<C> {
  readonly oldest: number;
  readonly reached?: C;
}

/**
 * The records' times, with Infinity for those that have none. A date that waits for others to show the order of day and
 * month could be any time, and is -Infinity.
 */
export function timesIn(decoded: DecodedChunk, column: number): Float64Array {
  const { values, valid } = decoded.columns[column] as Extract<Column, { kind: 'f64' }>;
  if (!valid && decoded.rejects.length === 0 && decoded.dateEvidence.size === 0) return values;
  const times = values.map((time, record) => (valid?.[record] === 0 ? NEWEST : Number.isNaN(time) ? -NEWEST : time));
  for (const { record } of decoded.rejects) times[record] = NEWEST;
  return times;
}

export function leastOf(numbers: Float64Array): number {
  let least = NEWEST;
  for (let i = 0; i < numbers.length; i++) if (numbers[i] < least) least = numbers[i];
  return least;
}

/** Looks at the times of the rows that come next. They are decoded ahead in any case, so this decodes nothing twice. */
export class Lookahead<C extends Chunk> {
  /** For a piece that batches take bit by bit: the oldest time from each record on. */
  private readonly rests = new WeakMap<DecodedChunk, Float64Array>();
  /** Once the end has been seen: the oldest time after each piece. Small batches would else look at all again. */
  private readonly later = new WeakMap<DecodedChunk, number>();

  constructor(private readonly batcher: Batcher<C>) {}

  /** `column` is the number of the event-time column in the plan. */
  async look(column: number, reach: LookaheadLimits): Promise<Outlook<C>> {
    const seen: [DecodedChunk, number][] = [];
    let oldest = NEWEST;
    let later = NEWEST;
    for (let bytes = 0; ; ) {
      const { job, decoded } = (await this.batcher.peek(seen.length)) ?? {};
      if (!job || !decoded) break;
      const own = this.oldestFrom(decoded, column, job.recordsTaken);
      oldest = Math.min(oldest, own);
      seen.push([decoded, own]);
      later = this.later.get(decoded) ?? NEWEST;
      if (this.later.has(decoded)) break;
      bytes += job.recordsTaken === 0 ? job.size : 0;
      if (bytes > reach.bytes || seen.length > reach.chunks) return { oldest, reached: job.chunk };
    }
    for (const [decoded, own] of seen.reverse()) {
      this.later.set(decoded, later);
      later = Math.min(later, own);
    }
    return { oldest: later };
  }

  private oldestFrom(decoded: DecodedChunk, column: number, record: number): number {
    if (record === 0) return leastOf(timesIn(decoded, column));
    const rests = this.rests.get(decoded) ?? suffixMinima(timesIn(decoded, column));
    this.rests.set(decoded, rests);
    return rests[record];
  }
}

function suffixMinima(numbers: Float64Array): Float64Array {
  const minima = numbers.slice();
  for (let i = minima.length - 2; i >= 0; i--) if (minima[i + 1] < minima[i]) minima[i] = minima[i + 1];
  return minima;
}
