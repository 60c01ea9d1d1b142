import { isUtf8 } from 'node:buffer';
import { MillraceError } from '../../base/errors.js';
import type { Json } from '../../base/json.js';
import { plural, quote } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import type { Epoch, Reject } from '../../contracts/context.js';
import type { SinkContext, SinkWriter } from '../../contracts/sink.js';
import { RecordCursor } from '../../formats/kafka/record.js';
import { joinLines } from '../../formats/lines.js';
import { isS3, openStorage, placeIn } from '../../storage/places.js';
import { writeAtomically } from '../../storage/storage.js';
import { Transient } from '../patience.js';
import { Destination } from './destination.js';
import { Refusal } from './faults.js';
import { settleTransactions } from './hanging.js';
import { type Marker, Markers } from './markers.js';
import type { KafkaOptions, Manner } from './options.js';
import { Producer, type Refused } from './producer.js';

/** The newest batch that had records, and its file in the checkpoint. */
type Staged = { readonly batch: number; readonly attempt: string; readonly file: string; readonly chunks: number };
type Receipt = {
  readonly topic: string;
  readonly brokers: string;
  readonly markerOffset: number;
  readonly staged?: Staged;
};

// The broker has forgotten this producer, or has ended its transaction. A new one mends that.
const STALE_PRODUCER = [45, 46, 47, 48, 49, 52, 59, 90, 120];

/**
 * Stages records in the checkpoint, and publishes them in transactions that each carry a marker.
 *
 * A transaction cannot be resumed, and whether one was committed is not known after a crash or a lost answer. So
 * every start and every failure is met in one way: fence, read the marker, and go on after it.
 */
export class KafkaWriter implements SinkWriter {
  private readonly context: SinkContext;
  private readonly destination: Destination;
  private readonly markers: Markers;
  private readonly transactionalId: string;
  private staged: Staged | undefined;
  private publishedFile: string | undefined;
  /** The producer, and the newest marker that is known to be committed. */
  private session: { readonly producer: Producer; marker: Marker | undefined } | undefined;

  static async open(options: KafkaOptions, manner: Manner, context: SinkContext): Promise<KafkaWriter> {
    const writer = new KafkaWriter(options, context);
    try {
      await writer.recover(manner);
      return writer;
    } catch (error) {
      await writer.close();
      throw error;
    }
  }

  private constructor(options: KafkaOptions, context: SinkContext) {
    const receipt = context.receipt as Receipt | undefined;
    this.context = context;
    this.transactionalId = ['millrace', context.queryId, context.task ?? [], context.name].flat().join('-');
    this.destination = new Destination(options, context, receipt?.brokers);
    this.markers = new Markers(
      this.destination.topic.cluster,
      options.topic,
      this.transactionalId,
      receipt?.markerOffset ?? 0,
    );
    this.staged = receipt?.topic === options.topic ? receipt.staged : undefined;
  }

  /** The most that a record's key, value and headers may take. */
  get mostBodyBytes(): number {
    return this.destination.mostBodyBytes;
  }

  async stage(epoch: Epoch, rows: ColumnBatch, reject: (row: Reject) => void): Promise<Receipt> {
    return this.stageChunks(epoch, rows.length > 0 ? await this.destination.encode(rows, reject) : undefined);
  }

  /** Each is one transaction's worth of outgoing records. */
  async stageChunks(epoch: Epoch, given: Iterable<Uint8Array> | undefined): Promise<Receipt> {
    const { topic } = this.destination;
    let chunks = 0;
    function* counted(all: Iterable<Uint8Array>): Generator<Uint8Array> {
      for (const chunk of all) {
        chunks++;
        yield chunk;
      }
    }
    if (given) {
      const file = await this.context.staging.write(epoch, counted(given));
      this.staged = { batch: epoch.batchId, attempt: epoch.attempt, file, chunks };
    }
    return { topic: topic.name, brokers: topic.cluster.name, markerOffset: this.markers.offset, staged: this.staged };
  }

  async publish(receipt: Json): Promise<void> {
    const { staged } = receipt as Receipt;
    if (!staged || staged.file === this.publishedFile) return;
    let chunk = 0;
    for await (const records of this.context.staging.read(staged.file))
      await this.publishChunk(staged, chunk++, records);
    await this.context.staging.remove(staged.file);
    this.publishedFile = staged.file;
  }

  async close(): Promise<void> {
    this.destination.topic.cluster.close();
  }

