import { countByte } from '../../base/bytes.js';
import { MAX_RECORD_BYTES } from '../../base/limits.js';
import {
  type ByteRange,
  type ChunkBytes,
  chunkBytesOf,
  type DecodedChunk,
  type DecodeSpec,
  PADDING,
} from '../../formats/decoding/chunk.js';
import { DecodePool } from '../../formats/decoding/decode-pool.js';
import {
  dialectAt,
  firstRecordOffset,
  frameRecords,
  holdsRecord,
  oversizedScanner,
} from '../../formats/decoding/framing.js';
import { newlineOf } from '../../formats/decoding/records.js';
import type { Dialect } from '../../formats/dialect.js';
import { BufferPool } from './buffer-pool.js';
import { type ByteStream, fill, STALLED } from './byte-stream.js';
import type { Chunk } from './chunk.js';
import { CoalescingDecoder } from './coalescing-decoder.js';

export const CHUNK_BYTES = 4 * 2 ** 20;
// The longest record, and its line break.
const MAX_CHUNK_BYTES = MAX_RECORD_BYTES + 2;
const NO_BYTES: Buffer = Buffer.alloc(0);
// Of a record that is too long to hold, only the start is kept for its reject, and the end for a file's position.
const EXCERPT_BYTES = 1024;
const LAST_BYTES = 4096;
const SKIP_BYTES = 2 ** 20;

/** A chunk of text, to which the source still has to add where it is from. It keeps its bytes until it is released. */
export interface TextChunk
  extends Pick<Chunk, 'size' | 'decode' | 'release'>,
    Pick<ChunkBytes, 'dialect' | 'nonRowRanges' | 'skippedLines'> {
  /** What follows in the stream. A last record that nothing ends is a chunk of its own, which is marked `tail`. */
  readonly after: 'more' | 'stall' | 'end' | 'tail-follows' | 'tail';
  /** How many bytes of the stream the chunk stands for. That is its size, unless its record was too long to hold. */
  readonly span: number;
  /** A warning about input that was skipped. */
  readonly notice?: string;
  bytes(): Buffer;
  /** The last bytes of the span: all of them, or at least 4 KB. */
  lastBytes(): Buffer;
}

interface CutOptions {
  readonly expectedBytes: number;
  /** The size of a chunk, unless a record is longer. */
  readonly chunkBytes?: number;
  /** Whether the stream starts in the middle of a line whose start has been read as a row. */
  readonly torn?: boolean;
}

/** Cuts streams of text into chunks of whole records, which decode themselves on its pool of threads. */
export class ChunkCutter {
  readonly pool = new DecodePool();
  private readonly buffers: BufferPool;
  private readonly resultBuffers = new BufferPool(true);
  private readonly decoder: Pick<DecodePool, 'decode'>;

  /** With `reusesBuffers`, the caller promises to release the chunks. */
  constructor(private readonly reusesBuffers: boolean) {
    this.buffers = new BufferPool(reusesBuffers);
    this.decoder = reusesBuffers ? new CoalescingDecoder(this.pool, this.buffers) : this.pool;
  }

  /** Frees the buffers that wait to be used again. */
  freeBuffers(): void {
    this.buffers.clear();
    this.resultBuffers.clear();
  }

  /** Frees the buffers that the last batch did without. The first batch needs more than the others. */
  trimBuffers(): void {
    this.buffers.trim();
    this.resultBuffers.trim();
  }

  /** A later header changes the dialect, so each chunk has the dialect of its own start. */
  async *cut(stream: ByteStream, firstDialect: Dialect, options: CutOptions): AsyncGenerator<TextChunk> {
    const { expectedBytes, chunkBytes = CHUNK_BYTES } = options;
    let dialect = firstDialect;
    let torn = options.torn ?? false;
    let carried: Buffer | null = NO_BYTES;
    for (let room = Math.min(chunkBytes, expectedBytes + 1); carried; room = roomAfter(carried, chunkBytes)) {
      const buffer = this.buffers.take(room);
      const { length, last } = await fill(stream, buffer.subarray(0, room), carried.copy(buffer));
      const bytes = buffer.fill(0, length, length + PADDING).subarray(0, length);
      const { nonRowRanges, notice, ...frame } = frameRecords({ buffer, length, dialect, torn }, false);
      // What stands before a record does not count towards the record's limit.
      const whole = frame.length || (length === MAX_CHUNK_BYTES ? firstRecordOffset(bytes, dialect) : 0);
      if (whole === 0 && length === MAX_CHUNK_BYTES) {
        carried = yield* this.skip(stream, bytes, dialect);
        torn = false;
        continue;
      }
      const records = { buffer, length: whole, dialect, nonRowRanges, torn: torn && whole > 0 };
      carried = Buffer.from(bytes.subarray(whole));
      dialect = dialectAt(records, whole);
      torn &&= whole === 0;
      const tail = last === 0 ? tailOf(carried, dialect, torn) : undefined;
      const after = last === 0 ? (tail ? 'tail-follows' : 'end') : last === STALLED ? 'stall' : 'more';
      if (whole > 0 || after !== 'more') yield { ...this.chunkOf(records, after), notice };
      if (tail) yield this.chunkOf(tail, 'tail');
      if (last === 0) return;
    }
  }

