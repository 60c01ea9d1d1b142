import { surveyTimes } from '../../../base/time.js';
import type { DecodedChunk, DecodeSpec } from '../../../formats/decoding/chunk.js';
import type { AvroReader } from '../../avro/reader.js';
import type { Chunk } from '../../reading/chunk.js';
import type { ChunkCutter } from '../../reading/chunk-cutter.js';
import type { Decode } from '../../reading/payloads.js';
import { type FetcherOptions, type Gap, type OffsetRange, PartitionFetcher } from '../client/fetcher.js';
import type { LeaderEpochs } from '../client/leader-epochs.js';
import type { Topic } from '../client/topic.js';
import { splitOf } from './reader-state.js';
import { type MetadataFields, RecordLines } from './record-lines.js';
import type { TombstoneRule } from './tombstones.js';

const CHUNK_BYTES = 1 << 20;
const MAX_AHEAD_MILLIS = 60_000;
const MAX_TOMBSTONES = 100_000;
// Offsets within a chunk are kept in 32 bits.
const MAX_OFFSET_SPAN = 2 ** 31;
const TOTAL_FETCH_BYTES = 32 << 20;
const MIN_FETCH_BYTES = 64 << 10;
const MAX_FETCH_BYTES = 2 << 20;

export interface KafkaChunk extends Chunk {
  readonly partition: number;
  readonly tombstones: readonly number[];
}

/** What the readers of all partitions share. */
export interface PartitionContext {
  readonly topic: Topic;
  readonly cutter: ChunkCutter;
  readonly metadataFields: MetadataFields;
  readonly avro: AvroReader | undefined;
  readonly decode: Decode | undefined;
  readonly tombstoneRule: TombstoneRule | undefined;
  epochsOf(partition: number): LeaderEpochs;
  /** Throws, or gives the reason to record among the rejected rows, if any. */
  onGap(gap: Gap): string | undefined;
  /** Gives the event-time column, once that is known. Undefined if the job has no event time. */
  readonly timeColumn: (() => string | undefined) | undefined;
  /** How far each partition has been read, in event time or else by the records' timestamps. */
  readonly timesReached: number[];
}

/** Cuts a range of one partition into chunks. */
export class PartitionReader {
  readonly partition: number;
  readonly decoding = new Set<Promise<unknown>>();
  rowsRead = 0;
  private readonly fetcher: PartitionFetcher;
  private lines: RecordLines;
  private chunkEnd: number;
  /** Whether the fetcher stands on a record that is in no chunk yet. */
  private hasPendingRecord = false;
  /** The offset of the last record whose schemas were asked for. Asking twice would count an unknown schema twice. */
  private schemasLoadedAt = -1;

  /** `concurrency` is the number of partitions that are read at once, and share the memory for fetches. */
  constructor(
    private readonly context: PartitionContext,
    range: OffsetRange,
    concurrency: number,
    endsAt?: FetcherOptions['endsAt'],
  ) {
    const share = Math.round(TOTAL_FETCH_BYTES / concurrency);
    const fetchBytes = Math.max(MIN_FETCH_BYTES, Math.min(MAX_FETCH_BYTES, share));
    this.partition = range.partition;
    this.lines = this.newLines();
    this.chunkEnd = range.from;
    const onGap = (gap: Gap): void => {
      const reason = context.onGap(gap);
      if (reason !== undefined) this.lines.addGap(gap.from, reason);
    };
    const epochs = context.epochsOf(range.partition);
    this.fetcher = new PartitionFetcher(context.topic, range, { fetchBytes, epochs, onGap, endsAt });
  }

  get timeReached(): number {
    return this.context.timesReached[this.partition] ?? Number.NEGATIVE_INFINITY;
  }

  get isDone(): boolean {
    return this.fetcher.isDone && this.chunkEnd === this.fetcher.offset && this.lines.count === 0;
  }

