import { lazyModule } from '../../base/lazy.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { slicesOf } from '../../columns/reshape.js';
import { type ArrowLayout, arrowMetadata } from './arrow-schema.js';
import { encodeColumn, type Page } from './pages.js';
import { type ChunkInfo, footer, MAGIC, pageChecksum, pageHeader } from './thrift.js';
import { fittedFields } from './widen-types.js';

const snappy = lazyModule<typeof import('snappy')>('snappy');
const GROUP_ROWS = 1 << 19;
const SAMPLE_BYTES = 1 << 15;
const WORTH_A_THREAD = 1 << 16;

/** A whole Parquet file, a page at a time. `metadata` goes into its footer. */
export async function* encodeParquet(
  batch: ColumnBatch,
  metadata: Readonly<Record<string, string>> = {},
  layout?: ArrowLayout,
): AsyncGenerator<Uint8Array> {
  const fields = fittedFields(batch);
  const groups: ChunkInfo[][] = [];
  let offset = MAGIC.length;
  yield MAGIC;
  for (const group of slicesOf({ ...batch, fields }, GROUP_ROWS)) {
    const chunks: ChunkInfo[] = [];
    for (const [i, field] of group.fields.entries()) {
      const { pages, nulls, bounds } = encodeColumn(field, group.columns[i], group.length);
      const isPacked = isWorthPacking(pages);
      const packed = await Promise.all(pages.map(({ bytes }) => (isPacked ? compress(bytes) : bytes)));
      const headers = pages.map(({ kind, count, bytes }, page) =>
        pageHeader({
          kind,
          count,
          size: bytes.length,
          packedSize: packed[page].length,
          crc: pageChecksum(packed[page]),
        }),
      );
      const parts = headers.flatMap((header, page) => [header, packed[page]]);
      const packedSize = sizeOf(parts);
      const size = sizeOf(headers) + sizeOf(pages.map(({ bytes }) => bytes));
      const dictionarySize = pages[0].kind === 'dictionary' ? sizeOf(parts.slice(0, 2)) : 0;
      chunks.push({ field, rows: group.length, nulls, bounds, offset, dictionarySize, size, packedSize, isPacked });
      offset += packedSize;
      yield* packedSize < WORTH_A_THREAD ? [Buffer.concat(parts)] : parts;
    }
    groups.push(chunks);
  }
  yield footer(fields, groups, { ...arrowMetadata(fields, layout), ...metadata });
}

/** Random ids hardly shrink, and trying takes longer than all else that is done to them. A little of each page tells. */
function isWorthPacking(pages: readonly Page[]): boolean {
  if (sizeOf(pages.map(({ bytes }) => bytes)) < 32 * SAMPLE_BYTES) return true;
  const samples = pages.map(({ bytes }) => bytes.subarray(-SAMPLE_BYTES));
  return sizeOf(samples.map((sample) => snappy().compressSync(sample))) < 0.85 * sizeOf(samples);
}

function compress(bytes: Buffer): Buffer | Promise<Buffer> {
  return bytes.length < WORTH_A_THREAD ? snappy().compressSync(bytes) : snappy().compress(bytes);
}

function sizeOf(parts: readonly Uint8Array[]): number {
  return parts.reduce((sum, part) => sum + part.length, 0);
}
