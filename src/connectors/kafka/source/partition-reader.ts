import { surveyTimes } from '../../../base/time.js';
import type { NumberColumn } from '../../../columns/batch.js';
import type { DecodedChunk, DecodeSpec } from '../../../formats/decoding/chunk.js';
import type { AvroReader } from '../../avro/reader.js';
import type { Chunk } from '../../reading/chunk.js';
import type { ChunkCutter } from '../../reading/chunk-cutter.js';
import { type FetcherOptions, type Gap, type OffsetRange, PartitionFetcher } from '../client/fetcher.js';
import type { LeaderEpochs } from '../client/leader-epochs.js';
import type { Topic } from '../client/topic.js';
import { type MetadataFields, RecordLines } from './record-lines.js';

const CHUNK_BYTES = 1 << 20;
const BELIEVABLE_MILLIS = 60_000;
const MAX_TOMBSTONES = 100_000;
// Offsets within a chunk are kept in 32 bits.
const WIDEST_CHUNK = 2 ** 31;
const ALL_FETCHES = 32 << 20;
const SMALLEST_FETCH = 64 << 10;
const LARGEST_FETCH = 2 << 20;

export interface KafkaChunk extends Chunk {
  readonly partition: number;
  readonly tombstones: readonly number[];
}

/** What all partitions of a source are read with. */
export interface PartitionContext {
  readonly topic: Topic;
  readonly cutter: ChunkCutter;
  readonly metadataFields: MetadataFields;
  readonly avro: AvroReader | undefined;
  epochsOf(partition: number): LeaderEpochs;
  /** Throws, or says what to record among the rejected rows, if anything. */
  onGap(gap: Gap): string | undefined;
  /** The newest believable event time of a piece. Absent where the job has no event time. */
  readonly newestOf: ((decoded: DecodedChunk, spec: DecodeSpec) => number) | undefined;
  /** By partition: how far each has been read, in event time or else by its records' own times. */
  readonly reached: number[];
}

export function splitOf(topic: Topic, partition: number): string {
  return `${topic.name}[${partition}]`;
}

/** The newest time in a piece's column, but for those that are well after `now`. */
export function newestTime({ columns }: DecodedChunk, spec: DecodeSpec, name: string | undefined, now: number): number {
  const at = spec.columns.findIndex((each) => each.name === name && each.type === 'timestamp');
  const times = (columns[at] as NumberColumn | undefined)?.values as Float64Array | undefined;
  return times ? surveyTimes(times, now + BELIEVABLE_MILLIS).newest : Number.NEGATIVE_INFINITY;
}

/** Cuts a stretch of one partition into chunks. */
export class PartitionReader {
  readonly partition: number;
  readonly decoding = new Set<Promise<unknown>>();
  rowsRead = 0;
  private readonly fetcher: PartitionFetcher;
  private lines: RecordLines;
  private chunkEnd: number;
  /** Whether `records` stands on one that no chunk has yet. */
  private isHolding = false;
  /** The last whose schema was asked for. Asking twice would count a stray twice. */
  private prepared = -1;

  /** `lanes` are read at once. */
  constructor(
    private readonly reading: PartitionContext,
    range: OffsetRange,
    lanes: number,
    endsAt?: FetcherOptions['endsAt'],
  ) {
    const fetchBytes = Math.round(Math.max(SMALLEST_FETCH, Math.min(LARGEST_FETCH, ALL_FETCHES / lanes)));
    this.partition = range.partition;
    this.lines = this.newLines();
    this.chunkEnd = range.from;
    const onGap = (gap: Gap): void => {
      const reason = reading.onGap(gap);
      if (reason !== undefined) this.lines.addGap(gap.from, reason);
    };
    const epochs = reading.epochsOf(range.partition);
    this.fetcher = new PartitionFetcher(reading.topic, range, { fetchBytes, epochs, onGap, endsAt });
  }

  get reached(): number {
    return this.reading.reached[this.partition] ?? Number.NEGATIVE_INFINITY;
  }

  get isDone(): boolean {
    return this.fetcher.isDone && this.chunkEnd === this.fetcher.offset && this.lines.count === 0;
  }

  async nextChunk(maxRows: number): Promise<KafkaChunk> {
    const { fetcher, lines } = this;
    for (let wait = this.fill(maxRows); wait; wait = this.fill(maxRows)) await wait;
    this.lines = this.newLines();
    this.rowsRead += lines.count;
    if (!this.reading.newestOf) this.reading.reached[this.partition] = fetcher.record.timestamp;
    const reached = this.isHolding ? fetcher.record.offset : fetcher.offset;
    // The rest of a long run of offsets without records is left to the next chunk.
    this.chunkEnd = Math.min(reached, (lines.firstOffset ?? reached) + WIDEST_CHUNK);
    return this.chunkOf(lines, this.chunkEnd);
  }

  /** Adds records until the chunk is full or the stretch ends. Else it gives what has to be waited for. */
  private fill(maxRows: number): Promise<unknown> | undefined {
    const { fetcher, lines } = this;
    const { record } = fetcher;
    while (lines.count < maxRows && lines.size < CHUNK_BYTES && lines.tombstones.length < MAX_TOMBSTONES) {
      if (!this.isHolding && !fetcher.next()) return fetcher.isDone ? undefined : fetcher.refill();
      this.isHolding = true;
      if (record.offset - (lines.firstOffset ?? record.offset) >= WIDEST_CHUNK) return undefined;
      if (record.offset !== this.prepared) {
        this.prepared = record.offset;
        const schemas = lines.loadSchemas(record);
        if (schemas) return schemas;
      }
      lines.add(record);
      this.isHolding = false;
    }
    return undefined;
  }

  private newLines(): RecordLines {
    return new RecordLines(this.partition, this.reading.metadataFields, this.reading.avro);
  }

  private chunkOf(lines: RecordLines, to: number): KafkaChunk {
    const { partition, reading } = this;
    const piece = reading.cutter.chunkOf(lines.finish());
    return {
      // One for all, since a batch may end inside any partition.
      split: reading.topic.name,
      source: splitOf(reading.topic, partition),
      // A place is the line after those before it, and here that is an offset.
      line: (lines.firstOffset ?? to) - 1,
      size: piece.size,
      partition,
      tombstones: lines.tombstones,
      envelopeAt: (offset) => lines.envelopes.at(offset),
      decode: (spec, section) => {
        const result = piece.decode(spec, section).then((decoded) => {
          if (reading.newestOf) reading.reached[partition] = Math.max(this.reached, reading.newestOf(decoded, spec));
          return lines.withOffsets(decoded, section?.from ?? 0, to);
        });
        const ended: Promise<unknown> = result.catch(() => undefined).then(() => this.decoding.delete(ended));
        this.decoding.add(ended);
        return result;
      },
    };
  }
}

/** The lane that is furthest behind goes first. Chunks are small, so that a batch has some of each that it needs. */
export async function* furthestBehindFirst(
  all: readonly PartitionReader[],
  batchRows: () => number,
): AsyncGenerator<KafkaChunk> {
  for (let lanes = all; lanes.length > 0; lanes = lanes.filter(({ isDone }) => !isDone)) {
    const reader = lanes.reduce((a, b) =>
      b.reached < a.reached || (b.reached === a.reached && b.rowsRead < a.rowsRead) ? b : a,
    );
    // Its time is known only as far as it is decoded.
    if (reader.decoding.size > 1 && lanes.length > 1) await Promise.race(reader.decoding);
    else yield await reader.nextChunk(Math.ceil(batchRows() / (2 * all.length)));
  }
}
