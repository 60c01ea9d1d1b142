// Turns gzip and UTF-16 into plain text. NULs at the end count as not yet written: some copiers set a file's size first.

import type { Gunzip } from 'node:zlib';
import { startsWith } from '../../base/bytes.js';
import { MillraceError, messageOf } from '../../base/errors.js';
import { wideEncoding } from '../../formats/encoding.js';

type Blocks = AsyncIterable<Uint8Array>;

const ZEROS = Buffer.alloc(1 << 16);
// A whole gzip file can end in this many zeros: the last block, checksum and length of an empty member.
const MAX_TRAILER_ZEROS = 16;

/** The input stops before its end, as it does while it is being written. */
export class TruncatedInput extends MillraceError {}

/** `onEnd` is told how many NULs were left out at the end. */
export function unpack(blocks: Blocks, name: string, onEnd?: (nuls: number) => void): AsyncGenerator<Uint8Array> {
  return withoutLastNuls(toText(blocks, name), onEnd);
}

export function isGzip(head: Uint8Array): boolean {
  return startsWith(head, [0x1f, 0x8b]);
}

/** Unwritten NULs are left out, or plain text would pass for UTF-16. */
export function utf16EncodingOf(head: Uint8Array): string | undefined {
  return wideEncoding(head.subarray(0, lengthBeforeNuls(head.subarray(0, 256))));
}

/** Whole blocks are compared natively, since there may be gigabytes of NULs. */
export function lengthBeforeNuls(bytes: Uint8Array): number {
  let end = bytes.length;
  while (end >= ZEROS.length && ZEROS.equals(bytes.subarray(end - ZEROS.length, end))) end -= ZEROS.length;
  while (end > 0 && bytes[end - 1] === 0) end--;
  return end;
}

/** Holds NULs back until another byte follows them. */
async function* withoutLastNuls(blocks: Blocks, onEnd?: (nuls: number) => void): AsyncGenerator<Uint8Array> {
  let held = 0;
  for await (const block of blocks) {
    const length = lengthBeforeNuls(block);
    if (length > 0) {
      for (; held > 0; held -= Math.min(held, ZEROS.length)) yield ZEROS.subarray(0, held);
      yield block.subarray(0, length);
    }
    held += block.length - length;
  }
  onEnd?.(held);
}

async function* toText(blocks: Blocks, name: string): AsyncGenerator<Uint8Array> {
  const raw = await peek(blocks);
  const { head, all } = isGzip(raw.head) ? await peek(gunzip(raw.all, name)) : raw;
  const encoding = utf16EncodingOf(head);
  const decoder = encoding && new TextDecoder(encoding);
  // The decoder is never flushed: half a character at the end waits until the rest of it is written.
  for await (const block of all) yield decoder ? Buffer.from(decoder.decode(block, { stream: true })) : block;
}

/** Gives the first bytes, and `all` the blocks including those. */
async function peek(blocks: Blocks): Promise<{ head: Uint8Array; all: Blocks }> {
  const iterator = blocks[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < 2) {
    const { done, value } = await iterator.next();
    if (done) break;
    head = Buffer.concat([head, value]);
  }
  async function* all(): AsyncGenerator<Uint8Array> {
    try {
      if (head.length > 0) yield head;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return { head, all: all() };
}

/**
 * Gives all that can be decompressed before it fails, so that a file which is still being written can be followed.
 * NULs at the end of the input may complete a trailer, but are never decompressed to text.
 */
async function* gunzip(blocks: Blocks, name: string): AsyncGenerator<Uint8Array> {
  const inflater = (await import('node:zlib')).createGunzip({ chunkSize: 1 << 18 });
  let given = 0;
  let textLength = Number.POSITIVE_INFINITY;
  const feed = async (): Promise<void> => {
    let zeros = 0;
    for await (const block of withoutLastNuls(blocks, (count) => (zeros = count)))
      if (!(await write(inflater, block))) return;
    textLength = given + inflater.readableLength;
    inflater.end(Buffer.alloc(Math.min(zeros, MAX_TRAILER_ZEROS)));
  };
  feed().catch((error) => inflater.destroy(error));
  const give = (block: Buffer): Buffer => {
    const room = Math.max(0, textLength - given);
    given += block.length;
    return block.subarray(0, room);
  };
  try {
    for await (const block of inflater) yield give(block);
  } catch (error) {
    if (!(error as { code?: string }).code?.startsWith('Z_')) throw error;
    if (textLength === Number.POSITIVE_INFINITY)
      throw new MillraceError(
        'UNREADABLE_INPUT',
        `${name}: this gzip file is damaged (${messageOf(error)}). Copy it again, or move it away.`,
      );
    // The iterator of a failed stream drops what is still in its buffer.
    for (let block = inflater.read(); block !== null; block = inflater.read()) yield give(block);
    throw new TruncatedInput(
      'UNREADABLE_INPUT',
      `${name}: this gzip file is cut short. If it is still being written, wait for that. Else copy it again.`,
    );
  }
}

/** Resolves once the block is decompressed, or with false if the stream closes first. */
function write(inflater: Gunzip, block: Uint8Array): Promise<boolean> {
  return new Promise((resolve) => {
    const onClose = (): void => resolve(false);
    inflater.once('close', onClose).write(block, (error) => {
      inflater.off('close', onClose);
      resolve(!error);
    });
  });
}
