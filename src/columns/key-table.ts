import { ByteWriter, sameBytes, viewOf, withRoom } from '../base/bytes.js';
import { keepShape } from '../base/shapes.js';
import { type Bytes, startOf } from './batch.js';

// Unpredictable, so that no input can be prepared to collide. Ids follow arrival, so results never depend on it.
const SEED = (Math.random() * 2 ** 32) | 0;

const RUN = 256;

function hashOf(view: DataView, start: number, end: number): number {
  let hash = SEED ^ (end - start);
  let at = start;
  for (; at + 4 <= end; at += 4) {
    hash = Math.imul(hash ^ view.getInt32(at, true), 0x9e3779b1);
    hash ^= hash >>> 15;
  }
  for (; at < end; at++) hash = Math.imul(hash ^ view.getUint8(at), 0x01000193);
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return hash ^ (hash >>> 13);
}

function place(buckets: Int32Array, hash: number, next: number): void {
  const mask = buckets.length - 2;
  let bucket = (hash << 1) & mask;
  while (buckets[bucket + 1] !== 0) bucket = (bucket + 2) & mask;
  buckets[bucket] = hash;
  buckets[bucket + 1] = next;
}

/** Numbers byte strings in order of arrival, off the JavaScript heap. Keys are compared whole, never by hash alone. */
export class KeyTable {
  size = 0;
  readonly arena = new ByteWriter();
  /** Key i spans `bounds[i]` to `bounds[i + 1]` of the arena. */
  bounds = new Uint32Array(32);
  /** Pairs of hash and id + 1, side by side so that a probe touches one cache line. */
  private buckets = new Int32Array(64);
  private indexed = 0;

  /** The id of these bytes, which are added if they are new. */
  intern(view: DataView, start: number, end: number): number {
    return this.internHashed(hashOf(view, start, end), view, start, end);
  }

  /** The ids of many keys. Each run of them first touches its buckets, so that their cache misses overlap. */
  internAll(keys: Bytes): Uint32Array {
    const view = viewOf(keys.data);
    const ids = new Uint32Array(keys.ends.length);
    const hashes = new Int32Array(RUN + 1);
    for (let first = 0; first < ids.length; first += RUN) {
      const count = Math.min(RUN, ids.length - first);
      for (let i = 0; i < count; i++) hashes[i] = hashOf(view, startOf(keys, first + i), keys.ends[first + i]);
      this.touch(hashes, count);
      for (let i = 0; i < count; i++)
        ids[first + i] = this.internHashed(hashes[i], view, startOf(keys, first + i), keys.ends[first + i]);
    }
    return ids;
  }

  /** Keeps the keys `ids`, which rise, and numbers them from 0. `renumbered` has each key's new id plus one, or 0. */
  retain(ids: Uint32Array, renumbered: Uint32Array): void {
    const { arena, bounds } = this;
    arena.length = 0;
    // Keys that came together mostly stay together, and move as one.
    for (let id = 0; id < ids.length; ) {
      const start = bounds[ids[id]];
      let end: number;
      do {
        end = bounds[ids[id] + 1];
        bounds[id] = arena.length + bounds[ids[id]] - start;
      } while (++id < ids.length && ids[id] === ids[id - 1] + 1);
      arena.data.copyWithin(arena.length, start, end);
      arena.length += end - start;
    }
    bounds[ids.length] = arena.length;
    this.size = ids.length;
    this.indexed = ids.length;
    this.renumberBuckets(renumbered);
    if (ids.length * 64 < this.buckets.length && this.buckets.length > 64) this.rehash(this.buckets.length / 2);
  }

  /** Like `append`, for all of `entries`. Returns the id of the first. */
  appendAll(entries: Bytes): number {
    const [first, offset] = [this.size, this.arena.length];
    this.arena.bytes(entries.data.subarray(0, entries.ends.at(-1) ?? 0));
    this.size += entries.ends.length;
    this.bounds = withRoom(this.bounds, this.size + 2);
    for (let i = 0; i < entries.ends.length; i++) this.bounds[first + i + 1] = offset + entries.ends[i];
    return first;
  }

  /** In place. From an empty bucket on, each entry is taken out and put back, which can only move it toward its home. */
  private renumberBuckets(renumbered: Uint32Array): void {
    const { buckets } = this;
    const mask = buckets.length - 2;
    let empty = 0;
    while (buckets[empty + 1] !== 0) empty += 2;
    for (let bucket = (empty + 2) & mask; bucket !== empty; bucket = (bucket + 2) & mask) {
      if (buckets[bucket + 1] === 0) continue;
      const next = renumbered[buckets[bucket + 1] - 1];
      buckets[bucket + 1] = 0;
      if (next !== 0) place(buckets, buckets[bucket], next);
    }
  }

  private touch(hashes: Int32Array, count: number): void {
    const { buckets } = this;
    let sum = 0;
    for (let i = 0; i < count; i++) sum |= buckets[(hashes[i] << 1) & (buckets.length - 2)];
    // Stored, or the compiler would drop the reads.
    hashes[RUN] = sum;
  }

  private internHashed(hash: number, view: DataView, start: number, end: number): number {
    const { buckets, bounds } = this;
    const mask = buckets.length - 2;
    const length = end - start;
    let bucket = (hash << 1) & mask;
    for (let next = buckets[bucket + 1]; next !== 0; next = buckets[bucket + 1]) {
      if (buckets[bucket] === hash) {
        const from = bounds[next - 1];
        if (bounds[next] - from === length && sameBytes(view, start, this.arena.view, from, length)) return next - 1;
      }
      bucket = (bucket + 2) & mask;
    }
    const id = this.append(view, start, end);
    buckets[bucket] = hash;
    buckets[bucket + 1] = id + 1;
    if (++this.indexed * 4 > buckets.length) this.rehash(buckets.length * 2);
    return id;
  }

  /** Adds an entry without looking for it, and which `intern` will not find. */
  append(view: DataView, start: number, end: number): number {
    this.arena.copy(view, start, end);
    if (this.size + 2 > this.bounds.length) this.bounds = withRoom(this.bounds, this.size + 2);
    this.bounds[++this.size] = this.arena.length;
    return this.size - 1;
  }

  /** Interns while values repeat enough to pay for it, which is up to half of `rows` distinct ones. */
  add(view: DataView, start: number, end: number, rows: number): number {
    return this.size * 2 <= rows ? this.intern(view, start, end) : this.append(view, start, end);
  }

  toBytes(): Bytes {
    return { data: this.arena.written(), ends: this.bounds.subarray(1, this.size + 1) };
  }

  private rehash(length: number): void {
    const old = this.buckets;
    const buckets = new Int32Array(length);
    for (let i = 0; i < old.length; i += 2) if (old[i + 1] !== 0) place(buckets, old[i], old[i + 1]);
    this.buckets = buckets;
  }
}

keepShape(new KeyTable());
