import { promisify } from 'node:util';
import { gunzipSync, gzip } from 'node:zlib';
import { bufferOf } from '../../../../base/bytes.js';
import { lazyModule } from '../../../../base/lazy.js';

const snappy = lazyModule<typeof import('snappy')>('snappy');
const lz4 = lazyModule<typeof import('lz4-napi')>('lz4-napi');

/** The ids of the codecs that we write, as in a batch's attributes. */
export const CODECS = { none: 0, gzip: 1, snappy: 2, lz4: 3 };
export const ZSTANDARD = 4;
// The fastest level. On JSON the default takes over three times as long, to leave 15% of the bytes and not 18%.
const GZIP_LEVEL = 1;
const MAX_BYTES = 256 * 2 ** 20;
const TOO_LARGE = 'it unpacks to more than 256 MB';
const XERIAL = Buffer.from('\x82SNAPPY\0', 'latin1');

let zstd: { decodeStreaming(parts: Iterable<Uint8Array>): Iterable<Uint8Array> } | undefined;

/** Call this before `decompress` meets Zstandard. Its decoder starts asynchronously, and most topics never need it. */
export async function loadZstandard(): Promise<void> {
  if (zstd) return;
  const decoder = new (await import('zstddec/stream')).ZSTDDecoder();
  await decoder.init();
  zstd = decoder;
}

function concatWithinLimit(parts: Iterable<Uint8Array>): Buffer {
  const all: Uint8Array[] = [];
  let size = 0;
  for (const part of parts) {
    size += part.length;
    if (size > MAX_BYTES) throw new Error(TOO_LARGE);
    all.push(part);
  }
  return all.length === 1 ? bufferOf(all[0]) : Buffer.concat(all);
}

function decompressSnappy(block: Buffer): Buffer {
  // A block starts with its uncompressed size as a varint. One of five bytes is past the limit.
  if (block.length > 4 && block.subarray(0, 4).every((byte) => byte >= 0x80)) throw new Error(TOO_LARGE);
  return snappy().uncompressSync(block, { asBuffer: true }) as Buffer;
}

/** Java's client frames its blocks as the xerial library does. Others send one bare block. */
function* snappyBlocks(compressed: Buffer): Generator<Buffer> {
  if (!compressed.subarray(0, XERIAL.length).equals(XERIAL)) return yield decompressSnappy(compressed);
  for (let at = 16; at < compressed.length; at += 4 + compressed.readUInt32BE(at))
    yield decompressSnappy(compressed.subarray(at + 4, at + 4 + compressed.readUInt32BE(at)));
}

/** Runs on Node's thread pool. */
export async function compress(codec: number, bytes: Buffer): Promise<Buffer> {
  // With room for all of the output, zlib does not come back to this thread in between.
  if (codec === CODECS.gzip) return promisify(gzip)(bytes, { level: GZIP_LEVEL, chunkSize: bytes.length + 1024 });
  if (codec === CODECS.snappy) return snappy().compress(bytes);
  return codec === CODECS.lz4 ? lz4().compressFrame(bytes) : bytes;
}

export function decompress(codec: number, compressed: Buffer): Buffer {
  if (codec === CODECS.gzip) return gunzipSync(compressed, { maxOutputLength: MAX_BYTES });
  if (codec === CODECS.snappy) return concatWithinLimit(snappyBlocks(compressed));
  if (codec === CODECS.lz4) return concatWithinLimit([lz4().decompressFrameSync(compressed)]);
  if (codec === ZSTANDARD && zstd) return concatWithinLimit(zstd.decodeStreaming([compressed]));
  throw new Error(`its codec has the unknown number ${codec}`);
}
