import { keepHiddenClass } from '../base/hidden-classes.js';
import { oldestOf } from '../base/time.js';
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

  /** The sorter must not be used after this. */
  free(): void {
    this.allocate.free?.(this.keys, this.spareKeys, this.spareRows, this.bounds);
  }

  sort(rows: Uint32Array, start: number, end: number): void {
    const count = end - start;
    if (count < 2) return;
    if (count > this.keys.length) {
      const room = Math.max(count, this.keys.length * 2);
      this.keys = this.allocate(this.keys, room);
      this.spareKeys = this.allocate(this.spareKeys, room >> 1);
      this.spareRows = this.allocate(this.spareRows, room);
      this.bounds = this.allocate(this.bounds, room + 1);
    }
    this.rows = rows;
    this.base = start;
    const descents = this.loadKeys(count);
    if (count > BUCKET_SORT_LIMIT && descents > 8) this.bucketSort(count);
    else if (descents > 0) this.sortRange(0, count);
  }

  /** Returns how often a time is below the one before it. */
  private loadKeys(count: number): number {
    const { keys, times, rows, base } = this;
    let descents = 0;
    let last = Number.NEGATIVE_INFINITY;
    for (let i = 0; i < count; i++) {
      const time = times[rows[base + i]];
      descents += +(time < last);
      keys[i] = time;
      last = time;
    }
    return descents;
  }

  /** A counting sort with a bucket for each row. Unevenly spread times only leave more work to the merges. */
  private bucketSort(count: number): void {
    const keys = this.keys.subarray(0, count);
    const rows = this.rows.subarray(this.base, this.base + count);
    const bounds = this.bounds.subarray(0, count + 1).fill(0);
    const min = oldestOf(keys);
    const scale = (count - 1) / (newestOf(keys) - min);
    if (!(scale > 0 && Number.isFinite(scale))) return this.sortRange(0, count);
    countBuckets(keys, min, scale, bounds);
    sumUp(bounds);
    this.spareRows.set(rows);
    this.fillBuckets(count, min, scale);
    this.sortBuckets(count, min, scale);
  }

  /** Leaves the end of each bucket in `bounds`. */
  private fillBuckets(count: number, min: number, scale: number): void {
    const { keys, rows, base, times, spareRows, bounds } = this;
    for (let i = 0; i < count; i++) {
      const time = times[spareRows[i]];
      const at = bounds[((time - min) * scale) | 0]++;
      keys[at] = time;
      rows[base + at] = spareRows[i];
    }
  }

  private sortBuckets(count: number, min: number, scale: number): void {
    const { keys, bounds } = this;
    for (let i = 1; i < count; i++) {
      if (keys[i] >= keys[i - 1]) continue;
      const bucket = ((keys[i] - min) * scale) | 0;
      this.sortRange(bucket === 0 ? 0 : bounds[bucket - 1], bounds[bucket]);
      i = Math.max(i, bounds[bucket]);
    }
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

function countBuckets(times: Float64Array, min: number, scale: number, bounds: Uint32Array): void {
  for (let i = 0; i < times.length; i++) bounds[(((times[i] - min) * scale) | 0) + 1]++;
}

function sumUp(counts: Uint32Array): void {
  for (let i = 0, sum = 0; i < counts.length; i++) {
    sum += counts[i];
    counts[i] = sum;
  }
}

function newestOf(times: Float64Array): number {
  let newest = Number.NEGATIVE_INFINITY;
  for (let i = 0; i < times.length; i++) if (times[i] > newest) newest = times[i];
  return newest;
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
  for (const times of nanos ? [nanos, values] : [values]) {
    const sorter = new TimeSorter(times, allocate);
    sorter.sortGroups(rows, starts);
    sorter.free();
  }
}

keepHiddenClass(new TimeSorter(new Float64Array(0)));
