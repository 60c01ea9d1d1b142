// A leader that was elected without all records, or has lost some in a power cut, writes new records at offsets that
// were read already. Only the records' leader epochs show such a truncation (KIP-320).

import { endOfEpoch, READ_UNCOMMITTED } from './read-requests.js';
import type { Topic } from './topic.js';
import type { RecordBatch } from './wire/record-batch.js';

/** Offsets that were seen with this leader epoch. */
export type EpochSpan = readonly [epoch: number, from: number, to: number];

// Enough spans to find where the logs diverge after several elections.
const KEPT_SPANS = 4;

/** The leader epochs of what was read from one partition. No method retries. */
export class LeaderEpochs {
  private spans: EpochSpan[];
  /** The leader's epoch when the log last agreed with the position. */
  private validatedEpoch: number | undefined;

  constructor(
    private readonly topic: Topic,
    private readonly partition: number,
    stored: readonly EpochSpan[] = [],
  ) {
    this.spans = [...stored];
  }

  /** The spans to store with the position `offset`. Fetching may be further on. */
  before(offset: number): EpochSpan[] {
    return this.spans
      .filter(([, from]) => from < offset)
      .slice(-KEPT_SPANS)
      .map(([epoch, from, to]) => [epoch, from, Math.min(to, offset)]);
  }

  add(batches: readonly RecordBatch[]): void {
    for (const { leaderEpoch, baseOffset, nextOffset } of batches) {
      const [epoch, from, to] = this.spans.at(-1) ?? [-1, 0, 0];
      if (leaderEpoch < 0 || nextOffset <= to) continue;
      if (leaderEpoch === epoch) this.spans[this.spans.length - 1] = [epoch, from, nextOffset];
      else this.spans.push([leaderEpoch, baseOffset, nextOffset]);
    }
  }

  /** The first offset that was read, and that the log which gave these batches no longer has. */
  async divergenceAt(batches: readonly RecordBatch[]): Promise<number | undefined> {
    const epoch = this.spans.at(-1)?.[0];
    // Two logs that have the same epoch at an offset agree up to there.
    const agrees = batches.length > 0 && batches.every(({ leaderEpoch }) => leaderEpoch === epoch);
    return agrees ? undefined : this.divergence();
  }

  /** Makes the next `truncationBefore` ask the leader, even if no election is known. */
  invalidate(): void {
    this.validatedEpoch = undefined;
  }

  /** The offset at which the log was truncated, if that is before `position`. The log ends at `end`. */
  async truncationBefore(position: number, end: number): Promise<number | undefined> {
    const { topic, partition } = this;
    this.spans = this.before(position);
    const current = (await topic.describe()).leaderEpochs[partition];
    if (position <= end && current === this.validatedEpoch) return undefined;
    const diverges = await this.divergence();
    // After an election the end can be behind for a while, though the records are there.
    if (diverges !== undefined || (position > end && !(await topic.reaches(partition, position))))
      return Math.max(
        (await topic.listOffsets('logStart', true))[partition],
        Math.min(diverges ?? end, await this.startOfCurrentEpoch()),
      );
    if (this.spans.length === 0 && position > 0 && current >= 0) this.add(await this.batchesAt(position - 1));
    this.validatedEpoch = current;
    return undefined;
  }

  private async divergence(): Promise<number | undefined> {
    const { topic, partition } = this;
    let diverges: number | undefined;
    for (const [epoch, from, to] of this.spans.toReversed()) {
      const onLeader = await endOfEpoch(await topic.leader(partition), topic.name, partition, epoch);
      if (!onLeader) break;
      if (onLeader.epoch === epoch) return onLeader.end < to ? onLeader.end : diverges;
      // A replica that was filled after compaction does not know the epochs whose records were all removed.
      if (onLeader.end >= to && !(await this.batchesAt(from)).some(({ baseOffset }) => baseOffset < to)) continue;
      diverges = Math.min(from, onLeader.end);
    }
    return diverges;
  }

  /** All that the leader has written came after the loss. Nothing more is known of a position without epochs. */
  private async startOfCurrentEpoch(): Promise<number> {
    const { topic, partition } = this;
    const epoch = (await topic.describe(0)).leaderEpochs[partition];
    return epoch > 0
      ? ((await endOfEpoch(await topic.leader(partition), topic.name, partition, epoch - 1))?.end ?? 0)
      : 0;
  }

  private async batchesAt(offset: number): Promise<RecordBatch[]> {
    const request = { partition: this.partition, offset, maxBytes: 1, isolation: READ_UNCOMMITTED };
    return (await this.topic.fetchIfInRange(request))?.batches ?? [];
  }
}
