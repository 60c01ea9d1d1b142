import { MillraceError } from '../../base/errors.js';
import type { Json } from '../../base/json.js';
import { quote } from '../../base/text.js';
import type { ColumnBatch, Field } from '../../columns/batch.js';
import { typeName } from '../../columns/logical-types.js';
import { concatBatches } from '../../columns/reshape.js';
import { Cluster } from '../../connectors/kafka/client/cluster.js';
import { type Gap, PartitionFetcher, TRUNCATED } from '../../connectors/kafka/client/fetcher.js';
import { type EpochSpan, LeaderEpochs } from '../../connectors/kafka/client/leader-epochs.js';
import { Topic } from '../../connectors/kafka/client/topic.js';
import type { KafkaOptions } from '../../connectors/kafka/options.js';
import { splitOf } from '../../connectors/kafka/source/partition-reader.js';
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
import { IdleSenders, type StoredIdleness } from './idle-senders.js';
import { decodeMessage } from './messages.js';

const FETCH_BYTES = 2 << 20;
const BATCH_BYTES = 16 << 20;

interface ShuffleSourceOptions {
  /** Of the repartition topic. */
  readonly options: KafkaOptions;
  readonly partition: number;
  readonly resolvedSchema: ResolvedSchema;
  /** What warnings call the tasks of the stage before. */
  readonly senders: readonly string[];
  /** Whether the job has `idleAfter`. */
  readonly idles: boolean;
  /** The job's own topic. */
  readonly input: string;
}

/** Rows, and the newest watermark of each sender that has sent one. */
type Received = { readonly batches: readonly ColumnBatch[]; readonly watermarks: ReadonlyMap<number, number> };

type ReaderState = {
  readonly id: string;
  readonly fields?: readonly Field[];
  readonly idleness: StoredIdleness;
  readonly epochs?: readonly EpochSpan[];
};

export function shuffleSource(receiving: ShuffleSourceOptions): Source {
  return {
    kind: 'source',
    type: 'shuffle',
    identify: () => [`the repartition topic ${quote(receiving.options.topic)}`],
    open: async (context) => new ShuffleReader(receiving, context),
  };
}

/** Reads one partition of a repartition topic. To the watermark, each sender is a partition that has reached its mark. */
class ShuffleReader implements SourceReader {
  resolvedSchema: ResolvedSchema;
  finished = false;
  private readonly topic: Topic;
  private readonly split: string;
  private readonly input: Topic;
  private idleness: IdleSenders;
  private epochs: LeaderEpochs;
  private id: string | undefined;
  offset: number;
  private end = 0;
  private fetcher: PartitionFetcher | undefined;
  private mode: PollMode = 'now';

  constructor(
    private readonly receiving: ShuffleSourceOptions,
    private readonly context: SourceContext,
  ) {
    const { options, partition, resolvedSchema } = receiving;
    const readerState = context.readerState as ReaderState | null | undefined;
    // The group has reached these brokers already.
    const cluster = new Cluster(options, context, 'source', true);
    this.topic = new Topic(cluster, options.topic, () => shuffleGone(this.topic.name, 'was deleted'), partition);
    this.split = splitOf(this.topic, partition);
    this.resolvedSchema = withFields(resolvedSchema, readerState?.fields ?? resolvedSchema.fields);
    this.input = new Topic(
      cluster,
      receiving.input,
      () =>
        new MillraceError(
          'INPUT_GONE',
          `The topic ${quote(receiving.input)} was deleted. Make it again, and start a new group.`,
        ),
    );
    this.idleness = new IdleSenders(this.input, readerState?.idleness);
    this.epochs = new LeaderEpochs(this.topic, partition, readerState?.epochs);
    this.id = readerState?.id;
    this.offset = (context.positions.get(this.split) as number | undefined) ?? 0;
  }

  async poll(mode: PollMode): Promise<void> {
    const { topic } = this;
    // A commit is answered before its records can be read, and a run that ends must not miss them.
    const ends = await topic.cluster.withRetry(() =>
      mode === 'now' ? topic.listOffsets('end') : topic.awaitStableOffsets(Number.POSITIVE_INFINITY),
    );
    this.mode = ends ? mode : 'now';
    this.end = ends?.[this.receiving.partition] ?? 0;
    if (this.end !== this.offset) await this.checkTopic();
    const from = await topic.cluster.withRetry(() => this.epochs.truncationBefore(this.offset, this.end));
    if (from !== undefined) this.refuseGap({ from, to: this.offset, cause: TRUNCATED });
    this.fetcher = this.open(this.offset, Math.max(this.offset, this.end));
  }

