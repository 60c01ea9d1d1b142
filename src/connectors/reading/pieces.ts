import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { CellTable } from '../../formats/cells.js';
import { convertTable } from '../../formats/decode.js';
import { DecodePool } from '../../formats/decode-pool.js';
import type { Dialect } from '../../formats/dialect.js';
import { type Decoded, PADDING, type Piece, type Plan, pieceOf, type Section } from '../../formats/piece.js';
import { cutRecords, holdsRecord } from '../../formats/records.js';
import { type ByteStream, fill, STALLED } from './byte-stream.js';
import type { Chunk } from './read-ahead.js';

export const PIECE_BYTES = 4 * 2 ** 20;
const MAX_SPARE_BUFFERS = 96;

/** A piece that keeps its bytes until it is released. */
export interface TextPiece extends Pick<Chunk, 'size' | 'weight' | 'decode' | 'release'> {
  bytes(): Buffer;
}

/** A piece, and what follows it. A `tail` is a last record that nothing ends, and is a piece of its own. */
interface Cut extends TextPiece {
  readonly after: 'more' | 'stall' | 'end' | 'tail-follows' | 'tail';
}

interface Cutting {
  /** About how many bytes there are. */
  readonly expected: number;
  readonly cellsPerByte: number;
  /** Whether the stream starts in the middle of a line that has been read. */
  readonly torn?: boolean;
}

/** Cuts streams into pieces of whole records, and decodes them. Buffers are used again, which spares the collector. */
export class PieceCutter {
  readonly pool = new DecodePool();
  private readonly spare: Buffer[] = [];
  private readonly reuses: boolean;

  /** `reuses` promises that pieces will be released. */
  constructor(reuses: boolean) {
    this.reuses = reuses;
  }

  async *cut(
    stream: ByteStream,
    dialect: Dialect,
    { expected, cellsPerByte, torn = false }: Cutting,
  ): AsyncGenerator<Cut> {
    // A cell takes about eight bytes.
    const weight = cellsPerByte > 1 ? 8 * cellsPerByte : 1;
    const usual = Math.ceil(PIECE_BYTES / weight);
    let carried: Buffer = Buffer.alloc(0);
    let room = Math.min(usual, expected + 1);
    for (let first = torn; ; ) {
      const buffer = this.take(room);
      const { length, last } = await fill(stream, buffer.subarray(0, room), carried.copy(buffer));
      const whole = cutRecords(buffer.fill(0, length, length + PADDING), length, dialect);
      carried = Buffer.from(buffer.subarray(whole, length));
      if (carried.length > MAX_RECORD_BYTES && whole === 0) return yield TOO_LONG;
      const hasTail = last === 0 && holdsRecord(carried, dialect);
      const after = last === 0 ? (hasTail ? 'tail-follows' : 'end') : last === STALLED ? 'stall' : 'more';
      if (whole > 0 || after !== 'more')
        yield {
          ...this.hold({ buffer, length: whole, dialect, torn: first && whole > 0 }),
          weight: whole * weight,
          after,
        };
      first &&= whole === 0;
      if (hasTail) yield { ...this.hold({ ...pieceOf(carried, dialect), torn: first }), after: 'tail' };
      if (last === 0) return;
      room = carried.length * 2 <= usual ? usual : Math.min(carried.length * 2, MAX_RECORD_BYTES + 2);
    }
  }

  hold(piece: Piece): TextPiece {
    let buffer: Buffer | undefined = piece.buffer;
    const held = (): Buffer => {
      if (!buffer) throw new Error('A piece was used after its release.');
      return buffer;
    };
    const { length, dialect, torn } = piece;
    return {
      size: length,
      bytes: () => held().subarray(0, length),
      decode: (plan, section) => {
        const whole = { buffer: held(), length, dialect, torn };
        return section ? this.decodeSection(whole, section, plan) : this.pool.decode(whole, plan);
      },
      release: () => {
        if (buffer?.buffer instanceof SharedArrayBuffer && this.spare.length < MAX_SPARE_BUFFERS)
          this.spare.push(buffer);
        buffer = undefined;
      },
    };
  }

  /** Gives the memory back while there is nothing to read. */
  rest(): void {
    this.spare.length = 0;
  }

  /** From a copy, since a decoder writes past the end of what it reads. */
  private async decodeSection(piece: Piece, { from, to, records }: Section, plan: Plan): Promise<Decoded> {
    const own = pieceOf(piece.buffer.subarray(from, to), piece.dialect);
    const decoded = await this.pool.decode({ ...own, torn: piece.torn && from === 0, records }, plan);
    return { ...decoded, starts: decoded.starts.map((start) => from + start) };
  }

  // Shared memory does not prompt the collector, which is a gain only where it is used again.
  private take(room: number): Buffer {
    if (room !== PIECE_BYTES || !this.reuses) return Buffer.allocUnsafeSlow(room + PADDING);
    return this.spare.pop() ?? Buffer.from(new SharedArrayBuffer(room + PADDING));
  }
}

/** It fails when it is decoded, since only then is its line known. */
const TOO_LONG: Cut = {
  after: 'more',
  size: 0,
  bytes: () => Buffer.alloc(0),
  async decode(plan: Plan): Promise<Decoded> {
    const table = new CellTable(Buffer.alloc(PADDING), 0, 1);
    table.fail(
      'LIMIT_EXCEEDED',
      0,
      'this row is longer than 16 MB, which is the limit. Shorten or remove it, and run again.',
    );
    return convertTable(table, plan, { hasHeader: false, rawOf: () => '' });
  },
};
