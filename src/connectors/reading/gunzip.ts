import type { Gunzip } from 'node:zlib';
import { startsWith } from '../../base/bytes.js';
import { MillraceError, messageOf } from '../../base/errors.js';
import { withoutLastNuls } from './last-nuls.js';

// A whole gzip file can end in this many zeros: the last block, checksum and length of an empty member.
const MOST_LAST_ZEROS = 16;

export function isGzip(head: Uint8Array): boolean {
  return startsWith(head, [0x1f, 0x8b]);
}

/** Packed input that stops before its end, as it does while it is being written. */
export class CutShort extends MillraceError {}

/**
 * Gives all that can be unpacked before it fails, so that a file which is still being written can be followed.
 * Zeros at the end may be space that is not yet written: they can complete a trailer, and are never unpacked to text.
 */
export async function* gunzip(chunks: AsyncIterable<Uint8Array>, name: string): AsyncGenerator<Uint8Array> {
  const inflater = (await import('node:zlib')).createGunzip({ chunkSize: 1 << 18 });
  let given = 0;
  let written = Number.POSITIVE_INFINITY;
  const feed = async (): Promise<void> => {
    let zeros = 0;
    for await (const chunk of withoutLastNuls(chunks, (count) => (zeros = count)))
      if (!(await write(inflater, chunk))) return;
    written = given + inflater.readableLength;
    inflater.end(Buffer.alloc(Math.min(zeros, MOST_LAST_ZEROS)));
  };
  feed().catch((error) => inflater.destroy(error));
  const give = (chunk: Buffer): Buffer => {
    const room = Math.max(0, written - given);
    given += chunk.length;
    return chunk.subarray(0, room);
  };
  try {
    for await (const chunk of inflater) yield give(chunk);
  } catch (error) {
    if (!(error as { code?: string }).code?.startsWith('Z_')) throw error;
    if (written === Number.POSITIVE_INFINITY) {
      throw new MillraceError(
        'UNREADABLE_INPUT',
        `${name}: this gzip file is damaged (${messageOf(error)}). Copy it again, or move it away.`,
      );
    }
    // The iterator of a stream that has failed drops what is still in its buffer.
    for (let chunk = inflater.read(); chunk !== null; chunk = inflater.read()) yield give(chunk);
    throw new CutShort(
      'UNREADABLE_INPUT',
      `${name}: this gzip file is cut short. If it is still being written, wait for that. Else copy it again.`,
    );
  }
}

/** Resolves once the chunk is unpacked, or with false if the stream closes first. */
function write(inflater: Gunzip, chunk: Uint8Array): Promise<boolean> {
  return new Promise((resolve) => {
    const onClose = (): void => resolve(false);
    inflater.once('close', onClose).write(chunk, (error) => {
      inflater.off('close', onClose);
      resolve(!error);
    });
  });
}
