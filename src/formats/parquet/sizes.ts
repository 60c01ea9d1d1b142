import { getHeapStatistics } from 'node:v8';
import type { ColumnMetaData, FileMetaData, RowGroup } from 'hyparquet';
import { MillraceError } from '../../base/errors.js';
import { MAX_ROW_GROUP_BYTES } from '../../base/limits.js';
import { withCommas } from '../../base/text.js';

// A few bytes of Parquet can declare any number of values, and each is an object on its way to a column.
const MAX_GROUP_VALUES = 2 ** 28;
const HEAP_SHARE = 0.6;
const MAX_DECIMALS = 1000;

export function chunksIn(group: RowGroup): ColumnMetaData[] {
  return group.columns.flatMap((column) => column.meta_data ?? []);
}

/** The reader passes on whatever a damaged footer holds. A group with no true count of rows would be skipped. */
export function checkFooter({ schema, row_groups: groups }: FileMetaData): void {
  const isSound =
    schema.every(
      ({ name, scale = 0, precision = 0, num_children: children = 0 }) =>
        typeof name === 'string' && Math.min(scale, children) >= 0 && Math.max(scale, precision) <= MAX_DECIMALS,
    ) && groups.every(({ num_rows: rows, total_byte_size: size }) => Number(rows) >= 0 && !Number.isNaN(Number(size)));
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
  private readonly heap = getHeapStatistics().heap_size_limit;
  private spent = 0;

  constructor(private readonly place: string) {}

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