  chunkOf({ buffer: given, ...records }: ChunkBytes, after: TextChunk['after'] = 'more'): TextChunk {
    let buffer: Buffer | undefined = given;
    const held = (): Buffer => {
      if (!buffer) throw new Error('A chunk was used after its release.');
      return buffer;
    };
    const { length, dialect, nonRowRanges, skippedLines } = records;
    const bytes = (): Buffer => held().subarray(0, length);
    return {
      size: length,
      dialect,
      nonRowRanges,
      skippedLines,
      after,
      span: length,
      bytes,
      lastBytes: bytes,
      decode: (spec, range) => {
        const whole = { ...records, buffer: held() };
        return range ? this.decodeRange(whole, range, spec) : this.decodeWhole(whole, spec);
      },
      release: () => {
        if (buffer) this.buffers.give(buffer);
        buffer = undefined;
      },
    };
  }

  /** Skips the row, or the text between rows, that begins with `start`. Returns what follows, unless the stream ends. */
  private async *skip(stream: ByteStream, start: Buffer, dialect: Dialect): AsyncGenerator<TextChunk, Buffer | null> {
    const scanner = oversizedScanner(start, dialect);
    const newline = newlineOf(dialect);
    const buffer = Buffer.allocUnsafe(SKIP_BYTES);
    const excerpt = start.subarray(0, scanner.isRow ? excerptEnd(start) : 0);
    let lastBytes = Buffer.alloc(0);
    let span = 0;
    let skippedLines = 0;
    const consume = (bytes: Buffer): void => {
      lastBytes = Buffer.concat([lastBytes, bytes.subarray(-LAST_BYTES)]).subarray(-LAST_BYTES);
      span += bytes.length;
      if (bytes.includes(newline)) skippedLines += countByte(bytes, newline, 0, bytes.length);
    };
    consume(start);
    let rest: Buffer | null = null;
    while (!rest) {
      const count = await stream.read(buffer);
      if (count === 0) break;
      if (count === STALLED) {
        yield this.chunkOf(chunkBytesOf(NO_BYTES, dialect), 'stall');
        continue;
      }
      const end = scanner.endIn(buffer.subarray(0, count));
      consume(buffer.subarray(0, end ?? count));
      if (end !== undefined) rest = buffer.subarray(end, count);
    }
    const notice = scanner.notice?.();
    // What follows the last rows of a document stays unread, however long it is.
    if (!rest && excerpt.length === 0) yield { ...this.chunkOf(chunkBytesOf(NO_BYTES, dialect), 'end'), notice };
    else {
      const chunk = this.chunkOf({ ...chunkBytesOf(excerpt, dialect), skippedLines }, rest ? 'more' : 'tail');
      yield { ...chunk, span, lastBytes: () => lastBytes, notice };
    }
    return rest;
  }

  private async decodeWhole(chunk: ChunkBytes, spec: DecodeSpec): Promise<DecodedChunk> {
    const hasLargeResult = chunk.length >= CHUNK_BYTES / 2 && spec.columns.length > 0;
    if (!this.reusesBuffers || !hasLargeResult) return this.decoder.decode(chunk, spec);
    const resultBuffer = this.resultBuffers.take(CHUNK_BYTES);
    const decoded = await this.pool.decode({ ...chunk, resultBuffer }, spec);
    return { ...decoded, release: () => this.resultBuffers.give(resultBuffer) };
  }

  /** Decodes a copy of the range, since a decoder writes past the end of what it reads. */
  private async decodeRange(all: ChunkBytes, range: ByteRange, spec: DecodeSpec): Promise<DecodedChunk> {
    const { from, to, records } = range;
    const copy = chunkBytesOf(all.buffer.subarray(from, to), dialectAt(all, from));
    const nonRowRanges = all.nonRowRanges
      ?.filter(({ start, end }) => start >= from && end <= to)
      .map((text) => ({ ...text, start: text.start - from, end: text.end - from }));
    const torn = all.torn && from === 0;
    const decoded = await this.pool.decode({ ...all, ...copy, nonRowRanges, torn, records }, spec);
    return { ...decoded, starts: decoded.starts.map((start) => from + start) };
  }
}

/** The room doubles while no record ends, so that a long record is scanned only a few times. */
function roomAfter(carried: Buffer | null, chunkBytes: number): number {
  return Math.min(Math.max(chunkBytes, 2 * (carried?.length ?? 0)), MAX_CHUNK_BYTES);
}

/** Copies and frames bytes that are known to end with a whole record, or with the input. */
export function frameWhole(bytes: Uint8Array, dialect: Dialect, torn?: boolean): ChunkBytes {
  const copy = { ...chunkBytesOf(bytes, dialect), torn };
  return { ...copy, nonRowRanges: frameRecords(copy, true).nonRowRanges };
}

function tailOf(rest: Buffer, dialect: Dialect, torn: boolean): ChunkBytes | undefined {
  if (rest.length === 0) return undefined;
  const tail = frameWhole(rest, dialect, torn);
  return holdsRecord(tail) ? tail : undefined;
}

/** The excerpt ends between two characters of UTF-8. */
function excerptEnd(start: Buffer): number {
  let end = EXCERPT_BYTES;
  while (end > EXCERPT_BYTES - 3 && (start[end] & 0xc0) === 0x80) end--;
  return end;
}
