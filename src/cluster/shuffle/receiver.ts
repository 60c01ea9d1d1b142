import { MillraceError } from '../../base/errors.js';
import { sameJson } from '../../base/json.js';
import { quote } from '../../base/text.js';
import type { ColumnBatch, Field } from '../../columns/batch.js';
import { typeName } from '../../columns/logical-types.js';
import { concatBatches } from '../../columns/reshape.js';
import { Cluster } from '../../connectors/kafka/client/cluster.js';
import { type Gap, PartitionFetcher, TRUNCATED } from '../../connectors/kafka/client/fetcher.js';
import { type EpochSpan, LeaderEpochs } from '../../connectors/kafka/client/leader-epochs.js';
import { Topic } from '../../connectors/kafka/client/topic.js';
import type { KafkaOptions } from '../../connectors/kafka/options.js';
import { splitOf } from '../../connectors/kafka/source/reader-state.js';
import type {
  PollMode,
  ResolvedSchema,
  Source,
  SourceBatch,
  SourceContext,
  SourceOffsets,
  SourceReader,
} from '../../contracts/source.js';
import { findMisfit } from '../../operators/stored-rows.js';
import { IdleSenders, type Origins, type StoredIdleness } from './idle-senders.js';
import { decodeMessage } from './messages.js';

const FETCH_BYTES = 2 << 20;
const BATCH_BYTES = 16 << 20;

interface ShuffleSourceOptions {
  /** The options of the repartition topic. */
  readonly options: KafkaOptions;
  readonly partition: number;
  readonly resolvedSchema: ResolvedSchema;
  /** The names of the previous stage's tasks, for warnings. */
  readonly senders: readonly string[];
  /** Whether the senders can be idle, by `idleAfter`. */
  readonly hasIdleTimeout: boolean;
  /** As in `Origins`. */
  readonly origins: readonly { readonly options: KafkaOptions; readonly partitions: number }[];
  readonly isDirect: boolean;
}

/** Rows, and the newest watermark of each sender that has sent one. */
type Received = { readonly batches: readonly ColumnBatch[]; readonly watermarks: ReadonlyMap<string, number> };

/** Stored in the checkpoint. `id` is the topic's id, and `fields` is an inferred schema. */
type ShuffleReaderState = {
  readonly id: string | undefined;
  readonly fields?: readonly Readonly<Field>[];
  readonly idleness: StoredIdleness;
  readonly epochs?: readonly EpochSpan[];
};

type ShuffleContext = SourceContext<number, ShuffleReaderState | null>;
type ShuffleBatch = SourceBatch<number, ShuffleReaderState>;

export function shuffleSource(shuffle: ShuffleSourceOptions): Source {
  return {
    kind: 'source',
    type: 'shuffle',
    identify: () => [`the repartition topic ${quote(shuffle.options.topic)}`],
    open: async (context: ShuffleContext) => new ShuffleReader(shuffle, context),
  };
}

/** Reads one partition of a repartition topic. To the watermark, each sender counts as one partition of the input. */
class ShuffleReader implements SourceReader<number, ShuffleReaderState> {
  resolvedSchema: ResolvedSchema;
  finished = false;
  private readonly topic: Topic;
  private readonly split: string;
  private readonly origins: Origins;
  private idleness: IdleSenders;
  private epochs: LeaderEpochs;
  private topicId: string | undefined;
  private position: number;
  /** Whether the last call has given no batch, so that the task's watermark has taken in all that was received. */
  private isCaughtUp = false;
  private end = 0;
  private fetcher: PartitionFetcher | undefined;
  private mode: PollMode = 'now';

