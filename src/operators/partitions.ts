// The watermark follows the slowest partition, so the rows that reach it must still tell which one they are of.
import type { ColumnBatch } from '../columns/batch.js';
import { takeRows } from '../columns/reshape.js';

/** The rows of each partition, in their order. */
export function splitByPartition(rows: ColumnBatch): ColumnBatch[] {
  const bySource = new Map<string | undefined, number[]>();
  for (let row = 0; row < rows.length; row++) {
    const source = rows.placeOf?.(row)?.source;
    if (!bySource.get(source)?.push(row)) bySource.set(source, [row]);
  }
  return bySource.size === 1 ? [rows] : Array.from(bySource.values(), (own) => takeRows(rows, Uint32Array.from(own)));
}

/** Gives rows that were `made` of one partition's rows that partition as their place. */
export function withPartitionOf(given: ColumnBatch, made: ColumnBatch): ColumnBatch {
  const source = given.placeOf?.(0)?.source;
  const place = source === undefined ? undefined : { source, line: Number.NaN };
  return { ...made, placeOf: place && (() => place) };
}
