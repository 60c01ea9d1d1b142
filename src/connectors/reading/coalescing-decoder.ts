import { copyInto } from '../../base/bytes.js';
import { sameJson } from '../../base/json.js';
import { sliceColumn } from '../../columns/reshape.js';
import type { ChunkBytes, DecodedChunk, DecodeSpec } from '../../formats/decoding/chunk.js';
import type { DecodePool } from '../../formats/decoding/decode-pool.js';
import { newlineOf } from '../../formats/decoding/records.js';
import type { BufferPool } from './buffer-pool.js';

const BUNDLE_BYTES = 2 ** 21;
const SMALL_BYTES = BUNDLE_BYTES / 8;
const LONGEST_PAUSE = 1024;

interface Member {
  readonly piece: ChunkBytes;
  resolve(result: DecodedChunk | Promise<DecodedChunk>): void;
}

interface Bundle {
  readonly spec: DecodeSpec;
  readonly members: Member[];
  length: number;
}

/**
 * Decodes the pieces of small files together, since decoding a piece costs as much as 50 KB of it before it has a row.
 * Each still gets the result that it would have alone: a bundle with anything but plain rows is decoded piece by piece.
 */
export class CoalescingDecoder {
  private open: Bundle | undefined;
  /** After a bundle that was of no use, so many pieces go alone. That doubles each time in a row. */
  private pause = 0;
  private paused = 0;

  constructor(
    private readonly pool: DecodePool,
    private readonly buffers: BufferPool,
  ) {}

  decode(piece: ChunkBytes, spec: DecodeSpec): Promise<DecodedChunk> {
    if (!canJoin(piece) || spec.columns.length === 0 || this.paused-- > 0) return this.pool.decode(piece, spec);
    const { open } = this;
    const fits = open?.spec === spec && open.length + piece.length <= BUNDLE_BYTES;
    if (open && !(fits && sameJson(open.members[0].piece.dialect, piece.dialect))) this.send(open);
    if (!this.open) {
      this.open = { spec, members: [], length: 0 };
      // Small files are read without a turn of the event loop, so by the next one all that are at hand have come.
      setImmediate((bundle) => this.send(bundle), this.open);
    }
    const bundle = this.open;
    bundle.length += piece.length;
    return new Promise((resolve) => bundle.members.push({ piece, resolve }));
  }

  private send(bundle: Bundle): void {
    if (this.open !== bundle) return;
    this.open = undefined;
    const { members, spec } = bundle;
    const joined = members.length > 1 ? this.decodeJoined(bundle) : Promise.resolve(undefined);
    for (const [i, { piece, resolve }] of members.entries())
      resolve(joined.then((results) => results?.[i] ?? this.pool.decode(piece, spec)));
  }

  private async decodeJoined({ members, spec, length }: Bundle): Promise<DecodedChunk[] | undefined> {
    const pieces = members.map(({ piece }) => piece);
    const buffer = this.buffers.take(length);
    let at = 0;
    for (const piece of pieces) at = copyInto(buffer, at, piece.buffer.subarray(0, piece.length));
    const decoded = await this.pool.decode({ buffer, length, dialect: pieces[0].dialect }, spec);
    this.buffers.give(buffer);
    const results = isPlain(decoded) ? divide(decoded, pieces) : undefined;
    this.pause = results ? 0 : Math.min(LONGEST_PAUSE, Math.max(members.length, 2 * this.pause));
    this.paused = this.pause;
    return results;
  }
}

function canJoin({ buffer, length, dialect, torn, nonRowRanges = [], skippedLines }: ChunkBytes): boolean {
  const isLines =
    !torn && nonRowRanges.length === 0 && skippedLines === undefined && buffer[length - 1] === newlineOf(dialect);
  return isLines && length <= SMALL_BYTES;
}

function isPlain(decoded: DecodedChunk): boolean {
  const { isPartial, rejects, sparseRows, words, units, warnings, dstShifts, profiles, dateEvidence, decimalMarks } =
    decoded;
  const notes = [sparseRows, words, units, warnings, dstShifts, profiles, dateEvidence, decimalMarks];
  return !isPartial && rejects.length === 0 && notes.every(({ size }) => size === 0);
}

/** Undefined unless each piece after the first starts with a record, as it does not after a quote that was left open. */
function divide(decoded: DecodedChunk, pieces: readonly ChunkBytes[]): DecodedChunk[] | undefined {
  const { starts, lines, columns } = decoded;
  const results: DecodedChunk[] = [];
  const room = decoded.count + pieces.length;
  const ownStarts = new Uint32Array(room);
  const ownLines = new Uint32Array(room);
  let from = 0;
  let offset = 0;
  let line = 0;
  for (const { length } of pieces) {
    const to = results.length === pieces.length - 1 ? decoded.count : starts.indexOf(offset + length, from);
    if (to < 0) return undefined;
    const first = from + results.length;
    const end = to + results.length + 1;
    results.push({
      ...decoded,
      count: to - from,
      columns: columns.map((column) => column && sliceColumn(column, from, to)),
      starts: subtract(starts.subarray(from), offset, ownStarts.subarray(first, end)),
      lines: subtract(lines.subarray(from), line, ownLines.subarray(first, end)),
    });
    [from, offset, line] = [to, offset + length, lines[to]];
  }
  return results;
}

function subtract(numbers: Uint32Array, amount: number, result: Uint32Array): Uint32Array {
  for (let i = 0; i < result.length; i++) result[i] = numbers[i] - amount;
  return result;
}
