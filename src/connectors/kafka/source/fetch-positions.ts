import { MillraceError } from '../../../base/errors.js';
import type { Json } from '../../../base/json.js';
import { allSettledOrThrow } from '../../../base/promises.js';
import { quote } from '../../../base/text.js';
import type { SourceContext } from '../../../contracts/source.js';
import { type Gap, TRUNCATED } from '../client/fetcher.js';
import { type EpochSpan, LeaderEpochs } from '../client/leader-epochs.js';
import type { Topic } from '../client/topic.js';
import type { KafkaSourceOptions } from '../options.js';
import { splitOf } from './partition-reader.js';

/** The topic that positions are of, and the address at which it was reached. */
export type TopicIdentity = { readonly id: string; readonly brokers: string };
/** By partition. Releases before these were stored have none. */
export type StoredEpochs = Readonly<Record<string, readonly EpochSpan[]>>;
type Pinned = TopicIdentity & {
  readonly startAt: string | number;
  readonly offsets: readonly number[];
  readonly epochs?: StoredEpochs;
};

export function topicIdentityOf({ readerState, pinned }: SourceContext): TopicIdentity | undefined {
  return (readerState as { origin?: TopicIdentity } | undefined)?.origin ?? (pinned as Pinned | undefined);
}

/** Where each partition is to be read next, and what it means when that is no longer there. */
export class FetchPositions {
  /** By partition, after the batches so far. Undefined for one that starts wherever it starts. */
  readonly next: (number | undefined)[] = [];
  /** Of the topic that these are of. */
  topicId: string | undefined;
  private readonly epochs = new Map<number, LeaderEpochs>();

  constructor(
    private readonly topic: Topic,
    private readonly options: KafkaSourceOptions,
    private readonly context: SourceContext,
  ) {
    this.topicId = context.readerState === undefined ? undefined : topicIdentityOf(context)?.id;
    for (const [split, offset] of context.positions) this.next[partitionOf(split)] = offset as number;
    this.restoreEpochs((context.readerState as { epochs?: StoredEpochs } | undefined)?.epochs);
  }

  /** To be stored with `next`. */
  get storedEpochs(): StoredEpochs {
    return this.epochsBefore(this.next);
  }

  restoreEpochs(stored: StoredEpochs = {}): void {
    this.epochs.clear();
    for (const [partition, spans] of Object.entries(stored))
      this.epochs.set(Number(partition), new LeaderEpochs(this.topic, Number(partition), spans));
  }

  epochsOf(partition: number): LeaderEpochs {
    const epochs = this.epochs.get(partition) ?? new LeaderEpochs(this.topic, partition);
    this.epochs.set(partition, epochs);
    return epochs;
  }

  /** For a new checkpoint. The start is stored at once, or a restart before the first batch would skip records. */
  async pinStart(): Promise<void> {
    const { topic, context } = this;
    const { startAt: given = 'earliest' } = this.options;
    const startAt = typeof given === 'string' ? given : Math.ceil(Number(given.timestamp));
    if (this.topicId !== undefined || startAt === 'earliest') return;
    const find = async (): Promise<Pinned> => {
      const { id } = await topic.describe();
      const pinned = context.pinned as Pinned | undefined;
      if (pinned?.id === id && pinned.startAt === startAt) return pinned;
      // The ends first, since a record of that time may come between the two questions.
      const ends = await topic.listOffsets('end');
      const found = typeof startAt === 'number' ? await topic.listOffsets(startAt) : [];
      const offsets = ends.map((end, partition) => (found[partition] >= 0 ? found[partition] : end));
      // It learns the epoch before each offset.
      await Promise.all(offsets.map((offset, partition) => this.epochsOf(partition).truncationBefore(offset, offset)));
      return { id, brokers: topic.cluster.name, startAt, offsets, epochs: this.epochsBefore(offsets) };
    };
    const start = await topic.cluster.withRetry(find);
    if (start !== context.pinned) await context.pin(start as Json);
    this.topicId = start.id;
    this.next.push(...start.offsets);
    this.restoreEpochs(start.epochs);
  }

  /**
   * Moves back the positions that the topic no longer has, if the user allows it. Gives what to record, by partition.
   * `ends` has the partitions that can be asked.
   */
  async reconcile(id: string, ends: readonly number[]): Promise<Map<number, string>> {
    const notices = new Map<number, string>();
    if (!this.isSameTopic(id)) {
      notices.set(Math.max(0, ends.findIndex(Number.isFinite)), this.reportReplacedTopic());
      this.next.length = 0;
      this.epochs.clear();
    }
    this.topicId = id;
    const check = async (end: number, partition: number): Promise<void> => {
      const position = this.next[partition];
      const epochs = this.epochsOf(partition);
      if (position === undefined) return;
      const from = await this.topic.cluster.withRetry(() => epochs.truncationBefore(position, end));
      if (from === undefined) return;
      notices.set(partition, this.reportTruncation(partition, from, position));
      this.next[partition] = from;
      this.epochs.set(partition, new LeaderEpochs(this.topic, partition, epochs.before(from)));
    };
    await allSettledOrThrow(ends.map(check));
    return notices;
  }

  /** A broker that is upgraded gives its topics their first ids, and they are still the same topics. */
  isSameTopic(id: string): boolean {
    return (
      this.topicId === undefined || id === this.topicId || (this.topicId.endsWith('/') && id.startsWith(this.topicId))
    );
  }

  /** Throws, unless the user has said to go on. Then it gives the reason to record. */
  reportReplacedTopic(): string {
    return this.reportLoss(
      `The topic ${quote(this.topic.name)} is not the one that the checkpoint has read: it was deleted and made again, or this is another cluster`,
      'read this one from its start',
    );
  }

  reportGap({ partition, from, to, cause }: Gap): string {
    const offsets = `${splitOf(this.topic, partition)}: offsets ${from} to ${to - 1}`;
    return this.reportLoss(`${offsets} are still to be read, and ${cause}`, 'go on without them', offsets);
  }

  private reportTruncation(partition: number, from: number, position: number): string {
    return this.reportLoss(
      `${splitOf(this.topic, partition)} was read up to offset ${position}, but its records from ${from} on ${TRUNCATED}, and new ones take their offsets`,
      `read the new records from offset ${from}`,
    );
  }

  private epochsBefore(offsets: FetchPositions['next'] | readonly number[]): StoredEpochs {
    const all = Array.from(
      this.epochs,
      ([partition, epochs]) => [partition, epochs.before(offsets[partition] ?? 0)] as const,
    );
    return Object.fromEntries(all.filter(([, spans]) => spans.length > 0));
  }

  private reportLoss(fault: string, remedy: string, lostInput = fault): string {
    if (!this.options.skipMissing || this.context.failsOnGap)
      throw new MillraceError(
        'INPUT_GONE',
        `${fault}.\nTo ${remedy}, use --skip-missing (the option skipMissing). Or start again with a new checkpoint.`,
        { fault: lostInput },
      );
    this.context.warn(fault, `${fault}. The query will ${remedy}.`);
    return `${fault}; the query was told to ${remedy}`;
  }
}

export function partitionOf(split: string): number {
  return Number.parseInt(split.slice(split.lastIndexOf('[') + 1), 10);
}
