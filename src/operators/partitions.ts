// The watermark follows the slowest partition, so rows that reach withWatermark must still know their partition.
import type { ColumnBatch, RowOrigin } from '../columns/batch.js';
import { takeRows } from '../columns/reshape.js';

export function partitionNameOf(origin: RowOrigin | undefined): string | undefined {
  return origin?.partition ?? origin?.source;
}

export function splitByPartition(rows: ColumnBatch): ColumnBatch[] {
  const bySource = new Map<string | undefined, number[]>();
  for (let row = 0; row < rows.length; row++) {
    const source = partitionNameOf(rows.originOf?.(row));
    if (!bySource.get(source)?.push(row)) bySource.set(source, [row]);
  }
  return bySource.size === 1
    ? [rows]
    : Array.from(bySource.values(), (indexes) => takeRows(rows, Uint32Array.from(indexes)));
}

/** The origin of a row that a function makes from `rows`: their partition if they share one, without a line. */
export function partitionOf({ originOf }: ColumnBatch, rows: Uint32Array): RowOrigin | undefined {
  const first = rows.length > 0 ? originOf?.(rows[0]) : undefined;
  const isShared = first && rows.every((row) => partitionNameOf(originOf?.(row)) === partitionNameOf(first));
  return isShared ? { source: first.source, partition: first.partition, line: Number.NaN } : undefined;
}
