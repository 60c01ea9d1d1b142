// The parts of a `RowDigest` of text.

import { countByte } from '../../base/bytes.js';
import { crcLibrary } from '../../base/hash.js';
import { lazyModule } from '../../base/lazy.js';
import { CLOSE_OBJECT, NEWLINE, RETURN, SPACE } from '../../formats/constants.js';
import { newlineOf } from '../../formats/decoding/records.js';
import type { Dialect } from '../../formats/dialect.js';
import { fill } from '../reading/byte-stream.js';
import type { InputFile } from './input-file.js';
import { PRINT_BYTES } from './position.js';

const zlib = lazyModule<{ crc32?: (bytes: Uint8Array, before: number) => number }>('node:zlib');

/** So many of the first lines have a print, as far as they are in the first PRINTED_BYTES of the rows. */
export const PRINTED_LINES = 48;
export const PRINTED_BYTES = 2 ** 16;
export const PRINT_DIGITS = 4;
const BLOCK_BYTES = 2 ** 20;
const SMALL_BYTES = 2 ** 15;

export function crcOf(bytes: Uint8Array, before = 0): number {
  // The addon is twice as fast as zlib, and takes time and address space to load. Node has zlib's since 20.15.
  const crc32 = (bytes.length < SMALL_BYTES && zlib().crc32) || crcLibrary().crc32;
  return bytes.length > 0 ? crc32(bytes, before) : before;
}

/** The CRC of a stretch of a file. Undefined if the file ends before it does. */
export async function crcIn(file: InputFile, start: number, end: number, before = 0): Promise<number | undefined> {
  if (end <= start) return before;
  if (file.isUnpacked && end > file.size) return undefined;
  const stream = file.stream(start, end);
  const buffer = Buffer.allocUnsafe(Math.min(BLOCK_BYTES, end - start));
  let crc = before;
  for (let at = start; at < end; ) {
    const { length } = await fill(stream, buffer);
    if (length === 0) return undefined;
    crc = crcOf(buffer.subarray(0, length), crc);
    at += length;
  }
  return crc;
}

/** Goes through a file's text from `start` to its end. */
export async function scanText(
  file: InputFile,
  start: number,
): Promise<{ length: number; lines: number; last: Buffer }> {
  const stream = file.stream(start);
  const buffer = Buffer.allocUnsafe(BLOCK_BYTES);
  for (let length = 0, lines = 0, last = Buffer.alloc(0); ; ) {
    const block = buffer.subarray(0, (await fill(stream, buffer)).length);
    if (block.length === 0) return { length, lines, last };
    length += block.length;
    lines += countByte(block, NEWLINE, 0, block.length);
    last = Buffer.concat([last, block.subarray(-PRINT_BYTES)]).subarray(-PRINT_BYTES);
  }
}

/** The same bytes under another header are other rows. */
export function columnsOf(dialect: Dialect): string | undefined {
  return dialect.format === 'csv' ? crcOf(Buffer.from(JSON.stringify(dialect.names))).toString(16) : undefined;
}

/** The byte that ends a line. An array of JSON may have no line break, so there a brace does. */
export function stopOf(dialect: Dialect): number {
  return dialect.format === 'json' && dialect.framing === 'values' ? CLOSE_OBJECT : newlineOf(dialect);
}

/**
 * Each print covers all up to the end of its line, so that one wrong match in 65,536 does not hide a difference.
 * It leaves the break out: if `text` `isAll`, a last line without one has the print that it would have with one.
 */
export function printsOf(text: Buffer, stop: number, isAll: boolean): string {
  const prints = Buffer.allocUnsafe((PRINTED_LINES * PRINT_DIGITS) / 2);
  let length = 0;
  for (let at = 0, hash = 0; at < text.length && length < prints.length; at++) {
    for (; at < text.length && text[at] !== stop; at++)
      if (text[at] !== RETURN) hash = Math.imul(hash ^ text[at], 0x01000193);
    if (at === text.length && !isAll) break;
    hash = Math.imul(hash ^ (hash >>> 15) ^ stop, 0x9e3779b1);
    length = prints.writeUInt16BE(hash >>> 16, length);
  }
  return prints.toString('hex', 0, length);
}

/** The length of the lines that have prints, or of all of `text` if it has fewer. */
export function printedLength(text: Buffer, stop: number): number {
  let end = 0;
  for (let line = 0; line < PRINTED_LINES && end < text.length; line++)
    end = text.indexOf(stop, end) + 1 || text.length;
  return end;
}

/** Where the last row of `text` ends, before blank lines and rows of empty fields, and the line breaks after that. */
export function lastRowEnd(text: Buffer, dialect: Dialect): { end: number; breaksAfter: number } | undefined {
  const stop = stopOf(dialect);
  const delimiter = dialect.format === 'csv' ? dialect.delimiter : SPACE;
  const last = text.findLastIndex((byte) =>
    stop === CLOSE_OBJECT ? byte === stop : byte > SPACE && byte !== delimiter,
  );
  if (last < 0) return undefined;
  const end = text.indexOf(stop, last) + 1 || text.length;
  return { end, breaksAfter: countByte(text, stop === CLOSE_OBJECT ? NEWLINE : stop, end, text.length) };
}
