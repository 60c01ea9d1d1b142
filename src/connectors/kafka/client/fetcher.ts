import { messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';
import type { LeaderEpochs } from './leader-epochs.js';
import type { FetchResponse } from './read-requests.js';
import type { Topic } from './topic.js';
import { loadZstandard, ZSTANDARD } from './wire/codecs.js';
import { RecordCursor } from './wire/record.js';
import type { RecordBatch } from './wire/record-batch.js';

export interface OffsetRange {
  readonly partition: number;
  readonly from: number;
  readonly to: number;
}

/** Offsets that cannot be read. The `cause` ends a sentence about them: "have been deleted". */
export interface Gap extends OffsetRange {
  readonly cause: string;
  /** Whether the offsets lie before the log start offset, as after retention. */
  readonly isDeleted?: boolean;
}

export interface FetcherOptions {
  readonly fetchBytes: number;
  /** The leader epochs of what was read before. The fetcher adds to them. */
  readonly epochs?: LeaderEpochs;
  /** Unless this throws, the gap is skipped. */
  onGap(gap: Gap): void;
  /** Whether to end the range at this problem, and leave the rest to a later fetcher. */
  endsAt?(problem: FetchProblem, partition: number): boolean;
}

export type FetchProblem = 'truncation' | 'no leader';

export const TRUNCATED = 'were lost by Kafka, in an unclean election or a crash';

type OpenBatch = Readonly<{ base: number; next: number; time: number; logAppendTime: number | undefined }>;
type FetchResult = 'end' | Gap | FetchResponse;

/** The batches of one fetch that a read_committed consumer sees. */
export function committedBatches({ batches, aborted }: FetchResponse): Set<RecordBatch> {
  const upcoming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint | undefined>();
  const committed = batches.filter((batch) => {
    while (upcoming.length > 0 && upcoming[upcoming.length - 1].firstOffset < batch.nextOffset)
      aborting.add(upcoming.pop()?.producer);
    // A producer has one transaction at a time, so its next control batch ends the aborted one.
    if (batch.isControl) aborting.delete(batch.producer);
    return !batch.isControl && !aborting.has(batch.producer);
  });
  return new Set(committed);
}

/** Reads the committed records in a range of one partition. The next fetch is under way while one is read. */
export class PartitionFetcher {
  /** The record that `next` has moved to. */
  readonly record = new RecordCursor();
  /** The next offset to read. Every record before it has been given, or is not there. */
  offset: number;
  private nextFetch: Promise<FetchResult> | undefined;
  /** The unread batches of the last fetch, in reverse order. */
  private batches: RecordBatch[] = [];
  private committed = new Set<RecordBatch>();
  private batch: OpenBatch | undefined;
  private recordsLeft = 0;

  constructor(
    private readonly topic: Topic,
    private range: OffsetRange,
    private readonly options: FetcherOptions,
  ) {
    this.offset = range.from;
    this.prefetch(range.from);
  }

  get isDone(): boolean {
    return this.offset >= this.range.to;
  }

  /** Moves to the next record. False if the range is done, or `refill` has to be called first. */
  next(): boolean {
    const { record, range } = this;
    while (this.offset < range.to) {
      const { batch } = this;
      if (batch === undefined) {
        if (!this.openBatch()) return false;
      } else if (this.recordsLeft-- > 0) {
        record.readRecord(batch.base, batch.time);
        if (record.offset < this.offset) continue;
        if (batch.logAppendTime !== undefined) record.timestamp = batch.logAppendTime;
        this.advanceTo(record.offset + 1);
        return record.offset < range.to;
      } else {
        this.advanceTo(batch.next);
        this.batch = undefined;
      }
    }
    return false;
  }

  /** Waits for the next fetch, unless the range is done. */
  async refill(): Promise<void> {
    if (this.isDone) return;
    const result = await (this.nextFetch as Promise<FetchResult>);
    if (result === 'end') {
      this.range = { ...this.range, to: this.offset };
      return;
    }
    if ('cause' in result) {
      this.skip(result);
      return this.prefetch(this.offset);
    }
    const { batches } = result;
    this.prefetch(batches[batches.length - 1].nextOffset);
    if (batches.some(({ codec }) => codec === ZSTANDARD)) await loadZstandard();
    this.committed = committedBatches(result);
    this.batches = batches.reverse();
  }

  private advanceTo(offset: number): void {
    this.offset = Math.max(this.offset, Math.min(offset, this.range.to));
  }

  private skip(gap: Gap): void {
    this.options.onGap({ ...gap, from: this.offset, to: Math.min(gap.to, this.range.to) });
    this.advanceTo(gap.to);
  }

  private openBatch(): boolean {
    const batch = this.batches.pop();
    if (!batch) return false;
    const { baseOffset: base, nextOffset: next } = batch;
    this.advanceTo(base);
    if (this.isDone || !this.committed.has(batch)) this.advanceTo(next);
    else {
      try {
        this.record.open(batch.records());
        this.batch = { base, next, time: batch.baseTimestamp, logAppendTime: batch.logAppendTime };
        this.recordsLeft = batch.count;
      } catch (error) {
        this.skip({ ...this.range, to: next, cause: `are in a batch that cannot be read: ${messageOf(error)}` });
      }
    }
    return true;
  }

  private prefetch(offset: number): void {
    this.nextFetch = offset < this.range.to ? this.topic.cluster.withRetry(() => this.fetchFrom(offset)) : undefined;
    // A failure is thrown by the `refill` that awaits this fetch, if any does.
    this.nextFetch?.catch(() => undefined);
  }

  private async fetchFrom(offset: number): Promise<FetchResult> {
    const { topic, range } = this;
    const { fetchBytes: maxBytes, epochs, endsAt } = this.options;
    const { partition } = range;
    if (!(await topic.describe()).leaders[partition] && endsAt?.('no leader', partition)) return 'end';
    const fetched = await topic.fetchIfInRange({ partition, offset, maxBytes });
    const unread = fetched?.batches.filter(({ nextOffset }) => nextOffset > offset) ?? [];
    const diverges = (await epochs?.divergenceAt(unread)) ?? Number.POSITIVE_INFINITY;
    const batches = unread.filter(({ baseOffset }) => baseOffset < diverges);
    epochs?.add(batches);
    if (fetched && batches.length > 0) return { batches, aborted: fetched.aborted };
    if (unread.length === 0 && diverges > offset) {
      const start = (await topic.listOffsets('logStart', true))[partition];
      if (start > offset) return { ...range, to: start, cause: 'have been deleted', isDeleted: true };
      // An empty fetch is never taken for a gap, since slow tiered storage looks like this too.
      if (await topic.reaches(partition, offset + 1))
        throw new RetryableError(`${topic.name}[${partition}] gives nothing at offset ${offset}`);
    }
    return endsAt?.('truncation', partition) ? 'end' : { ...range, cause: TRUNCATED };
  }
}
