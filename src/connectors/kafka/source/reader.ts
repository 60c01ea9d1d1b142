import { errorWithRemedy, type MillraceError } from '../../../base/errors.js';
import type { Json } from '../../../base/json.js';
import { quote } from '../../../base/text.js';
import { fieldNamed } from '../../../columns/batch.js';
import type { ColumnSpec } from '../../../columns/schema.js';
import type { Reject } from '../../../contracts/context.js';
import type {
  PollMode,
  Positions,
  Range,
  ResolvedSchema,
  SourceBatch,
  SourceContext,
  SourceOffsets,
  SourceReader,
} from '../../../contracts/source.js';
import { timeColumnOf } from '../../../contracts/source.js';
import type { AvroReader } from '../../avro/reader.js';
import { Batcher, type DecodedBatch } from '../../reading/batcher.js';
import { ChunkCutter } from '../../reading/chunk-cutter.js';
import type { ReaderState as DecoderState } from '../../reading/reader-state.js';
import { Cluster } from '../client/cluster.js';
import { DELETED, type FetchProblem } from '../client/fetcher.js';
import { Topic, topicNotFound } from '../client/topic.js';
import { type KafkaSourceOptions, registryOf } from '../options.js';
import {
  FetchPositions,
  partitionOf,
  type StoredEpochs,
  type TopicIdentity,
  topicIdentityOf,
} from './fetch-positions.js';
import { OffsetCommitter } from './offset-committer.js';
import {
  furthestBehindFirst,
  type KafkaChunk,
  newestTime,
  type PartitionContext,
  PartitionReader,
  splitOf,
} from './partition-reader.js';
import { metadataFieldsOf } from './record-lines.js';

// An idle query looks for new partitions this often.
const METADATA_MILLIS = 1000;
// Once a topic has been quiet for a while, a short trigger no longer asks the broker each time.
const QUIET_MILLIS = 5000;
const QUIET_POLL_MILLIS = 250;

/** The one partition that a task of a group reads. */
interface Share {
  readonly partition: number;
  /** Where it starts, if not at its first record. */
  readonly start: number | undefined;
  /** Whether it has committed any of the partition's records, and so knows its options to be right. */
  readonly hasRead: boolean;
  /** Throws unless the group can go on with a topic of so many partitions. */
  checkCount(partitions: number): void;
  /** Keeps an inferred schema the same in all tasks. It is told the reader's state of each new and each replayed batch. */
  readonly schemaLog?: { propose(state: Json): Promise<void>; rewindTo(state: Json): void };
}

type ReaderState = DecoderState & {
  readonly origin: TopicIdentity;
  readonly epochs?: StoredEpochs;
  /** What the batch records among its rejected rows, of positions that it moves back. */
  readonly notices?: readonly (readonly [partition: number, reason: string])[];
  /** The partitions that had no leader. */
  readonly offline?: readonly number[];
};

interface Survey {
  readonly id: string;
  /** It has holes for a share, and for the partitions that are `offline`. */
  readonly ends: number[];
  readonly offline: number[];
}

export class KafkaReader implements SourceReader {
  finished = false;
  private readonly topic: Topic;
  private readonly offsets: FetchPositions;
  private readonly batcher: Batcher<KafkaChunk>;
  private readonly reading: PartitionContext;
  private readonly mirror: OffsetCommitter | undefined;
  /** Where the poll starts each partition, for those that the next batch has to give a position. */
  private starts = new Map<number, number>();
  /** By partition, for the next batch. */
  private readonly notices = new Map<number, string>();
  /** As the last batch has told the watermark. */
  private offline: readonly number[];
  /** Whether the poll has met a truncation, and has to be made again. */
  private isCutShort = false;
  private mode: PollMode = 'now';
  private lastInput = Number.NaN;
  private lastPoll = Number.NaN;

