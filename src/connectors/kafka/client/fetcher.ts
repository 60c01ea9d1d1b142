import { messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../patience.js';
import { codeOf, OUT_OF_RANGE } from './errors.js';
import type { LeaderEpochs } from './leader-epochs.js';
import type { Fetched } from './read-requests.js';
import type { Topic } from './topic.js';
import { loadZstandard, ZSTANDARD } from './wire/codecs.js';
import { RecordCursor } from './wire/record.js';
import { type RecordBatch, splitBatches } from './wire/record-batch.js';

export interface Stretch {
  readonly partition: number;
  readonly from: number;
  readonly to: number;
}

/** Offsets that cannot be read, and why: "have been deleted". */
export interface Gap extends Stretch {
  readonly cause: string;
}

export interface Fetching {
  readonly fetchBytes: number;
  /** Of what was read before. It is kept up to date. */
  readonly epochs?: LeaderEpochs;
  /** It may throw. If it does not, the gap is skipped. */
  onGap(gap: Gap): void;
  /** Whether to end the stretch where this keeps it from going on, and to leave the rest to a later one. */
  endsAt?(trouble: Trouble): boolean;
}

export type Trouble = 'truncation' | 'no leader';

export const DELETED = 'have been deleted';
export const TRUNCATED = 'were lost by Kafka, in an unclean election or a crash';

type Arrival = 'end' | Gap | { readonly batches: RecordBatch[]; readonly aborted: Fetched['aborted'] };

/** The batches that a read-committed consumer sees, of those that one fetch gave. */
export function committedBatches(batches: readonly RecordBatch[], aborted: Fetched['aborted']): Set<RecordBatch> {
  const coming = aborted.toSorted((a, b) => b.firstOffset - a.firstOffset);
  const aborting = new Set<bigint | undefined>();
  const committed = batches.filter((batch) => {
    while (coming.length > 0 && coming[coming.length - 1].firstOffset < batch.nextOffset)
      aborting.add(coming.pop()?.producer);
    // A producer has one transaction at a time, so its next marker ends that one.
    if (batch.isControl) aborting.delete(batch.producer);
    return !batch.isControl && !aborting.has(batch.producer);
  });
  return new Set(committed);
}

/** The committed records of a stretch of one partition. The next fetch is under way while one is read. */
export class PartitionRecords {
  /** After `step`. */
  readonly record = new RecordCursor();
  /** All before this has been given, or is not there to give. */
  offset: number;
  private coming: Promise<Arrival> | undefined;
  /** Last first. */
  private batches: RecordBatch[] = [];
  private committed = new Set<RecordBatch>();
  private batch:
    | { readonly base: number; readonly next: number; readonly time: number; readonly stamp: number | undefined }
    | undefined;
  private left = 0;

  constructor(
    private readonly topic: Topic,
    private stretch: Stretch,
    private readonly fetching: Fetching,
  ) {
    this.offset = stretch.from;
    this.request(stretch.from);
  }

  get isDone(): boolean {
    return this.offset >= this.stretch.to;
  }

  /** Moves to the next record. False where it is done, or has to `refill`. */
  step(): boolean {
    const { record, stretch } = this;
    while (this.offset < stretch.to) {
      const { batch } = this;
      if (batch === undefined) {
        if (!this.openBatch()) return false;
      } else if (this.left-- > 0) {
        record.readRecord(batch.base, batch.time);
        if (record.offset < this.offset) continue;
        if (batch.stamp !== undefined) record.timestamp = batch.stamp;
        this.passTo(record.offset + 1);
        return record.offset < stretch.to;
      } else {
        this.passTo(batch.next);
        this.batch = undefined;
      }
    }
    return false;
  }

  async refill(): Promise<void> {
    const arrival = await (this.coming as Promise<Arrival>);
    if (arrival === 'end') {
      this.stretch = { ...this.stretch, to: this.offset };
      return;
    }
    if ('cause' in arrival) {
      this.skip(arrival);
      return this.request(this.offset);
    }
    const { batches, aborted } = arrival;
    this.request(batches[batches.length - 1].nextOffset);
    if (batches.some(({ codec }) => codec === ZSTANDARD)) await loadZstandard();
    this.committed = committedBatches(batches, aborted);
    this.batches = batches.reverse();
  }

  private passTo(offset: number): void {
    this.offset = Math.max(this.offset, Math.min(offset, this.stretch.to));
  }

  private skip(gap: Gap): void {
    this.fetching.onGap({ ...gap, from: this.offset, to: Math.min(gap.to, this.stretch.to) });
    this.passTo(gap.to);
  }

  private openBatch(): boolean {
    const batch = this.batches.pop();
    if (!batch) return false;
    const { baseOffset: base, nextOffset: next } = batch;
    this.passTo(base);
    if (this.isDone || !this.committed.has(batch)) this.passTo(next);
    else {
      try {
        this.record.open(batch.records(), 0);
        this.batch = { base, next, time: batch.baseTimestamp, stamp: batch.appendedAt };
        this.left = batch.count;
      } catch (error) {
        this.skip({ ...this.stretch, to: next, cause: `are in a batch that cannot be read: ${messageOf(error)}` });
      }
    }
    return true;
  }

  private request(offset: number): void {
    this.coming = offset < this.stretch.to ? this.topic.cluster.withRetry(() => this.fetchFrom(offset)) : undefined;
    // A failure is raised when the reader gets there, if it ever does.
    this.coming?.catch(() => undefined);
  }

  private async fetchFrom(offset: number): Promise<Arrival> {
    const { topic, stretch } = this;
    const { fetchBytes: mostBytes, epochs, endsAt } = this.fetching;
    const { partition } = stretch;
    if (!(await topic.describe()).leaders[partition] && endsAt?.('no leader')) return 'end';
    const fetched = await topic.fetch({ partition, offset, mostBytes }).catch((error) => {
      if (codeOf(error) !== OUT_OF_RANGE) throw error;
    });
    const given = fetched ? splitBatches(fetched.records).filter(({ nextOffset }) => nextOffset > offset) : [];
    const diverges = (await epochs?.divergenceAt(given)) ?? Number.POSITIVE_INFINITY;
    const batches = given.filter(({ baseOffset }) => baseOffset < diverges);
    epochs?.note(batches);
    if (fetched && batches.length > 0) return { batches, aborted: fetched.aborted };
    if (given.length === 0 && diverges > offset) {
      const start = (await topic.offsets('start', true))[partition];
      if (start > offset) return { ...stretch, to: start, cause: DELETED };
      // Never taken for a gap: a slow store of old records looks like this too.
      if (await topic.reaches(partition, offset + 1))
        throw new RetryableError(`${topic.name}[${partition}] gives nothing at offset ${offset}`);
    }
    return endsAt?.('truncation') ? 'end' : { ...stretch, cause: TRUNCATED };
  }
}
