import { getHeapStatistics } from 'node:v8';
import type { AsyncBuffer, ColumnMetaData, FileMetaData, RowGroup } from 'hyparquet';
import { parquetHeader } from 'hyparquet/src/column.js';
import { MillraceError } from '../../base/errors.js';
import { MAX_ROW_GROUP_BYTES } from '../../base/limits.js';
import { withCommas } from '../../base/text.js';

// A few bytes of Parquet can declare any number of values, and each is an object on its way to a column.
const MAX_GROUP_VALUES = 2 ** 28;
// About what a value takes of the heap: a reference to an entry of a dictionary, a value of its own, a nested one.
const [SHARED_BYTES, OWN_BYTES, NESTED_BYTES] = [32, 64, 128];
const HEAP_SHARE = 0.6;
const MAX_DECIMALS = 1000;

export function chunksIn(group: RowGroup): ColumnMetaData[] {
  return group.columns.flatMap((column) => column.meta_data ?? []);
}

/** The reader passes on whatever a damaged footer holds. A group with no true count of rows would be skipped. */
export function checkFooter({ schema, row_groups: groups }: FileMetaData): void {
  const isSound =
    schema.every(({ name, scale = 0 }) => typeof name === 'string' && scale <= MAX_DECIMALS) &&
    groups.every(({ num_rows: rows, total_byte_size: size }) => Number(rows) >= 0 && !Number.isNaN(Number(size)));
  if (!isSound) throw new Error('its footer is damaged');
}

export function checkGroup(group: RowGroup, place: string): void {
  const sum = (size: 'num_values' | 'total_uncompressed_size'): number =>
    chunksIn(group).reduce((total, chunk) => total + Math.abs(Number(chunk[size])), 0);
  const values = Math.max(sum('num_values'), Number(group.num_rows) * 8);
  if (sum('total_uncompressed_size') <= MAX_ROW_GROUP_BYTES && values <= MAX_GROUP_VALUES) return;
  throw new MillraceError(
    'LIMIT_EXCEEDED',
    `${place}: this row group unpacks to more than 1 GB or 2^28 values, which is the limit. Write the file with smaller row groups.`,
  );
}

/** Counts what a row group will take of the heap, and refuses it before the heap runs out. */
export class HeapBudget {
  private readonly place: string;
  private readonly heap = getHeapStatistics().heap_size_limit;
  private spent = 0;

  constructor(place: string) {
    this.place = place;
  }

  spend(bytes: number, what = 'values'): void {
    this.spent += bytes;
    if (this.spent <= this.heap * HEAP_SHARE) return;
    throw new MillraceError(
      'LIMIT_EXCEEDED',
      `${this.place}: this row group has too many ${what} for a heap of ${withCommas(Math.round(this.heap / 2 ** 20))} MB.\n` +
        'Write the file with smaller row groups, or give Node more memory with --max-old-space-size.',
    );
  }
}

/** Holds the pages of a column to what the footer says of it, since the reader believes whatever they declare. */
export async function checkPages(file: AsyncBuffer, chunk: ColumnMetaData, budget: HeapBudget): Promise<void> {
  const start = Number(chunk.dictionary_page_offset || chunk.data_page_offset);
  const view = new DataView(await file.slice(start, start + Number(chunk.total_compressed_size)));
  const isNested = chunk.path_in_schema.length > 1;
  let [values, bytes] = [0, 0];
  for (const reader = { view, offset: 0 }; reader.offset < view.byteLength - 1; ) {
    const header = parquetHeader(reader);
    const page = header.data_page_header ?? header.data_page_header_v2;
    const count = (page ?? header.dictionary_page_header)?.num_values ?? 0;
    const size = header.uncompressed_page_size;
    reader.offset += header.compressed_page_size;
    values += page ? count : 0;
    bytes += size;
    const nulls = header.data_page_header_v2?.num_nulls ?? 0;
    const isSound = [count, size, nulls, header.compressed_page_size].every(
      (each) => Number.isInteger(each) && each >= 0,
    );
    if (!isSound || values > chunk.num_values || bytes > MAX_ROW_GROUP_BYTES || (!page && count > 8 * size))
      throw new Error(`the pages of column ${chunk.path_in_schema.join('.')} do not match the footer`);
    const isShared = page?.encoding?.endsWith('DICTIONARY');
    const text = chunk.type.endsWith('BYTE_ARRAY') && !isShared ? size : 0;
    budget.spend(text + count * (isNested ? NESTED_BYTES : isShared ? SHARED_BYTES : OWN_BYTES));
  }
}