  static async open(options: KafkaSourceOptions, context: SourceContext, share?: Share): Promise<KafkaReader> {
    const registry = registryOf(options);
    const avro =
      registry &&
      new (await import('../../avro/reader.js')).AvroReader(
        registry,
        options.topic,
        context,
        share?.hasRead ?? context.readerState !== undefined,
      );
    const reader = new KafkaReader(options, context, share, avro || undefined);
    try {
      const { id } = await reader.survey(0, context.follows);
      if (!reader.offsets.isSameTopic(id)) reader.offsets.reportReplacedTopic();
      else reader.committed(context.positions);
      await reader.offsets.pinStart();
      return reader;
    } catch (error) {
      await reader.close();
      throw error;
    }
  }

  private constructor(
    options: KafkaSourceOptions,
    private readonly context: SourceContext,
    private readonly share: Share | undefined,
    avro: AvroReader | undefined,
  ) {
    const cluster = new Cluster(options, context, 'source', topicIdentityOf(context)?.brokers);
    const { schema, label } = context;
    const { keyColumn } = options;
    this.topic = new Topic(cluster, options.topic, () => this.missing(), share?.partition);
    this.offsets = new FetchPositions(this.topic, options, context);
    if (share) this.offsets.next[share.partition] ??= share.start;
    this.offline = (context.readerState as ReaderState | undefined)?.offline ?? [];
    this.batcher = new Batcher(context as SourceContext<Json, DecoderState>);
    this.mirror = label === undefined ? undefined : new OffsetCommitter(this.topic, label);
    const { wanted: fields, timeNames: times } = this.batcher.inferrer;
    const key =
      keyColumn !== undefined && schema.kind === 'declared'
        ? (fieldNamed(schema.columns, keyColumn, 'keyColumn') as ColumnSpec).from[0]
        : keyColumn;
    const carries = schema.kind === 'inferred' && schema.carriesRecords === true;
    const hasTime = schema.kind === 'declared' ? schema.time !== undefined : schema.roles.time.length > 0;
    this.reading = {
      topic: this.topic,
      cutter: new ChunkCutter(false),
      metadataFields: metadataFieldsOf({ fields, times, key, carries }),
      avro,
      epochsOf: (partition) => this.offsets.epochsOf(partition),
      // Nothing was promised of a partition that has no position yet.
      onGap: (gap) =>
        gap.cause === DELETED &&
        this.starts.get(gap.partition) === gap.from &&
        this.offsets.next[gap.partition] === undefined
          ? undefined
          : this.offsets.reportGap(gap),
      newestOf: hasTime
        ? (decoded, spec) =>
            newestTime(decoded, spec, timeColumnOf(schema, this.resolvedSchema), context.scheduler.now())
        : undefined,
      reached: [],
    };
  }

  get resolvedSchema(): ResolvedSchema | undefined {
    return this.batcher.inferrer.resolvedSchema;
  }

  get offset(): number | undefined {
    const { share } = this;
    return share && (this.offsets.next[share.partition] ?? this.starts.get(share.partition));
  }

  async poll(mode: PollMode): Promise<void> {
    const now = this.context.scheduler.now();
    if (mode === 'now' && now - this.lastInput > QUIET_MILLIS && Math.abs(now - this.lastPoll) < QUIET_POLL_MILLIS)
      return;
    this.lastPoll = now;
    this.mode = mode;
    if ((await this.startLanes()) || Number.isNaN(this.lastInput)) this.lastInput = now;
  }

  async next(): Promise<SourceBatch | undefined> {
    const decodedBatch = await this.batcher.next();
    if (!decodedBatch && this.isCutShort) return this.startLanes().then(() => this.next());
    // Tombstones alone show no schema, and are read again with the first row.
    const isUsable =
      decodedBatch !== undefined && (this.resolvedSchema !== undefined || decodedBatch.rejects.length > 0);
    const last = decodedBatch?.isLast === true && !this.isCutShort;
    this.finished = this.mode === 'final' && (!isUsable || last);
    if (!isUsable) return undefined;
    // The ends are asked for again, since a partition that has got records during a backlog is not idle.
    const { id, ends, offline } = await this.survey(0, this.skipsOffline);
    if (!this.offsets.isSameTopic(id)) throw this.missing();
    this.offline = offline;
    const batch = this.toBatch(decodedBatch, this.rangesOf(decodedBatch));
    await this.share?.schemaLog?.propose(batch.readerState);
    const left = ends.map((end, partition) => Math.max(0, end - (this.offsets.next[partition] ?? 0)));
    return {
      ...batch,
      partitions: Object.fromEntries([
        ...left.flatMap((records, partition) => [[splitOf(this.topic, partition), records > 0]]),
        // It may have more, and so is never idle.
        ...offline.map((partition) => [splitOf(this.topic, partition), true]),
      ]),
      backlog: { amount: left.reduce((sum, records) => sum + records, 0), unit: 'records' },
    };
  }

