// The watermark follows the slowest partition, so the rows that reach it must still tell which one they are of.
import type { ColumnBatch, RowOrigin } from '../columns/batch.js';
import { takeRows } from '../columns/reshape.js';

/** The rows of each partition, in their order. */
export function splitByPartition(rows: ColumnBatch): ColumnBatch[] {
  const bySource = new Map<string | undefined, number[]>();
  for (let row = 0; row < rows.length; row++) {
    const source = rows.originOf?.(row)?.source;
    if (!bySource.get(source)?.push(row)) bySource.set(source, [row]);
  }
  return bySource.size === 1 ? [rows] : Array.from(bySource.values(), (own) => takeRows(rows, Uint32Array.from(own)));
}

/** The place of a row that a function makes of these rows: their partition, if they are all of one. */
export function partitionOf({ originOf }: ColumnBatch, rows: Uint32Array): RowOrigin | undefined {
  const source = rows.length > 0 ? originOf?.(rows[0])?.source : undefined;
  const isShared = source !== undefined && rows.every((row) => originOf?.(row)?.source === source);
  return isShared ? { source, line: Number.NaN } : undefined;
}
