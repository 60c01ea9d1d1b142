import { keepShape } from '../base/shapes.js';

const INSERTION_LIMIT = 32;

/**
 * A stable merge sort of row numbers by time. Readings arrive nearly in order, so a merge moves only the rows that
 * overlap. Times travel with their rows, which keeps every comparison in cache.
 */
export class TimeSorter {
  private readonly times: Float64Array;
  private keys = new Float64Array(0);
  private spareKeys = new Float64Array(0);
  private spareRows = new Uint32Array(0);
  private rows: Uint32Array = new Uint32Array(0);
  private base = 0;

  constructor(times: Float64Array) {
    this.times = times;
  }

  sortGroups(rows: Uint32Array, starts: Uint32Array): void {
    for (let group = 1; group < starts.length; group++) this.sort(rows, starts[group - 1], starts[group]);
  }

  sort(rows: Uint32Array, start: number, end: number): void {
    const count = end - start;
    if (count < 2) return;
    if (count > this.keys.length) {
      const room = Math.max(count, this.keys.length * 2);
      this.keys = new Float64Array(room);
      this.spareKeys = new Float64Array(room >> 1);
      this.spareRows = new Uint32Array(room >> 1);
    }
    const { keys, times } = this;
    for (let i = 0; i < count; i++) keys[i] = times[rows[start + i]];
    this.rows = rows;
    this.base = start;
    this.sortRange(0, count);
  }

  private sortRange(from: number, to: number): void {
    if (to - from <= INSERTION_LIMIT) {
      this.insert(from, to);
      return;
    }
    const middle = (from + to) >>> 1;
    this.sortRange(from, middle);
    this.sortRange(middle, to);
    this.merge(from, middle, to);
  }

  private insert(from: number, to: number): void {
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

keepShape(new TimeSorter(new Float64Array(0)));