  async replay({ ranges, readerState }: SourceOffsets): Promise<SourceBatch> {
    const { offsets, reading } = this;
    this.share?.schemaLog?.rewindTo(readerState);
    const { origin, epochs, notices = [], offline = [] } = readerState as ReaderState;
    offsets.topicId = origin.id;
    offsets.restoreEpochs(epochs);
    this.offline = offline;
    const lost = offsets.isSameTopic((await this.survey(0, true)).id) ? undefined : offsets.reportReplacedTopic();
    for (const [partition, reason] of notices) this.notices.set(partition, reason);
    for (const { split, from, to } of ranges) if (lost && from !== to) this.notices.set(partitionOf(split), lost);
    async function* chunks(): AsyncGenerator<KafkaChunk> {
      for (const { split, from, to } of lost ? [] : ranges) {
        const range = { partition: partitionOf(split), from: from as number, to: to as number };
        for (const lane = new PartitionReader(reading, range, 1); !lane.isDone; )
          yield await lane.nextChunk(Number.POSITIVE_INFINITY);
      }
    }
    return this.toBatch(await this.batcher.replay(chunks(), readerState as DecoderState), ranges);
  }

  committed(moved: Positions): void {
    for (const [split, offset] of moved) if (offset !== null) this.mirror?.note(partitionOf(split), offset as number);
  }

  async close(): Promise<void> {
    await this.mirror?.close();
    this.topic.cluster.close();
    await this.batcher.close();
    await this.reading.cutter.pool.close();
  }

  /**
   * Whether the other partitions go on while one has no leader. With an event time they wait: they would make its rows
   * late, or else only be held for a watermark that cannot move. A run that ends has to have them all.
   */
  private get skipsOffline(): boolean {
    return this.mode === 'now' && !this.reading.newestOf && this.resolvedSchema?.roles.time.length === 0;
  }

  private survey(maxAge: number, skipsOffline: boolean): Promise<Survey> {
    const { topic, share } = this;
    return topic.cluster.withRetry(async () => {
      const { id, leaders } = await topic.describe(maxAge);
      if (!this.context.onlyReplays) share?.checkCount(leaders.length);
      const ends = await topic.listOffsets('end', skipsOffline);
      return { id, ends, offline: share ? [] : [...leaders.keys()].filter((each) => ends[each] === undefined) };
    });
  }

  /** Has the batcher start on what is unread. Gives whether there is any. */
  private async startLanes(): Promise<boolean> {
    const { offsets, topic, notices, skipsOffline } = this;
    const { id, ends, offline } = await this.survey(this.mode === 'now' ? METADATA_MILLIS : 0, skipsOffline);
    for (const partition of offline) this.warnOfOffline(partition);
    for (const [partition, reason] of await offsets.reconcile(id, ends)) notices.set(partition, reason);
    const isNew = ends.some((_, partition) => offsets.next[partition] === undefined);
    const starts = isNew ? await topic.cluster.withRetry(() => topic.listOffsets('start', skipsOffline)) : [];
    const ranges = ends
      .map((to, partition) => ({ partition, from: offsets.next[partition] ?? starts[partition], to }))
      .filter(({ from }) => from !== undefined);
    const unstored = ranges.filter(
      ({ partition }) =>
        offsets.next[partition] === undefined || !this.context.positions.has(splitOf(topic, partition)),
    );
    this.starts = new Map(unstored.map(({ partition, from }) => [partition, from]));
    for (const partition of notices.keys()) {
      const from = offsets.next[partition];
      if (from !== undefined) this.starts.set(partition, from);
    }
    // A lane makes a batch even if it has no records.
    const hasNews = notices.size > 0 || offline.join() !== this.offline.join();
    const unread = ranges.filter(({ from, to }, i) => from < to || (hasNews && i === 0));
    this.isCutShort = false;
    const lanes = unread.map(
      (range) =>
        new PartitionReader(this.reading, range, unread.length, (problem) => this.endsAt(problem, range.partition)),
    );
    this.batcher.start(furthestBehindFirst(lanes, () => this.batcher.batchRows));
    return lanes.length > 0;
  }

