// The watermark follows the slowest partition, so rows that reach withWatermark must still know their partition.
import type { ColumnBatch, RowOrigin } from '../columns/batch.js';
import { takeRows } from '../columns/reshape.js';

export function splitByPartition(rows: ColumnBatch): ColumnBatch[] {
  const bySource = new Map<string | undefined, number[]>();
  for (let row = 0; row < rows.length; row++) {
    const source = rows.originOf?.(row)?.source;
    if (!bySource.get(source)?.push(row)) bySource.set(source, [row]);
  }
  return bySource.size === 1
    ? [rows]
    : Array.from(bySource.values(), (indexes) => takeRows(rows, Uint32Array.from(indexes)));
}

/** The origin of a row that a function makes from `rows`: their partition if they share one, without a line. */
export function partitionOf({ originOf }: ColumnBatch, rows: Uint32Array): RowOrigin | undefined {
  const source = rows.length > 0 ? originOf?.(rows[0])?.source : undefined;
  const isShared = source !== undefined && rows.every((row) => originOf?.(row)?.source === source);
  return isShared ? { source, line: Number.NaN } : undefined;
}
