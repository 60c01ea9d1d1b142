import type { NumberColumn } from '../../../columns/batch.js';
import type { DecodedChunk, DecodeSpec } from '../../../formats/decoding/chunk.js';
import type { AvroReader } from '../../avro/reader.js';
import type { PieceCutter } from '../../reading/pieces.js';
import type { Chunk } from '../../reading/read-ahead.js';
import { type Fetching, type Gap, PartitionRecords, type Stretch } from '../client/fetcher.js';
import type { LeaderEpochs } from '../client/leader-epochs.js';
import type { Topic } from '../client/topic.js';
import { type Extras, RecordLines } from './record-lines.js';

const CHUNK_BYTES = 1 << 20;
const BELIEVABLE_MILLIS = 60_000;
const MOST_TOMBSTONES = 100_000;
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
export interface Reading {
  readonly topic: Topic;
  readonly cutter: PieceCutter;
  readonly extras: Extras;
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
  let newest = Number.NEGATIVE_INFINITY;
  for (const time of (columns[at] as NumberColumn | undefined)?.values ?? [])
    if (time > newest && time <= now + BELIEVABLE_MILLIS) newest = time;
  return newest;
}

/** Cuts a stretch of one partition into chunks. */
export class PartitionReader {
  readonly partition: number;
  readonly decoding = new Set<Promise<unknown>>();
  taken = 0;
  private readonly records: PartitionRecords;
  private lines: RecordLines;
  private cutAt: number;
  /** Whether `records` stands on one that no chunk has yet. */
  private isHolding = false;
  /** The last whose schema was asked for. Asking twice would count a stray twice. */
  private prepared = -1;

  /** `lanes` are read at once. */
  constructor(
    private readonly reading: Reading,
    stretch: Stretch,
    lanes: number,
    endsAt?: Fetching['endsAt'],
  ) {
    const fetchBytes = Math.round(Math.max(SMALLEST_FETCH, Math.min(LARGEST_FETCH, ALL_FETCHES / lanes)));
    this.partition = stretch.partition;
    this.lines = this.newLines();
    this.cutAt = stretch.from;
    const onGap = (gap: Gap): void => {
      const reason = reading.onGap(gap);
      if (reason !== undefined) this.lines.addGap(gap.from, reason);
    };
    const epochs = reading.epochsOf(stretch.partition);
    this.records = new PartitionRecords(reading.topic, stretch, { fetchBytes, epochs, onGap, endsAt });
  }

  get reached(): number {
    return this.reading.reached[this.partition] ?? Number.NEGATIVE_INFINITY;
  }

  get isDone(): boolean {
    return this.records.isDone && this.cutAt === this.records.offset && this.lines.count === 0;
  }

  async cut(mostRows: number): Promise<KafkaChunk> {
    const { records, lines } = this;
    for (let wait = this.fill(mostRows); wait; wait = this.fill(mostRows)) await wait;
    this.lines = this.newLines();
    this.taken += lines.count;
    if (!this.reading.newestOf) this.reading.reached[this.partition] = records.record.timestamp;
    const reached = this.isHolding ? records.record.offset : records.offset;
    // The rest of a long run of offsets without records is left to the next chunk.
    this.cutAt = Math.min(reached, (lines.firstOffset ?? reached) + WIDEST_CHUNK);
    return this.chunkOf(lines, this.cutAt);
  }

  /** Adds records until the chunk is full or the stretch ends. Else it gives what has to be waited for. */
  private fill(mostRows: number): Promise<unknown> | undefined {
    const { records, lines } = this;
    const { record } = records;
    while (lines.count < mostRows && lines.size < CHUNK_BYTES && lines.tombstones.length < MOST_TOMBSTONES) {
      if (!this.isHolding && !records.step()) return records.isDone ? undefined : records.refill();
      this.isHolding = true;
      if (record.offset - (lines.firstOffset ?? record.offset) >= WIDEST_CHUNK) return undefined;
      if (record.offset !== this.prepared) {
        this.prepared = record.offset;
        const schemas = lines.prepare(record);
        if (schemas) return schemas;
      }
      lines.add(record);
      this.isHolding = false;
    }
    return undefined;
  }

  private newLines(): RecordLines {
    return new RecordLines(this.partition, this.reading.extras, this.reading.avro);
  }

  private chunkOf(lines: RecordLines, to: number): KafkaChunk {
    const { partition, reading } = this;
    const piece = reading.cutter.hold(lines.finish());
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
          return lines.locate(decoded, section?.from ?? 0, to);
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
    const lane = lanes.reduce((a, b) =>
      b.reached < a.reached || (b.reached === a.reached && b.taken < a.taken) ? b : a,
    );
    // Its time is known only as far as it is decoded.
    if (lane.decoding.size > 1 && lanes.length > 1) await Promise.race(lane.decoding);
    else yield await lane.cut(Math.ceil(batchRows() / (2 * all.length)));
  }
}