  private endsAt(problem: FetchProblem, partition: number): boolean {
    if (problem === 'no leader') return this.skipsOffline;
    this.offsets.epochsOf(partition).invalidate();
    this.isCutShort = true;
    return true;
  }

  private warnOfOffline(partition: number): void {
    const split = splitOf(this.topic, partition);
    this.context.warn(
      `offline ${split}`,
      `${split} has no leader. The other partitions go on, and it is read when it is back.`,
    );
  }

  /** In the order of the rows, so that a rerun has that order too. */
  private rangesOf({ slices }: DecodedBatch<KafkaChunk>): Range[] {
    const ranges = Array.from(this.starts, ([partition, from]) => ({
      split: splitOf(this.topic, partition),
      from,
      to: from,
    }));
    const next = Object.assign([...this.offsets.next], Object.fromEntries(this.starts));
    for (const { chunk, endLine } of slices) {
      const split = chunk.source;
      const to = endLine + 1;
      const last = ranges.at(-1);
      if (last?.split === split) last.to = to;
      else ranges.push({ split, from: next[chunk.partition] as number, to });
      next[chunk.partition] = to;
    }
    this.starts.clear();
    return ranges;
  }

  private toBatch(
    { slices, readerState, ...decodedBatch }: DecodedBatch<KafkaChunk>,
    ranges: readonly Range[],
  ): SourceBatch {
    const { offsets, topic } = this;
    const isIn = (split: string, offset: number): boolean =>
      offset >= (ranges.find((range) => range.split === split)?.from as number) &&
      offset < (moved.get(split) as number);
    const moved = new Map<string, Json>(ranges.map(({ split, to }) => [split, to]));
    const chunks = [...new Set(slices.map(({ chunk }) => chunk))];
    const tombstones = chunks.reduce(
      (sum, chunk) => sum + chunk.tombstones.filter((offset) => isIn(chunk.source, offset)).length,
      0,
    );
    for (const [split, offset] of moved) offsets.next[partitionOf(split)] = offset as number;
    // A topic that was made again may have fewer partitions.
    for (const split of this.context.positions.keys())
      if (offsets.next[partitionOf(split)] === undefined) moved.set(split, null);
    const notices = [...this.notices];
    this.notices.clear();
    const gaps = notices.map(([partition, reason]): Reject => {
      const source = splitOf(topic, partition);
      const line = (ranges.find(({ split }) => split === source)?.from ?? Number.NaN) as number;
      return { kind: 'gap', reason, origin: { source, line } };
    });
    const own: ReaderState = {
      origin: { id: offsets.topicId as string, brokers: topic.cluster.name },
      epochs: offsets.storedEpochs,
      notices: notices.length > 0 ? notices : undefined,
      offline: this.offline.length > 0 ? this.offline : undefined,
    };
    const rejects = [...gaps, ...decodedBatch.rejects];
    return { ...decodedBatch, rejects, ranges, moved, tombstones, readerState: { ...(readerState as object), ...own } };
  }

  private missing(): MillraceError {
    const { name, cluster } = this.topic;
    if (this.offsets.topicId === undefined) return topicNotFound('INPUT_NOT_FOUND', name, cluster);
    const fault = `The topic ${quote(name)} was deleted from Kafka at ${cluster.name}`;
    const remedy = 'Once it is made again, --skip-missing (the option skipMissing) reads it from its start.';
    return errorWithRemedy('INPUT_GONE', fault, remedy);
  }
}
