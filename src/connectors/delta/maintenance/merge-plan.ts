import type { Add } from '../log/actions.js';
import type { BatchSpan } from '../provenance.js';

/** A larger file is left as it is. A smaller one is read whole, so this also bounds a merge's memory. */
export const SMALL_BYTES = 32 * 2 ** 20;
const TARGET_BYTES = 128 * 2 ** 20;
export const FILES_IN_MERGE = 8;
const MAX_FILES_IN_MERGE = 1000;
/** With batches of very uneven size, no run may be balanced. Beyond this many files, one is merged all the same. */
const MAX_UNMERGED = 24;
/** The small files that the partitions being written may have between them. */
const FILES_IN_TABLE = 50;
/** With a smaller share of those, a partition would be rewritten at almost every batch. */
const LEAST_SHARE = 5;
/** No file has more of a merge's rows than this, when a partition is held to its share. */
const MAX_IMBALANCE = 15 / 16;

export interface SmallFile extends BatchSpan {
  /** Relative to the table. */
  readonly name: string;
  readonly add: Add;
}

/** How many small files each may keep, of so many partitions that are being written. */
export function shareOfFiles(partitions: number): number {
  const share = Math.floor(FILES_IN_TABLE / partitions);
  return share >= LEAST_SHARE ? share : Number.POSITIVE_INFINITY;
}

/**
 * The next files to merge, of a partition's small files in batch order. They are neighbours, so rows stay in that
 * order. None has over half of their rows, so a row's file doubles each time, and the row is rewritten only a
 * logarithmic number of times. About `fewest` files are left, and one for each doubling. If that is more than
 * `share`, a less balanced run is merged, by which a row's file still grows by a fixed factor.
 */
export function nextMerge(files: readonly SmallFile[], fewest: number, share: number): SmallFile[] | undefined {
  for (let start = 0; start + 1 < files.length; start++) {
    const end = balancedRunEnd(files, start, fewest);
    if (end > start) return files.slice(start, end);
  }
  if (files.length <= MAX_UNMERGED) return files.length > share ? mostBalancedRun(files) : undefined;
  const runs = files.slice(fewest - 1).map((_, start) => files.slice(start, start + fewest));
  const rowsOf = (run: readonly SmallFile[]): number => run.reduce((sum, { rows }) => sum + rows, 0);
  return runs.reduce((least, run) => (rowsOf(run) < rowsOf(least) ? run : least));
}

/** The run whose largest file has the least part of its rows. */
function mostBalancedRun(files: readonly SmallFile[]): SmallFile[] | undefined {
  let best: SmallFile[] | undefined;
  let least = MAX_IMBALANCE;
  for (let start = 0; start < files.length; start++)
    for (let i = start, rows = 0, largest = 0, bytes = 0; i < files.length; i++) {
      rows += files[i].rows;
      largest = Math.max(largest, files[i].rows);
      bytes += files[i].add.size;
      if (bytes <= TARGET_BYTES && largest / rows < least) [best, least] = [files.slice(start, i + 1), largest / rows];
    }
  return best;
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
