import { countByte } from '../../base/bytes.js';
import { oversizedScanner } from '../../formats/decoding/framing.js';
import { newlineOf } from '../../formats/decoding/records.js';
import type { Dialect } from '../../formats/dialect.js';
import { type ByteStream, STALLED } from './byte-stream.js';

const EXCERPT_BYTES = 1024;
// As much as a position's checksum takes.
const ENDING_BYTES = 4096;
const READ_BYTES = 2 ** 20;

/** What is kept of input that was too long to hold. */
export interface Skipped {
  /** The start of the row. Empty if it was no row. */
  readonly excerpt: Buffer;
  readonly lastBytes: Buffer;
  readonly span: number;
  readonly lines: number;
  /** What was read past its end. Undefined if the stream ended first. */
  readonly rest: Buffer | undefined;
  readonly notice: string | undefined;
}

/** Reads to the end of the row, or of the gap, that begins with `start`. It yields whenever the stream stalls. */
export async function* skipTooLong(stream: ByteStream, start: Buffer, dialect: Dialect): AsyncGenerator<void, Skipped> {
  const skip = oversizedScanner(start, dialect);
  const newline = newlineOf(dialect);
  const buffer = Buffer.allocUnsafe(READ_BYTES);
  const excerpt = Buffer.from(start.subarray(0, skip.isRow ? excerptEnd(start) : 0));
  let lastBytes = Buffer.alloc(0);
  let span = 0;
  let lines = 0;
  const pass = (part: Buffer): void => {
    lastBytes = Buffer.concat([lastBytes, part.subarray(-ENDING_BYTES)]).subarray(-ENDING_BYTES);
    span += part.length;
    if (part.includes(newline)) lines += countByte(part, newline, 0, part.length);
  };
  pass(start);
  let rest: Buffer | undefined;
  while (!rest) {
    const count = await stream.read(buffer);
    if (count === 0) break;
    if (count === STALLED) {
      yield;
      continue;
    }
    const end = skip.endIn(buffer.subarray(0, count));
    pass(buffer.subarray(0, end ?? count));
    if (end !== undefined) rest = buffer.subarray(end, count);
  }
  return { excerpt, lastBytes, span, lines, rest, notice: skip.notice?.() };
}

/** Between two characters of UTF-8. */
function excerptEnd(start: Buffer): number {
  let end = EXCERPT_BYTES;
  while (end > EXCERPT_BYTES - 3 && (start[end] & 0xc0) === 0x80) end--;
  return end;
}
