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
import { dialectAt, firstRecordOffset, frameRecords, holdsRecord } from '../../formats/decoding/framing.js';
import type { Dialect } from '../../formats/dialect.js';
import { BufferPool } from './buffer-pool.js';
import { Bundler } from './bundles.js';
import { type ByteStream, fill, STALLED } from './byte-stream.js';
import type { Chunk } from './read-ahead.js';
import { skipTooLong } from './too-long.js';

export const PIECE_BYTES = 4 * 2 ** 20;
// The longest record, and its line break.
const MAX_ROOM = MAX_RECORD_BYTES + 2;
const NO_BYTES: Buffer = Buffer.alloc(0);

/** A piece that keeps its bytes until it is released. */
export interface TextPiece
  extends Pick<Chunk, 'size' | 'decode' | 'release'>,
    Pick<ChunkBytes, 'dialect' | 'nonRowRanges' | 'skippedLines'> {
  bytes(): Buffer;
}

/** A piece, and what follows it. A `tail` is a last record that nothing ends, and is a piece of its own. */
export interface Cut extends TextPiece {
  readonly after: 'more' | 'stall' | 'end' | 'tail-follows' | 'tail';
  /** The bytes of the stream that it stands for. That is its size, unless it was too long to hold. */
  readonly span: number;
  /** The last of those bytes: all, or at least 4 KB. */
  ending(): Buffer;
  /** What was passed over, which the user should hear. */
  readonly notice?: string;
}

interface Cutting {
  /** About how many bytes there are. */
  readonly expected: number;
  /** The size of a piece, unless a record is longer. */
  readonly pieceBytes?: number;
  /** Whether the stream starts in the middle of a line that has been read. */
  readonly torn?: boolean;
}

/** Cuts streams into pieces of whole records, and decodes them. */
export class PieceCutter {
  readonly pool = new DecodePool();
  private readonly buffers: BufferPool;
  private readonly decoder: Pick<DecodePool, 'decode'>;

  /** `reuses` promises that pieces will be released. */
  constructor(reuses: boolean) {
    this.buffers = new BufferPool(reuses);
    this.decoder = reuses ? new Bundler(this.pool, this.buffers) : this.pool;
  }

  /** `start` is the dialect at the start of the stream. Each cut has that of its own start. */
  async *cut(stream: ByteStream, start: Dialect, cutting: Cutting): AsyncGenerator<Cut> {
    const usual = cutting.pieceBytes ?? PIECE_BYTES;
    let dialect = start;
    let torn = cutting.torn ?? false;
    let carried: Buffer | undefined = NO_BYTES;
    for (let room = Math.min(usual, cutting.expected + 1); carried; room = roomAfter(carried, usual)) {
      const buffer = this.buffers.take(room);
      const { length, last } = await fill(stream, buffer.subarray(0, room), carried.copy(buffer));
      const bytes = buffer.fill(0, length, length + PADDING).subarray(0, length);
      const { nonRowRanges, notice, ...frame } = frameRecords({ buffer, length, dialect, torn }, false);
      // What stands before a record does not count towards its limit.
      const whole = frame.length || (length === MAX_ROOM ? firstRecordOffset(bytes, dialect) : 0);
      if (whole === 0 && length === MAX_ROOM) {
        carried = yield* this.skip(stream, bytes, dialect);
        torn = false;
        continue;
      }
      const piece = { buffer, length: whole, dialect, nonRowRanges, torn: torn && whole > 0 };
      carried = Buffer.from(bytes.subarray(whole));
      dialect = dialectAt(piece, whole);
      torn &&= whole === 0;
      const tail = last === 0 ? tailOf(carried, dialect, torn) : undefined;
      const after = last === 0 ? (tail ? 'tail-follows' : 'end') : last === STALLED ? 'stall' : 'more';
      if (whole > 0 || after !== 'more') yield { ...this.cutOf(piece, after), notice };
      if (tail) yield this.cutOf(tail, 'tail');
      if (last === 0) return;
    }
  }

  hold({ buffer: own, ...piece }: ChunkBytes): TextPiece {
    let buffer: Buffer | undefined = own;
    const held = (): Buffer => {
      if (!buffer) throw new Error('A piece was used after its release.');
      return buffer;
    };
    const { length, dialect, nonRowRanges, skippedLines } = piece;
    return {
      size: length,
      dialect,
      nonRowRanges,
      skippedLines,
      bytes: () => held().subarray(0, length),
      decode: (spec, section) => {
        const whole = { ...piece, buffer: held() };
        return section ? this.decodeSection(whole, section, spec) : this.decoder.decode(whole, spec);
      },
      release: () => {
        if (buffer) this.buffers.give(buffer);
        buffer = undefined;
      },
    };
  }

  /** Gives the memory back while there is nothing to read. */
  rest(): void {
    this.buffers.clear();
  }

  private cutOf(piece: ChunkBytes, after: Cut['after']): Cut {
    const held = this.hold(piece);
    return { ...held, after, span: held.size, ending: held.bytes };
  }

  /** Passes over what begins with `start`, and is too long to hold. Returns the bytes after it, unless nothing ends it. */
  private async *skip(stream: ByteStream, start: Buffer, dialect: Dialect): AsyncGenerator<Cut, Buffer | undefined> {
    const skipping = skipTooLong(stream, start, dialect);
    let step = await skipping.next();
    for (; !step.done; step = await skipping.next()) yield this.cutOf(chunkBytesOf(NO_BYTES, dialect), 'stall');
    const { excerpt, ending, bytes, lines, rest, notice } = step.value;
    // What follows the last rows of a document stays unread, however long it is.
    if (!rest && excerpt.length === 0) yield { ...this.cutOf(chunkBytesOf(NO_BYTES, dialect), 'end'), notice };
    else {
      const cut = this.cutOf({ ...chunkBytesOf(excerpt, dialect), skippedLines: lines }, rest ? 'more' : 'tail');
      yield { ...cut, span: bytes, ending: () => ending, notice };
    }
    return rest;
  }

  /** From a copy, since a decoder writes past the end of what it reads. */
  private async decodeSection(
    piece: ChunkBytes,
    { from, to, records }: ByteRange,
    spec: DecodeSpec,
  ): Promise<DecodedChunk> {
    const own = chunkBytesOf(piece.buffer.subarray(from, to), dialectAt(piece, from));
    const nonRowRanges = piece.nonRowRanges
      ?.filter(({ start, end }) => start >= from && end <= to)
      .map((gap) => ({ ...gap, start: gap.start - from, end: gap.end - from }));
    const decoded = await this.pool.decode(
      { ...piece, ...own, nonRowRanges, torn: piece.torn && from === 0, records },
      spec,
    );
    return { ...decoded, starts: decoded.starts.map((start) => from + start) };
  }
}

/** Room doubles while no record ends, so that a long one is scanned only a few times. */
function roomAfter(carried: Buffer | undefined, usual: number): number {
  return Math.min(Math.max(usual, 2 * (carried?.length ?? 0)), MAX_ROOM);
}

/** Bytes that are known to end with a whole record, or with the input. */
export function wholePiece(bytes: Uint8Array, dialect: Dialect, torn?: boolean): ChunkBytes {
  const piece = { ...chunkBytesOf(bytes, dialect), torn };
  return { ...piece, nonRowRanges: frameRecords(piece, true).nonRowRanges };
}

function tailOf(rest: Buffer, dialect: Dialect, torn: boolean): ChunkBytes | undefined {
  if (rest.length === 0) return undefined;
  const piece = wholePiece(rest, dialect, torn);
  return holdsRecord(piece) ? piece : undefined;
}
