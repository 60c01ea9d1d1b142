import { copyInto } from '../../base/bytes.js';
import { sameJson } from '../../base/json.js';
import { sliceColumn } from '../../columns/reshape.js';
import type { ChunkBytes, DecodedChunk, DecodeSpec } from '../../formats/decoding/chunk.js';
import type { DecodePool } from '../../formats/decoding/decode-pool.js';
import { newlineOf } from '../../formats/decoding/records.js';
import type { BufferPool } from './buffer-pool.js';

const GROUP_BYTES = 2 ** 21;
const SMALL_BYTES = GROUP_BYTES / 8;
const MAX_BACKOFF = 1024;

interface ChunkGroup {
  readonly spec: DecodeSpec;
  readonly members: { readonly chunk: ChunkBytes; resolve(result: Promise<DecodedChunk>): void }[];
  length: number;
}

/**
 * Decodes the chunks of small files together, since a chunk's fixed cost equals that of 50 KB of rows. Each chunk gets
 * the result that it would have alone: a group with anything but plain rows is decoded again, chunk by chunk.
 */
export class CoalescingDecoder {
  private open: ChunkGroup | undefined;
  /** After a group that had to be decoded again, so many chunks go alone. The number doubles each time in a row. */
  private backoff = 0;
  private backoffLeft = 0;

  constructor(
    private readonly pool: DecodePool,
    private readonly buffers: BufferPool,
  ) {}

  decode(chunk: ChunkBytes, spec: DecodeSpec): Promise<DecodedChunk> {
    if (!canJoin(chunk) || spec.columns.length === 0 || this.backoffLeft-- > 0) return this.pool.decode(chunk, spec);
    const { open } = this;
    const fits = open?.spec === spec && open.length + chunk.length <= GROUP_BYTES;
    if (open && !(fits && sameJson(open.members[0].chunk.dialect, chunk.dialect))) this.flush(open);
    if (!this.open) {
      this.open = { spec, members: [], length: 0 };
      // Small files are read without a turn of the event loop, so by the next turn all that are at hand have come.
      setImmediate((group) => this.flush(group), this.open);
    }
    const group = this.open;
    group.length += chunk.length;
    return new Promise((resolve) => group.members.push({ chunk, resolve }));
  }

  private flush(group: ChunkGroup): void {
    if (this.open !== group) return;
    this.open = undefined;
    const { members, spec } = group;
    const joined = members.length > 1 ? this.decodeJoined(group) : Promise.resolve(undefined);
    for (const [i, { chunk, resolve }] of members.entries())
      resolve(joined.then((results) => results?.[i] ?? this.pool.decode(chunk, spec)));
  }

  private async decodeJoined({ members, spec, length }: ChunkGroup): Promise<DecodedChunk[] | undefined> {
    const chunks = members.map(({ chunk }) => chunk);
    const buffer = this.buffers.take(length);
    let at = 0;
    for (const chunk of chunks) at = copyInto(buffer, at, chunk.buffer.subarray(0, chunk.length));
    const decoded = await this.pool.decode({ buffer, length, dialect: chunks[0].dialect }, spec);
    this.buffers.give(buffer);
    const results = isPlain(decoded) ? divide(decoded, chunks) : undefined;
    this.backoff = results ? 0 : Math.min(MAX_BACKOFF, Math.max(members.length, 2 * this.backoff));
    this.backoffLeft = this.backoff;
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

/** Undefined if a later chunk does not start with a record, as happens after a quote that was left open. */
function divide(decoded: DecodedChunk, chunks: readonly ChunkBytes[]): DecodedChunk[] | undefined {
  const { starts, lines, columns } = decoded;
  const results: DecodedChunk[] = [];
  const room = decoded.count + chunks.length;
  const chunkStarts = new Uint32Array(room);
  const chunkLines = new Uint32Array(room);
  let from = 0;
  let offset = 0;
  let line = 0;
  for (const { length } of chunks) {
    const to = results.length === chunks.length - 1 ? decoded.count : starts.indexOf(offset + length, from);
    if (to < 0) return undefined;
    const first = from + results.length;
    const end = to + results.length + 1;
    results.push({
      ...decoded,
      count: to - from,
      columns: columns.map((column) => column && sliceColumn(column, from, to)),
      starts: subtract(starts.subarray(from), offset, chunkStarts.subarray(first, end)),
      lines: subtract(lines.subarray(from), line, chunkLines.subarray(first, end)),
    });
    [from, offset, line] = [to, offset + length, lines[to]];
  }
  return results;
}

function subtract(numbers: Uint32Array, amount: number, result: Uint32Array): Uint32Array {
  for (let i = 0; i < result.length; i++) result[i] = numbers[i] - amount;
  return result;
}
