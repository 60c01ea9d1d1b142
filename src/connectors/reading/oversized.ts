import { countByte } from '../../base/bytes.js';
import { oversizedScanner } from '../../formats/decoding/framing.js';
import { newlineOf } from '../../formats/decoding/records.js';
import type { Dialect } from '../../formats/dialect.js';
import { type ByteStream, STALLED } from './byte-stream.js';

const EXCERPT_BYTES = 1024;
// As many as a position's fingerprint covers.
const LAST_BYTES = 4096;
const READ_BYTES = 2 ** 20;

/** What is kept of input that was too long to hold. */
interface Skipped {
  /** The start of the row. Empty if the input was no row. */
  readonly excerpt: Buffer;
  readonly lastBytes: Buffer;
  readonly span: number;
  readonly lines: number;
  /** What was read past the end of the skipped input. Undefined if the stream ended first. */
  readonly rest: Buffer | undefined;
  readonly notice: string | undefined;
}

/** Reads to the end of the row, or of the text between rows, that begins with `start`. It yields at each stall. */
export async function* skipOversized(
  stream: ByteStream,
  start: Buffer,
  dialect: Dialect,
): AsyncGenerator<void, Skipped> {
  const scanner = oversizedScanner(start, dialect);
  const newline = newlineOf(dialect);
  const buffer = Buffer.allocUnsafe(READ_BYTES);
  const excerpt = Buffer.from(start.subarray(0, scanner.isRow ? excerptEnd(start) : 0));
  let lastBytes = Buffer.alloc(0);
  let span = 0;
  let lines = 0;
  const consume = (bytes: Buffer): void => {
    lastBytes = Buffer.concat([lastBytes, bytes.subarray(-LAST_BYTES)]).subarray(-LAST_BYTES);
    span += bytes.length;
    if (bytes.includes(newline)) lines += countByte(bytes, newline, 0, bytes.length);
  };
  consume(start);
  let rest: Buffer | undefined;
  while (!rest) {
    const count = await stream.read(buffer);
    if (count === 0) break;
    if (count === STALLED) {
      yield;
      continue;
    }
    const end = scanner.endIn(buffer.subarray(0, count));
    consume(buffer.subarray(0, end ?? count));
    if (end !== undefined) rest = buffer.subarray(end, count);
  }
  return { excerpt, lastBytes, span, lines, rest, notice: scanner.notice?.() };
}

/** The excerpt ends between two characters of UTF-8. */
function excerptEnd(start: Buffer): number {
  let end = EXCERPT_BYTES;
  while (end > EXCERPT_BYTES - 3 && (start[end] & 0xc0) === 0x80) end--;
  return end;
}