  async nextChunk(maxRows: number): Promise<KafkaChunk> {
    const { fetcher, lines } = this;
    for (let wait = this.fill(maxRows); wait; wait = this.fill(maxRows)) await wait;
    this.lines = this.newLines();
    this.rowsRead += lines.count;
    if (!this.context.timeColumn) this.context.timesReached[this.partition] = fetcher.record.timestamp;
    const end = this.hasPendingRecord ? fetcher.record.offset : fetcher.offset;
    // The rest of a long run of offsets without records is left to the next chunk.
    this.chunkEnd = Math.min(end, (lines.firstOffset ?? end) + MAX_OFFSET_SPAN);
    return this.chunkOf(lines, this.chunkEnd);
  }

  /** Adds records until the chunk is full or the range ends. If it has to wait before that, it gives the promise. */
  private fill(maxRows: number): Promise<unknown> | undefined {
    const { fetcher, lines } = this;
    const { record } = fetcher;
    while (lines.count < maxRows && lines.size < CHUNK_BYTES && lines.tombstones.length < MAX_TOMBSTONES) {
      if (!this.hasPendingRecord && !fetcher.next()) return fetcher.isDone ? undefined : fetcher.refill();
      this.hasPendingRecord = true;
      if (record.offset - (lines.firstOffset ?? record.offset) >= MAX_OFFSET_SPAN) return undefined;
      if (record.offset !== this.schemasLoadedAt) {
        this.schemasLoadedAt = record.offset;
        const schemas = lines.loadSchemas(record);
        if (schemas) return schemas;
      }
      lines.add(record);
      this.hasPendingRecord = false;
    }
    return undefined;
  }

  /** Times well ahead of the clock are left out, as the watermark leaves them out. */
  private observeTimes({ columns }: DecodedChunk, spec: DecodeSpec, name: string | undefined): void {
    const { topic, timesReached } = this.context;
    const column = columns[spec.columns.findIndex((column) => column.name === name && column.type === 'timestamp')];
    if (column?.kind !== 'f64') return;
    const { newest } = surveyTimes(column.values, topic.cluster.context.scheduler.now() + MAX_AHEAD_MILLIS);
    timesReached[this.partition] = Math.max(this.timeReached, newest);
  }

  private newLines(): RecordLines {
    const { metadataFields, avro, tombstoneRule, decode } = this.context;
    return new RecordLines(this.partition, metadataFields, avro, tombstoneRule, decode);
  }

  private chunkOf(lines: RecordLines, to: number): KafkaChunk {
    const { partition, context } = this;
    const chunk = context.cutter.chunkOf(lines.finish());
    return {
      // All partitions count as one split here, since a batch may end inside any of them.
      split: context.topic.name,
      source: splitOf(context.topic.name, partition),
      // A row's line is one more than the lines before it, so this makes its line its offset.
      line: (lines.firstOffset ?? to) - 1,
      size: chunk.size,
      partition,
      tombstones: lines.tombstones,
      envelopeAt: (offset) => lines.envelopes.at(offset),
      decode: (spec, section) => {
        const start = section?.from ?? 0;
        const result = chunk.decode(lines.specFrom(start, spec), section).then((decoded) => {
          if (context.timeColumn) this.observeTimes(decoded, spec, context.timeColumn());
          return lines.withOffsets(decoded, start, to);
        });
        const ended: Promise<unknown> = result.catch(() => undefined).then(() => this.decoding.delete(ended));
        this.decoding.add(ended);
        return result;
      },
    };
  }
}

/** Reads the partition that is furthest behind first. Chunks are small, so that a batch can hold several partitions. */
export async function* furthestBehindFirst(
  all: readonly PartitionReader[],
  batchRows: () => number,
): AsyncGenerator<KafkaChunk> {
  for (let readers = all; readers.length > 0; readers = readers.filter(({ isDone }) => !isDone)) {
    const reader = readers.reduce((a, b) =>
      b.timeReached < a.timeReached || (b.timeReached === a.timeReached && b.rowsRead < a.rowsRead) ? b : a,
    );
    // A partition's time is known only as far as its chunks are decoded.
    if (reader.decoding.size > 1 && readers.length > 1) await Promise.race(reader.decoding);
    else yield await reader.nextChunk(Math.ceil(batchRows() / (2 * all.length)));
  }
}