  private async recover(manner: Manner): Promise<void> {
    const { staged, destination } = this;
    const { staging, nextBatchId, warn } = this.context;
    const { name } = destination.topic;
    const receipt = this.context.receipt as Receipt | undefined;
    const present = await staging.list();
    const isThere = present.includes(receipt?.staged?.file ?? '');
    if (isThere && !staged) {
      throw new MillraceError(
        'CHECKPOINT_MISMATCH',
        `The checkpoint ${this.context.checkpoint} has rows for the topic ${quote(receipt?.topic ?? '')} that may not be published yet.\nRun once more with that topic, before you change it to ${quote(name)}.`,
      );
    }
    await destination.open(manner, !staged);
    if (receipt?.topic !== name && nextBatchId > 0)
      warn(
        'new-output',
        `The topic ${quote(name)} is a new output of this checkpoint: it gets no rows of earlier batches.`,
      );
    const marker = await this.inSession(async (session) => session.marker);
    if (staged && isThere && !marker && receipt?.markerOffset)
      warn(
        'no-marker',
        `${this.markers.topic.name} has lost this query's markers, so batch ${staged.batch} is published again, and its rows may come twice.`,
      );
    // A file that has gone was published, unless the marker says otherwise: then reading it fails.
    if (staged && !isThere && (!marker || isPublished(marker, staged, staged.chunks - 1)))
      this.publishedFile = staged.file;
    if (staged) await this.publish({ staged });
    for (const file of present) await staging.remove(file);
  }

  private publishChunk(staged: Staged, chunk: number, records: Uint8Array): Promise<void> {
    const { queryId: query, scheduler } = this.context;
    return this.inSession(async (session) => {
      const { producer } = session;
      if (isPublished(session.marker, staged, chunk)) return;
      const rows = await this.destination.deliveryOf(records, staged.batch + chunk);
      const refused: Refused[] = [];
      await producer.begin([rows.topic, [...rows.records.keys()]], [this.markers.topic, [0]]);
      const offsets = [...(await producer.send(rows, (each) => refused.push(each)))];
      const marker = { query, batch: staged.batch, attempt: staged.attempt, chunk, offsets };
      // Before the marker, from which on the transaction may be committed by a later run.
      if (refused.length > 0) await this.setAside(marker, refused);
      const mark = this.markers.deliveryOf(marker, scheduler.now());
      const [[, offset]] = await producer.send(mark, ({ reason }) => {
        throw new Refusal(0, `the marker for ${mark.topic.name} was refused: ${reason}`);
      });
      await producer.commit();
      session.marker = marker;
      this.markers.offset = offset;
    });
  }

  private inSession<T>(work: (session: NonNullable<KafkaWriter['session']>) => Promise<T>): Promise<T> {
    const { topic } = this.destination;
    return topic.cluster.patiently(async () => {
      try {
        if (!this.session) {
          await this.markers.create((await topic.describe()).replicas);
          // Or an owner that was fenced would fence its successor in turn.
          await this.context.confirm();
          const producer = await Producer.fence(topic.cluster, this.transactionalId);
          const marker = await settleTransactions(producer, topic, this.markers);
          this.session = { producer, marker: this.checked(marker) };
        }
        return await work(this.session);
      } catch (error) {
        this.session = undefined;
        throw error instanceof Refusal && STALE_PRODUCER.includes(error.code)
          ? new Transient(`it has ended a transaction with error ${error.code}`)
          : error;
      }
    });
  }

  private checked(marker: Marker | undefined): Marker | undefined {
    const { checkpoint, nextBatchId } = this.context;
    const { batch = nextBatchId - 1, attempt = marker?.attempt } = this.staged ?? {};
    if (!marker || marker.batch < batch || (marker.batch === batch && marker.attempt === attempt)) return marker;
    throw new MillraceError(
      'OUTPUT_IN_USE',
      `The topic ${quote(this.destination.topic.name)} holds a batch ${marker.batch} that the checkpoint ${checkpoint} does not know, so that is an older copy, or a copy of it is running.\n` +
        `Use the newer checkpoint. To go on anyway, which may repeat rows, delete the topic ${this.markers.topic.name}.`,
    );
  }

  /** Their batch is committed, so they get a file of their own, which another try replaces. */
  private async setAside({ batch, attempt, chunk }: Marker, refused: readonly Refused[]): Promise<void> {
    const { disk, name, warn } = this.context;
    const folder = this.context.rejectedFolder as string;
    const file = `refused-${String(batch).padStart(10, '0')}-${attempt}-${name}-${chunk}.jsonl`;
    const [path, lines] = [placeIn(folder, file), joinLines(refused.length, (i) => refusalLine(refused[i]))];
    if (isS3(folder) || this.context.isShared)
      await (await openStorage(folder, this.context, 'shared')).create(file, lines);
    else await disk.makeFolder(folder).then(() => writeAtomically(disk, path, lines));
    warn(
      'refused',
      `Kafka refused ${plural(refused.length, 'record')} of batch ${batch}, now in ${path}: ${refused[0].reason}.`,
    );
  }
}

function isPublished(marker: Marker | undefined, { batch }: Staged, chunk: number): boolean {
  return marker?.batch === batch && marker.chunk >= chunk;
}

function refusalLine({ record: { body }, reason }: Refused): string {
  const record = new RecordCursor();
  record.open(body, 0);
  record.readBody(0, body.length);
  const [key, raw] = [record.key, record.value].map((bytes) =>
    bytes?.toString(isUtf8(bytes) && bytes[0] !== 0 ? 'utf8' : 'base64'),
  );
  return JSON.stringify({ kind: 'refused', reason: `Kafka refused its record: ${reason}`, position: null, key, raw });
}
