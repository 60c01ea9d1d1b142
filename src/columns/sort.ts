import { keepHiddenClass } from '../base/hidden-classes.js';
import { type ColumnBatch, columnNamed, type NumberColumn } from './batch.js';
import { type Allocate, allocateFresh } from './scratch.js';

const INSERTION_LIMIT = 32;
// Above this many rows, a bucket sort saves more levels of merging than it costs.
const BUCKET_SORT_LIMIT = 512;

/**
 * A stable merge sort of row numbers by time. Input is nearly in order, so a merge moves only the rows that overlap. A
 * long range is bucket-sorted first. Times are moved with their rows, which keeps comparisons in cache.
 */
export class TimeSorter {
  private keys = new Float64Array(0);
  private spareKeys = new Float64Array(0);
  private spareRows = new Uint32Array(0);
  private rows: Uint32Array = new Uint32Array(0);
  private base = 0;
  private bounds = new Uint32Array(0);

  constructor(
    private readonly times: Float64Array,
    private readonly allocate = allocateFresh,
  ) {}

  sortGroups(rows: Uint32Array, starts: Uint32Array): void {
    for (let group = 1; group < starts.length; group++) this.sort(rows, starts[group - 1], starts[group]);
  }

  sort(rows: Uint32Array, start: number, end: number): void {
    const count = end - start;
    if (count < 2) return;
    if (count > this.keys.length) {
      const room = Math.max(count, this.keys.length * 2);
      this.keys = this.allocate(this.keys, room);
      this.spareKeys = this.allocate(this.spareKeys, room >> 1);
      this.spareRows = this.allocate(this.spareRows, room);
      this.bounds = this.allocate(this.bounds, (room >> 2) + 2);
    }
    const { keys, times } = this;
    let descents = 0;
    let last = Number.NEGATIVE_INFINITY;
    for (let i = 0; i < count; i++) {
      const time = times[rows[start + i]];
      if (time < last) descents++;
      keys[i] = time;
      last = time;
    }
    this.rows = rows;
    this.base = start;
    if (count > BUCKET_SORT_LIMIT && descents > 8) this.bucketSort(count);
    else if (descents > 0) this.sortRange(0, count);
  }

  /** A counting sort into buckets of a few rows each. Unevenly spread times only leave more work to the merges. */
  private bucketSort(count: number): void {
    const { keys, rows, base, times, spareRows, bounds } = this;
    let min = keys[0];
    let max = keys[0];
    for (let i = 1; i < count; i++) {
      if (keys[i] < min) min = keys[i];
      if (keys[i] > max) max = keys[i];
    }
    const buckets = count >> 2;
    const scale = (buckets - 1) / (max - min);
    if (!(scale > 0 && Number.isFinite(scale))) return this.sortRange(0, count);
    bounds.fill(0, 0, buckets + 1);
    for (let i = 0; i < count; i++) bounds[(((keys[i] - min) * scale) | 0) + 1]++;
    for (let i = 0; i < buckets; i++) bounds[i + 1] += bounds[i];
    spareRows.set(rows.subarray(base, base + count));
    for (let i = 0; i < count; i++) {
      const time = times[spareRows[i]];
      const at = bounds[((time - min) * scale) | 0]++;
      keys[at] = time;
      rows[base + at] = spareRows[i];
    }
    for (let i = 0, from = 0; i < buckets; from = bounds[i++])
      if (bounds[i] - from > 1) this.sortRange(from, bounds[i]);
  }

  private sortRange(from: number, to: number): void {
    if (to - from <= INSERTION_LIMIT) return this.insertionSort(from, to);
    const middle = (from + to) >>> 1;
    this.sortRange(from, middle);
    this.sortRange(middle, to);
    this.merge(from, middle, to);
  }

  private insertionSort(from: number, to: number): void {
    const { keys, rows, base } = this;
    for (let i = from + 1; i < to; i++) {
      const key = keys[i];
      if (key >= keys[i - 1]) continue;
      const row = rows[base + i];
      let at = i;
      for (; at > from && keys[at - 1] > key; at--) {
        keys[at] = keys[at - 1];
        rows[base + at] = rows[base + at - 1];
      }
      keys[at] = key;
      rows[base + at] = row;
    }
  }

  private merge(from: number, middle: number, to: number): void {
    const { keys, rows, base, spareKeys, spareRows } = this;
    let out = middle;
    while (out > from && keys[out - 1] > keys[middle]) out--;
    const count = middle - out;
    for (let i = 0; i < count; i++) {
      spareKeys[i] = keys[out + i];
      spareRows[i] = rows[base + out + i];
    }
    for (let left = 0, right = middle; left < count; out++) {
      if (right < to && keys[right] < spareKeys[left]) {
        keys[out] = keys[right];
        rows[base + out] = rows[base + right++];
      } else {
        keys[out] = spareKeys[left];
        rows[base + out] = spareRows[left++];
      }
    }
  }
}

export function isSorted(times: Float64Array): boolean {
  for (let row = 1; row < times.length; row++) if (!(times[row - 1] <= times[row])) return false;
  return true;
}

/** Sorts `rows` by a time column. With `starts`, each group is sorted by itself. */
export function sortRowsByTime(
  batch: ColumnBatch,
  time: string,
  rows: Uint32Array,
  { starts = Uint32Array.of(0, rows.length), allocate }: { starts?: Uint32Array; allocate?: Allocate } = {},
): void {
  const { values, nanos } = columnNamed(batch, time) as NumberColumn;
  // The sort is stable, so sorting by nanoseconds first breaks the ties of the second pass.
  for (const times of nanos ? [nanos, values] : [values]) new TimeSorter(times, allocate).sortGroups(rows, starts);
}

keepHiddenClass(new TimeSorter(new Float64Array(0)));