  /** A change in who is idle makes a batch too, so that the watermark knows of it before time passes. */
  async next(): Promise<SourceBatch | undefined> {
    const { fetcher, offset: from } = this;
    const { budget, batchRows } = this.context;
    const received = fetcher && (await this.receive(fetcher, budget?.rows ?? batchRows));
    const hasChanged = received && (await this.idleness.verify());
    if (fetcher?.isDone) this.fetcher = undefined;
    this.finished = this.mode === 'final' && !this.fetcher;
    if (!received || (this.offset === from && !hasChanged)) return undefined;
    return {
      ...this.batchOf(from, received),
      backlog: { amount: Math.max(0, this.end - this.offset), unit: 'records' },
    };
  }

  async replay({ ranges: [{ from, to }], readerState }: SourceOffsets): Promise<SourceBatch> {
    const { id, idleness, epochs } = readerState as unknown as ReaderState;
    this.id = id;
    this.epochs = new LeaderEpochs(this.topic, this.receiving.partition, epochs);
    await this.checkTopic();
    const received = await this.receive(this.open(from as number, to as number), Number.POSITIVE_INFINITY);
    this.idleness = new IdleSenders(this.input, idleness);
    return this.batchOf(from as number, received);
  }

  async close(): Promise<void> {
    this.topic.cluster.close();
  }

  private open(from: number, to: number): PartitionFetcher {
    const options = { fetchBytes: FETCH_BYTES, epochs: this.epochs, onGap: (gap: Gap) => this.refuseGap(gap) };
    return new PartitionFetcher(this.topic, { partition: this.receiving.partition, from, to }, options);
  }

  private refuseGap({ from, to, cause }: Omit<Gap, 'partition'>): never {
    throw shuffleGone(this.topic.name, `has lost rows: offsets ${from} to ${to - 1}`, ` of ${this.split} ${cause}`);
  }

  private async receive(fetcher: PartitionFetcher, maxRows: number): Promise<Received> {
    const batches: ColumnBatch[] = [];
    const watermarks = new Map<number, number>();
    const maxBytes = Number.isFinite(maxRows) ? BATCH_BYTES : maxRows;
    for (let rows = 0, bytes = 0; !fetcher.isDone && rows < maxRows && bytes < maxBytes; ) {
      if (!fetcher.next()) {
        if (!fetcher.isDone) await fetcher.refill();
        continue;
      }
      const where = `${this.split}:${fetcher.record.offset}`;
      const message = decodeMessage(fetcher.record.value, where);
      bytes += fetcher.record.valueLength;
      if ('rows' in message) {
        this.checkSchema(message.rows, where);
        batches.push(message.rows);
        rows += message.rows.length;
        continue;
      }
      if (message.mark.watermark !== null) watermarks.set(message.from, message.mark.watermark);
      this.idleness.update(message.from, message.mark);
    }
    this.offset = fetcher.offset;
    return { batches, watermarks };
  }

  private batchOf(from: number, { batches, watermarks }: Received): SourceBatch {
    const { split, idleness } = this;
    const { senders, idles } = this.receiving;
    const fields = this.context.schema.kind === 'declared' ? undefined : this.resolvedSchema.fields;
    return {
      ranges: [{ split, from, to: this.offset }],
      moved: new Map([[split, this.offset]]),
      readerState: { id: this.id, fields, idleness: idleness.stored, epochs: this.epochs.before(this.offset) } as Json,
      // One that has more to read never stops counting.
      partitions: Object.fromEntries(senders.map((name, sender) => [name, idles && !idleness.idle.includes(sender)])),
      watermarks: new Map(Array.from(watermarks, ([sender, watermark]) => [senders[sender], watermark])),
      rows: concatBatches(this.resolvedSchema.fields, batches),
      rejects: [],
    };
  }

  /** An inferred schema grows alike in all tasks. Under a declared one, the rows may be of an earlier version of the job. */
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
    this.id ??= id;
    if (!id.startsWith(this.id)) throw shuffleGone(this.topic.name, 'was deleted and made again');
  }
}

/** Fields that format 1 has stored or sent lack their role. */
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
