import type { Add } from '../log/actions.js';
import type { BatchSpan } from '../provenance.js';

/** A larger file is left as it is. A smaller one is read whole, so this also bounds a merge's memory. */
export const SMALL_BYTES = 32 * 2 ** 20;
const TARGET_BYTES = 128 * 2 ** 20;
export const FILES_IN_MERGE = 8;
const MAX_FILES_IN_MERGE = 1000;
/** With batches of very uneven size, no run may be balanced. Beyond this many files, one is merged all the same. */
const MAX_UNMERGED = 24;

export interface SmallFile extends BatchSpan {
  /** Relative to the table. */
  readonly name: string;
  readonly add: Add;
}

/**
 * The next files to merge, of a partition's small files in batch order. They are neighbours, so rows stay in that
 * order. None has over half of their rows, so a row's file doubles each time, and the row is rewritten only a
 * logarithmic number of times. About `fewest` files are left, and one for each doubling.
 */
export function nextMerge(files: readonly SmallFile[], fewest: number): SmallFile[] | undefined {
  for (let start = 0; start + 1 < files.length; start++) {
    const end = balancedRunEnd(files, start, fewest);
    if (end > start) return files.slice(start, end);
  }
  if (files.length <= MAX_UNMERGED) return undefined;
  const runs = files.slice(fewest - 1).map((_, start) => files.slice(start, start + fewest));
  const rowsOf = (run: readonly SmallFile[]): number => run.reduce((sum, { rows }) => sum + rows, 0);
  return runs.reduce((least, run) => (rowsOf(run) < rowsOf(least) ? run : least));
}

/** The end of the longest run from `start` that is worth merging, or else `start`. */
function balancedRunEnd(files: readonly SmallFile[], start: number, fewest: number): number {
  let end = start;
  for (let i = start, rows = 0, largest = 0, bytes = 0; i < Math.min(files.length, start + MAX_FILES_IN_MERGE); i++) {
    rows += files[i].rows;
    largest = Math.max(largest, files[i].rows);
    bytes += files[i].add.size;
    if (bytes > TARGET_BYTES) break;
    if (2 * largest <= rows && (i + 1 - start >= fewest || 2 * bytes >= TARGET_BYTES)) end = i + 1;
  }
  return end;
}
