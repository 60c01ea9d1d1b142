import { copyInto } from '../../base/bytes.js';
import type { SniffedText } from '../../formats/dialect.js';
import type { ChunkSlice } from '../reading/chunk.js';
import type { TextChunk } from '../reading/chunk-cutter.js';
import type { Reading } from './file-chunks.js';
import { type FilePosition, PRINT_BYTES, type RowDigest, type Spot } from './position.js';
import { columnsOf, crcIn, crcOf, lastRowEnd, PRINTED_BYTES, printedLength, printsOf, stopOf } from './row-digest.js';

// A header up to this long leaves enough of the first rows in a position's head.
const SHORT_HEADER_BYTES = PRINT_BYTES / 2;

type Digests = Pick<FilePosition, 'rows' | 'opening'>;

/** Gives the digests after a part of one cut. `to` is where the part ends. */
export type Digester = (slice: ChunkSlice, to: Spot) => Digests;

/** Keeps the digests of a text file's rows while it is read. */
export class RowTracker {
  private columns: string | undefined;
  /** Up to the end of the cuts so far. Undefined after a row that was too long to hold. */
  private crc: number | undefined;
  /** The end of the last row that parts have reached, and the CRC up to there. */
  private last: { readonly end: Spot; readonly sum: number } | undefined;

  /** A position that has no digest, or one past `from`, costs a pass through all that was read. */
  static async from({ file, known }: Reading, from: Spot, layout: SniffedText): Promise<RowTracker> {
    const rows = from.offset > layout.start ? known?.rows : undefined;
    const start = rows?.start ?? [layout.start, layout.line];
    const end = rows?.end ?? known;
    const last = rows && end && end.offset <= from.offset ? { end: spotOf(end), sum: rows.sum } : undefined;
    const crc = await crcIn(file, last?.end.offset ?? start[0], from.offset, last?.sum);
    const stop = stopOf(layout.dialect);
    const text = await file.peek(start[0], start[0] + PRINTED_BYTES);
    const length = Math.max(printedLength(text, stop), start[0] > SHORT_HEADER_BYTES ? PRINT_BYTES : 0);
    const tracker = new RowTracker(start, Buffer.from(text.subarray(0, length)), stop);
    tracker.columns = columnsOf(layout.dialect);
    tracker.crc = crc;
    tracker.last = last ?? (crc === undefined ? undefined : { end: spotOf(from), sum: crc });
    return tracker;
  }

  private constructor(
    private readonly start: RowDigest['start'],
    private readonly firstRows: Buffer,
    private readonly stop: number,
  ) {}

  /** Cuts have to come in order. The bytes of one are released before its last part is located, so its end is kept. */
  add(cut: TextChunk, offset: number): Digester {
    const before = cut.span === cut.size ? this.crc : undefined;
    const endingAt = Math.max(0, cut.size - PRINT_BYTES);
    const ending = Buffer.allocUnsafe(cut.size - endingAt);
    copyInto(ending, 0, cut.bytes().subarray(endingAt));
    const beforeEnding = before === undefined ? undefined : crcOf(cut.bytes().subarray(0, endingAt), before);
    this.crc = beforeEnding === undefined ? undefined : crcOf(ending, beforeEnding);
    let reached = { at: 0, crc: before };
    return ({ endsChunk, endByte, endLine, footer }, spot) => {
      if (before === undefined) this.last = undefined;
      else if (!endsChunk) {
        const at = spot.offset - offset;
        reached = { at, crc: crcOf(cut.bytes().subarray(reached.at, at), reached.crc) };
        this.last = { end: spot, sum: reached.crc as number };
      } else {
        // A footer is rejected lines. More than 4 KB of them are taken for rows.
        const [rowsEnd, rowsEndLine] =
          footer && footer.startByte >= endingAt ? [footer.startByte, footer.startLine] : [endByte, endLine];
        const found = lastRowEnd(ending.subarray(0, rowsEnd - endingAt), cut.dialect);
        const length = found?.end ?? ending.length;
        const end = {
          ...spot,
          offset: offset + endingAt + length,
          line: rowsEndLine - (found?.breaksAfter ?? 0),
        };
        if (found || endingAt > 0)
          this.last = {
            end: end.offset === spot.offset ? spot : { ...end, torn: undefined },
            sum: crcOf(ending.subarray(0, length), beforeEnding),
          };
      }
      return this.digestsAt(spot);
    };
  }

  private digestsAt({ offset }: Spot): Digests {
    if (!this.last) return {};
    const { start, firstRows, stop } = this;
    const { end, sum } = this.last;
    const text = firstRows.subarray(0, Math.max(0, end.offset - start[0]));
    const prints = printsOf(text, stop, text.length < PRINTED_BYTES);
    // A power of two long, so that few lengths have to be tried.
    const opening = text.subarray(0, 2 ** (31 - Math.clz32(Math.min(text.length, PRINT_BYTES) || 1)));
    return {
      rows: { start, end: end.offset === offset ? undefined : end, sum, columns: this.columns, prints },
      opening: start[0] > SHORT_HEADER_BYTES ? [start[0], start[0] + opening.length, crcOf(opening)] : undefined,
    };
  }
}

export function spotOf({ offset, line, torn, header, rowsAt }: Spot): Spot {
  return { offset, line, torn, header, rowsAt };
}