  constructor(
    private readonly shuffle: ShuffleSourceOptions,
    private readonly context: ShuffleContext,
  ) {
    const { options, partition, resolvedSchema, origins, isDirect } = shuffle;
    const { readerState } = context;
    // The group has reached these brokers already.
    const cluster = new Cluster(options, context, 'SOURCE_FAILED', true);
    this.topic = new Topic(cluster, options.topic, () => shuffleGone(this.topic.name, 'was deleted'), partition);
    this.split = splitOf(this.topic.name, partition);
    this.resolvedSchema = withFields(resolvedSchema, readerState?.fields ?? resolvedSchema.fields);
    const topics = origins.map(({ options, partitions }) => ({ topic: this.originOf(options), partitions }));
    this.origins = { topics, isDirect };
    this.idleness = new IdleSenders(this.origins, readerState?.idleness);
    this.epochs = new LeaderEpochs(this.topic, partition, readerState?.epochs);
    this.topicId = readerState?.id;
    this.position = context.positions.get(this.split) ?? 0;
  }

  get offset(): number | undefined {
    return this.isCaughtUp ? this.idleness.offsetIfIdle(this.shuffle.senders.length) : undefined;
  }

  async poll(mode: PollMode): Promise<void> {
    const { topic } = this;
    // A broker acknowledges a commit before its records can be read, and a run that ends must not miss them.
    const ends = await topic.cluster.withRetry(() =>
      mode === 'now' ? topic.listOffsets('lastStable') : topic.awaitStableOffsets(Number.POSITIVE_INFINITY),
    );
    this.mode = ends ? mode : 'now';
    this.end = ends?.[this.shuffle.partition] ?? 0;
    if (this.end !== this.position) await this.checkTopic();
    const from = await topic.cluster.withRetry(() => this.epochs.truncationBefore(this.position, this.end));
    if (from !== undefined) this.refuseGap({ from, to: this.position, cause: TRUNCATED });
    this.fetcher = this.open(this.position, Math.max(this.position, this.end));
  }

  /** A change in the idle senders makes a batch too, so that the watermark knows of it before time passes. */
  async next(): Promise<ShuffleBatch | undefined> {
    const { fetcher, position: from } = this;
    const { budget, batchRows } = this.context;
    const received = fetcher && (await this.receive(fetcher, budget?.rows ?? batchRows));
    const hasChanged = received && (await this.idleness.refresh());
    if (fetcher?.isDone) this.fetcher = undefined;
    this.finished = this.mode === 'final' && !this.fetcher;
    this.isCaughtUp = !received || (this.position === from && !hasChanged);
    if (!received || this.isCaughtUp) return undefined;
    const amount = Math.max(0, this.end - this.position);
    return { ...this.batchOf(from, received), isLast: !this.fetcher, backlog: { amount, unit: 'records' } };
  }

  async replay({ ranges, readerState }: SourceOffsets<number, ShuffleReaderState>): Promise<ShuffleBatch> {
    const [{ from, to }] = ranges;
    const { id, idleness, epochs } = readerState;
    this.topicId = id;
    this.epochs = new LeaderEpochs(this.topic, this.shuffle.partition, epochs);
    await this.checkTopic();
    const received = await this.receive(this.open(from, to), Number.POSITIVE_INFINITY);
    this.idleness = new IdleSenders(this.origins, idleness);
    return this.batchOf(from, received);
  }

  async close(): Promise<void> {
    for (const cluster of new Set([this.topic.cluster, ...this.origins.topics.map(({ topic }) => topic.cluster)]))
      cluster.close();
  }

  /** A topic on the same brokers, with the same login, shares the connections of the repartition topic. */
  private originOf(options: KafkaOptions): Topic {
    const own = this.shuffle.options;
    const isAlike = sameJson(options.brokers, own.brokers) && options.sasl === own.sasl && options.ssl === own.ssl;
    const cluster = isAlike ? this.topic.cluster : new Cluster(options, this.context, 'SOURCE_FAILED', true);
    const deleted = `The topic ${quote(options.topic)} was deleted. Make it again, and start a new group.`;
    return new Topic(cluster, options.topic, () => new MillraceError('INPUT_GONE', deleted));
  }

  private open(from: number, to: number): PartitionFetcher {
    const options = { fetchBytes: FETCH_BYTES, epochs: this.epochs, onGap: (gap: Gap) => this.refuseGap(gap) };
    return new PartitionFetcher(this.topic, { partition: this.shuffle.partition, from, to }, options);
  }

