import { copyInto, countByte } from '../../../base/bytes.js';
import { CLOSE_OBJECT, NEWLINE, SPACE } from '../../../formats/constants.js';
import type { Dialect, SniffedText } from '../../../formats/dialect.js';
import type { ChunkSlice, Footer } from '../../reading/chunk.js';
import type { TextChunk } from '../../reading/chunk-cutter.js';
import { type FileOffset, type FilePosition, type RowDigest, toFileOffset } from '../stored-positions.js';
import type { ReadRequest } from './file-chunk.js';
import { crcIn, crcOf, FINGERPRINT_BYTES, hashHeader, powerOfTwoUpTo } from './fingerprints.js';
import { HASHED_BYTES, hashedLength, hashLines, lineEndOf } from './line-hashes.js';

// A header up to this long leaves room for enough of the first rows in a position's `head`.
const SHORT_HEADER_BYTES = FINGERPRINT_BYTES / 2;

type Digests = Pick<FilePosition, 'rows' | 'opening'>;

/** Keeps the digests of a text file's rows up to date while the file is read. */
export class RowDigester {
  /** The CRC up to the end of the chunks so far. Undefined after a row that was too long to hold. */
  private crc: number | undefined;
  /** The end of the last row that slices have reached, and the CRC up to there. */
  private last: { readonly end: FileOffset; readonly sum: number } | undefined;

  /** A previous position without a digest, or with one that ends after `from`, costs a pass over all that was read. */
  static async open({ file, previous }: ReadRequest, from: FileOffset, layout: SniffedText): Promise<RowDigester> {
    const rows = from.offset > layout.start ? previous?.rows : undefined;
    const start = rows?.start ?? [layout.start, layout.line];
    const end = rows?.end ?? previous;
    const last = rows && end && end.offset <= from.offset ? { end: toFileOffset(end), sum: rows.sum } : undefined;
    const crc = await crcIn(file, last?.end.offset ?? start[0], from.offset, last?.sum);
    const lineEnd = lineEndOf(layout.dialect);
    const text = await file.peek(start[0], start[0] + HASHED_BYTES);
    const length = Math.max(hashedLength(text, lineEnd), start[0] > SHORT_HEADER_BYTES ? FINGERPRINT_BYTES : 0);
    const digester = new RowDigester(start, Buffer.from(text.subarray(0, length)), lineEnd, hashHeader(layout.dialect));
    digester.crc = crc;
    digester.last = last ?? (crc === undefined ? undefined : { end: toFileOffset(from), sum: crc });
    return digester;
  }

  private constructor(
    private readonly start: RowDigest['start'],
    private readonly firstRows: Buffer,
    private readonly lineEnd: number,
    private readonly columns: string | undefined,
  ) {}

  /** Takes the file's next chunk, which starts at `offset`. The result gives the digests after each slice of it. */
  add(chunk: TextChunk, offset: number): (slice: ChunkSlice, sliceEnd: FileOffset) => Digests {
    const crcBefore = chunk.span === chunk.size ? this.crc : undefined;
    // The chunk is released before its last slice is located, so its last bytes are copied.
    const copyAt = Math.max(0, chunk.size - FINGERPRINT_BYTES);
    const copy = Buffer.allocUnsafe(chunk.size - copyAt);
    copyInto(copy, 0, chunk.bytes().subarray(copyAt));
    const crcBeforeCopy = crcBefore === undefined ? undefined : crcOf(chunk.bytes().subarray(0, copyAt), crcBefore);
    this.crc = crcBeforeCopy === undefined ? undefined : crcOf(copy, crcBeforeCopy);
    let reached = { byte: 0, crc: crcBefore ?? 0 };
    let footer: Footer | undefined;
    return (slice, sliceEnd) => {
      const { endsChunk, endByte, endLine } = slice;
      if (!footer || slice.footer?.followsRow) footer = slice.footer;
      if (crcBefore === undefined) this.last = undefined;
      else if (!endsChunk) {
        reached = { byte: endByte, crc: crcOf(chunk.bytes().subarray(reached.byte, endByte), reached.crc) };
        this.last = { end: sliceEnd, sum: reached.crc };
      } else {
        // Rejected lines at the end are a footer. More than 4 KB of them are taken for rows.
        const { startByte, startLine } =
          footer && footer.startByte >= copyAt ? footer : { startByte: endByte, startLine: endLine };
        const found = lastRowEnd(copy.subarray(0, startByte - copyAt), chunk.dialect);
        const length = found?.end ?? copy.length;
        const line = startLine - (found?.breaksAfter ?? 0);
        const end = { ...sliceEnd, offset: offset + copyAt + length, line, torn: undefined };
        const sum = crcOf(copy.subarray(0, length), crcBeforeCopy);
        if (found || copyAt > 0) this.last = { end: end.offset === sliceEnd.offset ? sliceEnd : end, sum };
      }
      return this.digestsAt(sliceEnd);
    };
  }

  private digestsAt({ offset }: FileOffset): Digests {
    if (!this.last) return {};
    const { start, firstRows, lineEnd, columns } = this;
    const { end, sum } = this.last;
    const text = firstRows.subarray(0, Math.max(0, end.offset - start[0]));
    const prints = hashLines(text, lineEnd, text.length < HASHED_BYTES);
    // The length is a power of two, so that a look-up has few lengths to try.
    const opening = text.subarray(0, powerOfTwoUpTo(Math.min(text.length, FINGERPRINT_BYTES)));
    return {
      rows: { start, end: end.offset === offset ? undefined : end, sum, columns, prints },
      opening: start[0] > SHORT_HEADER_BYTES ? [start[0], start[0] + opening.length, crcOf(opening)] : undefined,
    };
  }
}

/** Where the last row of `text` ends, before blank lines and rows of empty fields, and how many line breaks follow. */
function lastRowEnd(text: Buffer, dialect: Dialect): { end: number; breaksAfter: number } | undefined {
  const lineEnd = lineEndOf(dialect);
  const isArray = lineEnd === CLOSE_OBJECT;
  const delimiter = dialect.format === 'csv' ? dialect.delimiter : SPACE;
  const last = text.findLastIndex((byte) => (isArray ? byte === lineEnd : byte > SPACE && byte !== delimiter));
  if (last < 0) return undefined;
  const end = text.indexOf(lineEnd, last) + 1 || text.length;
  return { end, breaksAfter: countByte(text, isArray ? NEWLINE : lineEnd, end, text.length) };
}
