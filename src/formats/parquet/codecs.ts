import { brotliDecompressSync, gunzipSync } from 'node:zlib';
import type { CompressionCodec, Compressors } from 'hyparquet';
import { bufferOf } from '../../base/bytes.js';
import { lazyModule } from '../../base/lazy.js';
import { MAX_ROW_GROUP_BYTES } from '../../base/limits.js';
import { explainNoAddresses } from '../address-space.js';

const lz4 = lazyModule<typeof import('lz4-napi')>('lz4-napi');

type Decompress = (bytes: Uint8Array, size: number) => Uint8Array;

function unpackLz4(bytes: Uint8Array, size: number): Uint8Array {
  const prefixed = Buffer.concat([Buffer.alloc(4), bytes]);
  prefixed.writeUInt32LE(size);
  return lz4().uncompressSync(prefixed);
}

/** Hadoop frames its blocks with two lengths. Some writers leave that out under the same name. */
function unpackHadoopLz4(bytes: Uint8Array, size: number): Uint8Array {
  const data = bufferOf(bytes);
  const blocks: Uint8Array[] = [];
  for (let at = 0; at < data.length; at += 8 + data.readUInt32BE(at + 4)) {
    const framed =
      at + 8 <= data.length && data.readUInt32BE(at) <= size && at + 8 + data.readUInt32BE(at + 4) <= data.length;
    if (!framed) return unpackLz4(bytes, size);
    blocks.push(unpackLz4(data.subarray(at + 8, at + 8 + data.readUInt32BE(at + 4)), data.readUInt32BE(at)));
  }
  return Buffer.concat(blocks);
}

async function zstd(): Promise<Decompress> {
  const decoder = new (await import('zstddec')).ZSTDDecoder();
  await decoder.init().catch((error) => Promise.reject(explainNoAddresses(error)));
  return (bytes, size) => decoder.decode(bytes, size);
}

/** The codecs that hyparquet lacks. None unpacks more than its page declares. */
export async function decompressors(used: ReadonlySet<CompressionCodec>): Promise<Compressors> {
  const codecs: Record<string, Decompress> = {
    GZIP: (bytes, size) => gunzipSync(bytes, { maxOutputLength: size + 1 }),
    BROTLI: (bytes, size) => brotliDecompressSync(bytes, { maxOutputLength: size + 1 }),
    LZ4_RAW: unpackLz4,
    LZ4: unpackHadoopLz4,
    ...(used.has('ZSTD') && { ZSTD: await zstd() }),
  };
  const guard =
    (decompress: Decompress): Decompress =>
    (bytes, size) => {
      if (size > MAX_ROW_GROUP_BYTES) throw new Error('a page unpacks to more than 1 GB');
      // A copy, since hyparquet lays typed arrays over the result.
      return new Uint8Array(decompress(bytes, size));
    };
  return Object.fromEntries(Object.entries(codecs).map(([name, decompress]) => [name, guard(decompress)]));
}
