import { lazyModule } from '../../base/lazy.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { slicesOf } from '../../columns/reshape.js';
import { type ArrowOptions, arrowMetadata } from './arrow-schema.js';
import { encodeColumn, type Page } from './pages.js';
import { type ColumnChunkInfo, footer, MAGIC, pageChecksum, pageHeader } from './thrift.js';
import { widenFields } from './widen-types.js';

const snappy = lazyModule<typeof import('snappy')>('snappy');
const GROUP_ROWS = 1 << 19;
const SAMPLE_BYTES = 1 << 15;
const WORTH_A_THREAD = 1 << 16;

/** Encodes a whole Parquet file, a page at a time. `metadata` goes into its footer. */
export async function* encodeParquet(
  batch: ColumnBatch,
  metadata: Readonly<Record<string, string>> = {},
  arrowOptions?: ArrowOptions,
): AsyncGenerator<Uint8Array> {
  const fields = widenFields(batch);
  const groups: ColumnChunkInfo[][] = [];
  let offset = MAGIC.length;
  yield MAGIC;
  for (const group of slicesOf({ ...batch, fields }, GROUP_ROWS)) {
    const chunks: ColumnChunkInfo[] = [];
    for (const [i, field] of group.fields.entries()) {
      const { pages, nulls, bounds } = encodeColumn(field, group.columns[i], group.length);
      const isCompressed = isWorthCompressing(pages);
      const compressed = await Promise.all(pages.map(({ bytes }) => (isCompressed ? compress(bytes) : bytes)));
      const headers = compressed.map((body, page) => {
        const { kind, count, bytes } = pages[page];
        return pageHeader({ kind, count, size: bytes.length, compressedSize: body.length, crc: pageChecksum(body) });
      });
      const parts = headers.flatMap((header, page) => [header, compressed[page]]);
      const compressedSize = sizeOf(parts);
      const size = sizeOf(headers) + sizeOf(pages.map(({ bytes }) => bytes));
      const dictionarySize = pages[0].kind === 'dictionary' ? sizeOf(parts.slice(0, 2)) : 0;
      const sizes = { dictionarySize, size, compressedSize };
      chunks.push({ field, rows: group.length, nulls, bounds, offset, isCompressed, ...sizes });
      offset += compressedSize;
      yield* compressedSize < WORTH_A_THREAD ? [Buffer.concat(parts)] : parts;
    }
    groups.push(chunks);
  }
  yield footer(fields, groups, { ...arrowMetadata(fields, arrowOptions), ...metadata });
}

/** Random ids hardly shrink, and compressing them takes longer than all else. A sample of each page shows that. */
function isWorthCompressing(pages: readonly Page[]): boolean {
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
