import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import type { CompressionCodec, Compressors } from 'hyparquet';
import { readVarInt } from 'hyparquet/src/thrift.js';
import { bufferOf, viewOf } from '../../base/bytes.js';
import { lazyModule } from '../../base/lazy.js';
import { MAX_ROW_GROUP_BYTES } from '../../base/limits.js';
import { checkAddressSpace, explainNoAddresses } from '../decoding/address-space.js';
import { pageChecksum } from './thrift.js';
import { DamagedFile } from './validate.js';

const lz4 = lazyModule<typeof import('lz4-napi')>('lz4-napi');
const snappy = lazyModule<typeof import('snappy')>('snappy');

type Decompress = (bytes: Uint8Array, size: number) => Uint8Array;

function decompressLz4(bytes: Uint8Array, size: number): Uint8Array {
  const prefixed = Buffer.concat([Buffer.alloc(4), bytes]);
  prefixed.writeUInt32LE(size);
  return lz4().uncompressSync(prefixed);
}

/** Hadoop frames LZ4 blocks with two lengths. Some writers leave the frame out under the same codec name. */
function decompressHadoopLz4(bytes: Uint8Array, size: number): Uint8Array {
  const data = bufferOf(bytes);
  const blocks: Uint8Array[] = [];
  for (let at = 0; at < data.length; at += 8 + data.readUInt32BE(at + 4)) {
    const framed =
      at + 8 <= data.length && data.readUInt32BE(at) <= size && at + 8 + data.readUInt32BE(at + 4) <= data.length;
    if (!framed) return decompressLz4(bytes, size);
    blocks.push(decompressLz4(data.subarray(at + 8, at + 8 + data.readUInt32BE(at + 4)), data.readUInt32BE(at)));
  }
  return Buffer.concat(blocks);
}

async function zstd(): Promise<Decompress> {
  checkAddressSpace();
  const decoder = new (await import('zstddec')).ZSTDDecoder();
  await decoder.init().catch((error) => Promise.reject(explainNoAddresses(error)));
  return (bytes, size) => decoder.decode(bytes, size);
}

function decompressSnappy(bytes: Uint8Array, size: number): Uint8Array {
  if (readVarInt({ view: viewOf(bytes), offset: 0 }) !== size)
    throw new DamagedFile('a page does not unpack to its size');
  return snappy().uncompressSync(bufferOf(bytes)) as Buffer;
}

/** A page is validated before it is read, and this cache lets both steps share one decompression. */
function memoize(decompress: Decompress): Decompress {
  const cache = new Map<number, readonly [packed: Uint8Array, page: Uint8Array]>();
  return (bytes, size) => {
    if (size > MAX_ROW_GROUP_BYTES) throw new DamagedFile('a page unpacks to more than 1 GB');
    const key = pageChecksum(bytes);
    const [compressed, page] = cache.get(key) ?? [];
    if (compressed && page && bufferOf(compressed).equals(bytes) && cache.delete(key)) return page;
    // The page is copied, since hyparquet lays typed arrays over the result.
    const fresh = new Uint8Array(decompress(bytes, size));
    cache.set(key, [bytes, fresh]);
    return fresh;
  };
}

/** The decompressors for one row group. None produces more bytes than its page declares. */
export async function decompressors(used: ReadonlySet<CompressionCodec>): Promise<Compressors> {
  const codecs: Record<string, Decompress> = {
    SNAPPY: decompressSnappy,
    GZIP: (bytes, size) => gunzipSync(bytes, { maxOutputLength: size + 1 }),
    BROTLI: (bytes, size) => brotliDecompressSync(bytes, { maxOutputLength: size + 1 }),
    LZ4_RAW: decompressLz4,
    LZ4: decompressHadoopLz4,
    ...(used.has('ZSTD') && { ZSTD: await zstd() }),
  };
  return Object.fromEntries(Object.entries(codecs).map(([name, decompress]) => [name, memoize(decompress)]));
}
