import { lazyModule } from '../../base/lazy.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { slicesOf } from '../../columns/reshape.js';
import { encodeColumn } from './pages.js';
import { type ChunkInfo, footer, MAGIC, pageHeader } from './thrift.js';

const snappy = lazyModule<typeof import('snappy')>('snappy');
const GROUP_ROWS = 1 << 19;

/** A whole Parquet file, a column chunk at a time. */
export function* encodeParquet(batch: ColumnBatch): Generator<Uint8Array> {
  const groups: ChunkInfo[][] = [];
  let offset = MAGIC.length;
  yield MAGIC;
  for (const group of slicesOf(batch, GROUP_ROWS)) {
    const chunks: ChunkInfo[] = [];
    for (const [i, field] of group.fields.entries()) {
      const { pages, nulls, bounds } = encodeColumn(field, group.columns[i]);
      const parts: Buffer[] = [];
      let size = 0;
      let dictionarySize = 0;
      for (const { kind, count, bytes } of pages) {
        const packed = snappy().compressSync(bytes);
        const header = pageHeader({ kind, count, size: bytes.length, packedSize: packed.length });
        parts.push(header, packed);
        size += header.length + bytes.length;
        if (kind === 'dictionary') dictionarySize = header.length + packed.length;
      }
      const chunk = Buffer.concat(parts);
      chunks.push({ field, rows: group.length, nulls, bounds, offset, dictionarySize, size, packedSize: chunk.length });
      offset += chunk.length;
      yield chunk;
    }
    groups.push(chunks);
  }
  yield footer(batch.fields, groups);
}
