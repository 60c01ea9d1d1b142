import { ByteWriter } from '../../base/bytes.js';
import { lazyModule } from '../../base/lazy.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { slicesOf } from '../../columns/reshape.js';
import { type ArrowOptions, arrowMetadata } from './arrow-schema.js';
import { encodeColumn, type Page } from './pages.js';
import { type ColumnChunkInfo, footer, MAGIC, pageChecksum, pageHeader } from './thrift.js';
import { widenFields } from './widen-types.js';

const snappy = lazyModule<typeof import('snappy')>('snappy');
const GROUP_ROWS = 1 << 19;
const SAMPLE_BYTES = 1 << 14;
const SAMPLES = 4;
const WORTH_A_THREAD = 1 << 16;

/** Encodes a whole Parquet file, a page at a time. `metadata` goes into its footer. */
export async function* encodeParquet(
  batch: ColumnBatch,
  metadata: Readonly<Record<string, string>> = {},
  arrowOptions?: ArrowOptions,
): AsyncGenerator<Uint8Array> {
  const fields = widenFields(batch);
  const groups: ColumnChunkInfo[][] = [];
  const writer = new PageWriter();
  for (const group of slicesOf({ ...batch, fields }, GROUP_ROWS)) {
    const chunks: ColumnChunkInfo[] = [];
    for (const [i, field] of group.fields.entries()) {
      const { pages, nulls, bounds } = encodeColumn(field, group.columns[i], group.length, writer.emptyPage);
      chunks.push({ field, rows: group.length, nulls, bounds, ...(yield* writer.writeChunk(pages)) });
    }
    groups.push(chunks);
  }
  yield writer.flush(footer(fields, groups, { ...arrowMetadata(fields, arrowOptions), ...metadata }));
}

type ChunkSizes = Pick<ColumnChunkInfo, 'offset' | 'isCompressed' | 'dictionarySize' | 'size' | 'compressedSize'>;

/** Turns pages into the parts of a file. While one page is encoded, other threads compress and write those before it. */
class PageWriter {
  /** One for each of those pages. By the rule of `Body`, the reader is done with a page before its buffer's next turn. */
  private readonly buffers = Array.from({ length: 3 }, () => new ByteWriter());
  private largePages = 0;
  /** Small parts are joined, since each costs a write. */
  private readonly small = new ByteWriter();
  private offset = MAGIC.length;

  constructor() {
    this.small.bytes(MAGIC);
  }

  readonly emptyPage = (): ByteWriter => {
    const buffer = this.buffers[this.largePages % this.buffers.length];
    buffer.length = 0;
    return buffer;
  };

  async *writeChunk(pages: Iterable<Page>): AsyncGenerator<Uint8Array, ChunkSizes> {
    const sizes = { offset: this.offset, isCompressed: true, dictionarySize: 0, size: 0, compressedSize: 0 };
    let previous: [Page, Buffer | Promise<Buffer>] | undefined;
    for (const page of pages) {
      if (!previous) sizes.isCompressed = isWorthCompressing(page);
      const body = this.bodyOf(page, sizes.isCompressed);
      if (previous) yield* this.writePage(previous[0], await previous[1], sizes);
      previous = [page, body];
    }
    if (previous) yield* this.writePage(previous[0], await previous[1], sizes);
    this.offset += sizes.compressedSize;
    return sizes;
  }

  /** The small parts so far, and then `last`. */
  flush(last: Uint8Array): Buffer {
    const joined = Buffer.concat([this.small.written(), last]);
    this.small.length = 0;
    return joined;
  }

  private bodyOf({ bytes }: Page, isCompressed: boolean): Buffer | Promise<Buffer> {
    if (bytes.length < WORTH_A_THREAD) return isCompressed ? snappy().compressSync(bytes) : Buffer.from(bytes);
    this.largePages++;
    return isCompressed ? snappy().compress(bytes) : bytes;
  }

  private *writePage(
    { kind, count, bytes }: Page,
    body: Buffer,
    sizes: { dictionarySize: number; size: number; compressedSize: number },
  ): Generator<Uint8Array> {
    const header = pageHeader({
      kind,
      count,
      size: bytes.length,
      compressedSize: body.length,
      crc: pageChecksum(body),
    });
    if (kind === 'dictionary') sizes.dictionarySize = header.length + body.length;
    sizes.size += header.length + bytes.length;
    sizes.compressedSize += header.length + body.length;
    if (bytes.length >= WORTH_A_THREAD) return yield* [this.flush(header), body];
    this.small.bytes(header);
    if (this.small.length < WORTH_A_THREAD) this.small.bytes(body);
    else yield this.flush(body);
  }
}

/** Random ids hardly shrink, and take long to compress. Samples of a column's first page show that. */
function isWorthCompressing({ kind, bytes }: Page): boolean {
  if (kind === 'dictionary' || bytes.length < 8 * SAMPLES * SAMPLE_BYTES) return true;
  let size = 0;
  for (let i = 1; i <= SAMPLES; i++) {
    const end = Math.floor((i * bytes.length) / SAMPLES);
    size += snappy().compressSync(bytes.subarray(end - SAMPLE_BYTES, end)).length;
  }
  return size < 0.85 * SAMPLES * SAMPLE_BYTES;
}
