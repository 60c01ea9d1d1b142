import { gunzipSync } from 'node:zlib';
import { bufferOf } from '../../base/bytes.js';
import { lazyModule } from '../../base/lazy.js';

const snappy = lazyModule<typeof import('snappy')>('snappy');
const lz4 = lazyModule<typeof import('lz4-napi')>('lz4-napi');

export const ZSTANDARD = 4;
const MOST_BYTES = 256 * 2 ** 20;
const TOO_LARGE = 'it unpacks to more than 256 MB';
const XERIAL = Buffer.from('\x82SNAPPY\0', 'latin1');

let zstd: { decodeStreaming(parts: Iterable<Uint8Array>): Iterable<Uint8Array> } | undefined;

/** Its decoder starts asynchronously, and most topics never need it. */
export async function loadZstandard(): Promise<void> {
  if (zstd) return;
  const decoder = new (await import('zstddec/stream')).ZSTDDecoder();
  await decoder.init();
  zstd = decoder;
}

function joined(parts: Iterable<Uint8Array>): Buffer {
  const all: Uint8Array[] = [];
  let size = 0;
  for (const part of parts) {
    size += part.length;
    if (size > MOST_BYTES) throw new Error(TOO_LARGE);
    all.push(part);
  }
  return all.length === 1 ? bufferOf(all[0]) : Buffer.concat(all);
}

function unpackSnappy(block: Buffer): Buffer {
  // A block starts with its unpacked size, of which five bytes are past the limit.
  if (block.length > 4 && block.subarray(0, 4).every((byte) => byte >= 0x80)) throw new Error(TOO_LARGE);
  return snappy().uncompressSync(block, { asBuffer: true }) as Buffer;
}

/** Java's client frames its blocks as the xerial library does. Others send one bare block. */
function* snappyBlocks(packed: Buffer): Generator<Buffer> {
  if (!packed.subarray(0, XERIAL.length).equals(XERIAL)) return yield unpackSnappy(packed);
  for (let at = 16; at < packed.length; at += 4 + packed.readUInt32BE(at))
    yield unpackSnappy(packed.subarray(at + 4, at + 4 + packed.readUInt32BE(at)));
}

/** By the number that a batch's attributes give its codec. */
export function unpack(codec: number, packed: Buffer): Buffer {
  if (codec === 1) return gunzipSync(packed, { maxOutputLength: MOST_BYTES });
  if (codec === 2) return joined(snappyBlocks(packed));
  if (codec === 3) return joined([lz4().decompressFrameSync(packed)]);
  if (codec === ZSTANDARD && zstd) return joined(zstd.decodeStreaming([packed]));
  throw new Error(`its codec has the unknown number ${codec}`);
}
