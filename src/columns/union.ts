import type { ColumnBatch, TextColumn } from './batch.js';
import { concatBatches } from './reshape.js';
import type { Allocate } from './scratch.js';

/** The rows of batches that have the same fields, end to end. If only one has rows, they are not copied. */
export function unionBatches(parts: readonly ColumnBatch[], allocate?: Allocate): ColumnBatch {
  const filled = parts.filter(({ length }) => length > 0);
  return filled.length > 1 ? concatBatches(parts[0].fields, filled, allocate, isMostlyUsed) : (filled[0] ?? parts[0]);
}

/** A union has few parts, so it would gain little by finding the entries that they share. */
function isMostlyUsed({ values, dictionary }: TextColumn): boolean {
  return dictionary.ends.length <= 2 * values.length;
}
