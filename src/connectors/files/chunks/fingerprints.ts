// Computes the checksums by which a `FilePosition` recognises its file and the rows that were read.

import { countByte } from '../../../base/bytes.js';
import { checksum, crcLibrary } from '../../../base/hash.js';
import { lazyModule } from '../../../base/lazy.js';
import { NEWLINE } from '../../../formats/constants.js';
import type { Dialect } from '../../../formats/dialect.js';
import { fill } from '../../reading/byte-stream.js';
import type { FilePosition, Fingerprint } from '../stored-positions.js';
import type { InputFile } from './input-file.js';

const zlib = lazyModule<{ crc32?: (bytes: Uint8Array, before: number) => number }>('node:zlib');

export const FINGERPRINT_BYTES = 4096;
const BLOCK_BYTES = 2 ** 20;
const SMALL_BYTES = 2 ** 15;

/** The fingerprint of the last bytes of `bytes`, which end at the offset `end`. */
export function fingerprintOf(bytes: Uint8Array, end = bytes.length): Fingerprint {
  const last = bytes.subarray(-FINGERPRINT_BYTES);
  return [end - last.length, end, checksum(last)];
}

export async function fingerprintBefore(file: InputFile, end: number): Promise<Fingerprint> {
  return fingerprintOf(await file.peek(Math.max(0, end - FINGERPRINT_BYTES), end), end);
}

export function headOf(firstBytes: Uint8Array): Pick<FilePosition, 'head' | 'lead'> {
  const leadBytes = powerOfTwoUpTo(firstBytes.length);
  const head = fingerprintOf(firstBytes);
  return { head, lead: leadBytes === firstBytes.length ? head[2] : checksum(firstBytes.subarray(0, leadBytes)) };
}

export function powerOfTwoUpTo(length: number): number {
  return 2 ** (31 - Math.clz32(length || 1));
}

export type Fingerprints = Pick<FilePosition, 'head' | 'mark'>;

/** Whether a file is the one that was read up to a position, perhaps with more after that. */
export async function hasFingerprints(file: InputFile, { head, mark }: Fingerprints): Promise<boolean> {
  for (const [start, end, sum] of [head, mark]) if (checksum(await file.peek(start, end)) !== sum) return false;
  return true;
}

export async function fingerprintWhole(file: InputFile): Promise<Fingerprints> {
  const head = fingerprintOf(await file.peek(0, FINGERPRINT_BYTES));
  if (file.isSeekable) return { head, mark: await fingerprintBefore(file, file.size) };
  const { length, last } = await scanText(file);
  return { head, mark: fingerprintOf(last, length) };
}

export function crcOf(bytes: Uint8Array, before = 0): number {
  // The addon is twice as fast as zlib, but takes time and address space to load. Node has zlib's since 20.15.
  const crc32 = (bytes.length < SMALL_BYTES && zlib().crc32) || crcLibrary().crc32;
  return bytes.length > 0 ? crc32(bytes, before) : before;
}

/** The CRC of a range of a file. Undefined if the file ends before the range does. */
export async function crcIn(file: InputFile, start: number, end: number, before = 0): Promise<number | undefined> {
  if (end <= start) return before;
  if (file.isSeekable && end > file.size) return undefined;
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

/** Counts a file's bytes and lines from `start` on, and gives its last bytes. */
export async function scanText(file: InputFile, start = 0): Promise<{ length: number; lines: number; last: Buffer }> {
  const stream = file.stream(start);
  const buffer = Buffer.allocUnsafe(BLOCK_BYTES);
  for (let length = 0, lines = 0, last = Buffer.alloc(0); ; ) {
    const block = buffer.subarray(0, (await fill(stream, buffer)).length);
    if (block.length === 0) return { length, lines, last };
    length += block.length;
    lines += countByte(block, NEWLINE, 0, block.length);
    last = Buffer.concat([last, block.subarray(-FINGERPRINT_BYTES)]).subarray(-FINGERPRINT_BYTES);
  }
}

/** The same bytes under another header are other rows. */
export function hashHeader(dialect: Dialect): string | undefined {
  return dialect.format === 'csv' ? crcOf(Buffer.from(JSON.stringify(dialect.names))).toString(16) : undefined;
}