  private refuseGap({ from, to, cause }: Omit<Gap, 'partition'>): never {
    throw shuffleGone(this.topic.name, `has lost rows: offsets ${from} to ${to - 1}`, ` of ${this.split} ${cause}`);
  }

  private async receive(fetcher: PartitionFetcher, maxRows: number): Promise<Received> {
    const batches: ColumnBatch[] = [];
    const watermarks = new Map<string, number>();
    const maxBytes = Number.isFinite(maxRows) ? BATCH_BYTES : maxRows;
    for (let rows = 0, bytes = 0; !fetcher.isDone && rows < maxRows && bytes < maxBytes; ) {
      if (!fetcher.next()) {
        await fetcher.refill();
        continue;
      }
      const where = `${this.split}:${fetcher.record.offset}`;
      const message = decodeMessage(fetcher.record.value, where);
      bytes += fetcher.record.valueLength;
      if ('rows' in message) {
        this.checkSchema(message.rows, where);
        batches.push(message.rows);
        rows += message.rows.length;
      } else {
        const { from, mark } = message;
        if (mark.watermark !== null) watermarks.set(this.shuffle.senders[from], mark.watermark);
        this.idleness.update(from, mark);
      }
    }
    this.position = fetcher.offset;
    return { batches, watermarks };
  }

  private batchOf(from: number, { batches, watermarks }: Received): ShuffleBatch {
    const { split, idleness } = this;
    const { senders, hasIdleTimeout } = this.shuffle;
    const fields = this.context.schema.kind === 'declared' ? undefined : this.resolvedSchema.fields;
    return {
      ranges: [{ split, from, to: this.position }],
      moved: new Map([[split, this.position]]),
      readerState: { id: this.topicId, fields, idleness: idleness.stored, epochs: this.epochs.before(this.position) },
      // A sender that is not idle is reported as having more to read, so that it holds the watermark back.
      partitions: Object.fromEntries(
        senders.map((name, sender) => [name, hasIdleTimeout && !idleness.idle.includes(sender)]),
      ),
      watermarks,
      rows: concatBatches(this.resolvedSchema.fields, batches),
      rejects: [],
    };
  }

  /** An inferred schema grows alike in all tasks. Under a declared one, rows may be from an older job. */
  private checkSchema({ fields, columns }: ColumnBatch, where: string): void {
    const { resolvedSchema } = this;
    if (this.context.schema.kind === 'inferred') {
      if (fields.length > resolvedSchema.fields.length) this.resolvedSchema = withFields(resolvedSchema, fields);
      return;
    }
    const misfit = findMisfit(fields, resolvedSchema.fields, (at) => columns[at].valid?.includes(0) ?? false);
    if (!misfit) return;
    throw new MillraceError(
      'CHECKPOINT_MISMATCH',
      `${where} holds rows from another version of the job, which do not fit its column ${quote(misfit.name)} (${typeName(misfit)}).\n` +
        'Stop the group, run that version with --once, and then start this one.',
    );
  }

  private async checkTopic(): Promise<void> {
    const { id } = await this.topic.cluster.withRetry(() => this.topic.describe(0));
    this.topicId ??= id;
    if (!id.startsWith(this.topicId)) throw shuffleGone(this.topic.name, 'was deleted and made again');
  }
}

/** Fields that were stored or sent in format 1 have no `role`, so the record column is taken from the schema. */
function withFields(resolvedSchema: ResolvedSchema, fields: readonly Field[]): ResolvedSchema {
  const record = resolvedSchema.fields.find(({ role }) => role === 'record');
  return { ...resolvedSchema, fields: fields.map((field) => (field.name === record?.name ? record : field)) };
}

export function shuffleGone(topic: string, what: string, detail = ''): MillraceError {
  const fault = `The group's repartition topic ${quote(topic)} ${what}`;
  return new MillraceError(
    'INPUT_GONE',
    `${fault}${detail}.\nStart a group with a new name, checkpoint and output. Have its topics keep records (retention.ms) for longer than it is ever stopped.`,
    { fault },
  );
}
