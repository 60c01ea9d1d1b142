import { ByteWriter, bufferOf, copyBytes, sameBytes, viewOf, withRoom } from '../base/bytes.js';
import { keepHiddenClass } from '../base/hidden-classes.js';
import type { Bytes } from './batch.js';

// The seed is random, so that no input can be crafted to collide. Ids follow arrival, so no result depends on it.
const SEED = (Math.random() * 2 ** 32) | 0;

const CHUNK = 256;

export function hashOf(view: DataView, start: number, end: number, seed = SEED): number {
  let hash = seed ^ (end - start);
  if (end - start < 4) for (let at = start; at < end; at++) hash = Math.imul(hash ^ view.getUint8(at), 0x01000193);
  else {
    for (let at = start; at < end - 4; at += 4) {
      hash = Math.imul(hash ^ view.getInt32(at, true), 0x9e3779b1);
      hash ^= hash >>> 15;
    }
    hash = Math.imul(hash ^ view.getInt32(end - 4, true), 0x9e3779b1);
  }
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  return hash ^ (hash >>> 13);
}

function hashChunk(view: DataView, ends: Uint32Array, first: number, count: number, hashes: Int32Array): void {
  for (let i = 0, start = first === 0 ? 0 : ends[first - 1]; i < count; start = ends[first + i++])
    hashes[i] = hashOf(view, start, ends[first + i]);
}

function insertBucket(buckets: Int32Array, hash: number, idPlusOne: number): void {
  const mask = buckets.length - 2;
  let bucket = (hash << 1) & mask;
  while (buckets[bucket + 1] !== 0) bucket = (bucket + 2) & mask;
  buckets[bucket] = hash;
  buckets[bucket + 1] = idPlusOne;
}

/** Deletes by shifting later entries back into the hole. Returns false if the entry is not there. */
function removeBucket(buckets: Int32Array, hash: number, idPlusOne: number): boolean {
  const mask = buckets.length - 2;
  let hole = (hash << 1) & mask;
  for (; buckets[hole + 1] !== idPlusOne; hole = (hole + 2) & mask) if (buckets[hole + 1] === 0) return false;
  for (let bucket = (hole + 2) & mask; buckets[bucket + 1] !== 0; bucket = (bucket + 2) & mask) {
    if (((bucket - (buckets[bucket] << 1)) & mask) < ((bucket - hole) & mask)) continue;
    buckets[hole] = buckets[bucket];
    buckets[hole + 1] = buckets[bucket + 1];
    hole = bucket;
  }
  buckets[hole + 1] = 0;
  return true;
}

/**
 * A hash table off the JavaScript heap, which gives byte strings ids in order of arrival. Keys are compared whole,
 * never by hash alone.
 */
export class KeyTable {
  size = 0;
  readonly arena: ByteWriter;
  /** Pairs of hash and id + 1, side by side so that a probe touches one cache line. */
  private buckets = new Int32Array(64);
  /** Each id's hash. */
  private hashes = new Int32Array(32);
  private indexed = 0;
  /** The ids that `forget` has freed. Those from index `reused` on are still available. */
  private free: Uint32Array = new Uint32Array(0);
  private reused = 0;

  /** The table starts in the given arrays, and replaces them when it outgrows them. */
  constructor(
    arena: Uint8Array = new Uint8Array(256),
    /** Key i spans `bounds[i]` to `bounds[i + 1]` of the arena. */
    public bounds: Uint32Array = new Uint32Array(32),
  ) {
    this.arena = new ByteWriter(bufferOf(arena));
    bounds[0] = 0;
  }

  /** The id of these bytes, which are added if they are new. */
  intern(view: DataView, start: number, end: number): number {
    return this.internHashed(hashOf(view, start, end), view, start, end);
  }

  /** Interns many keys. The buckets of each chunk are prefetched, so that their cache misses overlap. */
  internAll(keys: Bytes): Uint32Array {
    const view = viewOf(keys.data);
    const ids = new Uint32Array(keys.ends.length);
    const hashes = new Int32Array(CHUNK + 1);
    for (let first = 0; first < ids.length; first += CHUNK) {
      const count = Math.min(CHUNK, ids.length - first);
      hashChunk(view, keys.ends, first, count, hashes);
      this.prefetch(hashes, count);
      this.internChunk(view, keys.ends, first, count, hashes, ids);
    }
    return ids;
  }

  get freeIds(): number {
    return this.free.length - this.reused;
  }

  /** Frees these ids. A new key reuses the next one and its bytes if the lengths are equal, as they often are. */
  forget(ids: Uint32Array): void {
    const chunk = new Int32Array(CHUNK + 1);
    for (let first = 0; first < ids.length; first += CHUNK) {
      const count = Math.min(CHUNK, ids.length - first);
      for (let i = 0; i < count; i++) chunk[i] = this.hashes[ids[first + i]];
      this.prefetch(chunk, count);
      for (let i = 0; i < count; i++) if (removeBucket(this.buckets, chunk[i], ids[first + i] + 1)) this.indexed--;
    }
    [this.free, this.reused] = [ids, 0];
  }

  clear(): void {
    this.reused = this.free.length;
    this.buckets.fill(0);
    [this.size, this.indexed, this.arena.length] = [0, 0, 0];
  }

  /** Keeps only the sorted `ids`, and renumbers them from 0. All keys must have been interned, not appended. */
  retain(ids: Uint32Array): void {
    const { arena, bounds } = this;
    arena.length = 0;
    // Keys that arrived together mostly survive together, and are moved in one copy.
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
    this.reused = this.free.length;
    for (let id = 0; id < ids.length; id++) this.hashes[id] = this.hashes[ids[id]];
    if (ids.length * 64 < this.buckets.length && this.buckets.length > 64)
      this.buckets = new Int32Array(this.buckets.length / 2);
    this.reindex();
  }

  /** Like `append`, for all of `entries`. Returns the id of the first. */
  appendAll(entries: Bytes): number {
    const first = this.size;
    const offset = this.arena.length;
    this.arena.bytes(entries.data.subarray(0, entries.ends.at(-1) ?? 0));
    this.size += entries.ends.length;
    this.bounds = withRoom(this.bounds, this.size + 2);
    for (let i = 0; i < entries.ends.length; i++) this.bounds[first + i + 1] = offset + entries.ends[i];
    return first;
  }

  /** Rebuilds the buckets in order of id, which reads the hashes in sequence. */
  private reindex(): void {
    const { buckets, hashes, size } = this;
    const chunk = new Int32Array(CHUNK + 1);
    buckets.fill(0);
    for (let first = 0; first < size; first += CHUNK) {
      const count = Math.min(CHUNK, size - first);
      chunk.set(hashes.subarray(first, first + count));
      this.prefetch(chunk, count);
      for (let i = 0; i < count; i++) insertBucket(buckets, chunk[i], first + i + 1);
    }
  }

  private internChunk(
    view: DataView,
    ends: Uint32Array,
    first: number,
    count: number,
    hashes: Int32Array,
    ids: Uint32Array,
  ): void {
    for (let i = 0, start = first === 0 ? 0 : ends[first - 1]; i < count; start = ends[first + i++])
      ids[first + i] = this.internHashed(hashes[i], view, start, ends[first + i]);
  }

  private prefetch(hashes: Int32Array, count: number): void {
    const { buckets } = this;
    let sum = 0;
    for (let i = 0; i < count; i++) sum |= buckets[(hashes[i] << 1) & (buckets.length - 2)];
    // The sum is stored, or the compiler would drop the reads.
    hashes[CHUNK] = sum;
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
    const id = this.reused < this.free.length ? this.reuse(view, start, end) : this.append(view, start, end);
    if (id >= this.hashes.length) this.hashes = withRoom(this.hashes, id + 1);
    this.hashes[id] = hash;
    buckets[bucket] = hash;
    buckets[bucket + 1] = id + 1;
    if (++this.indexed * 3 > buckets.length) this.rehash(buckets.length * 2);
    return id;
  }

  private reuse(view: DataView, start: number, end: number): number {
    const id = this.free[this.reused];
    if (this.bounds[id + 1] - this.bounds[id] !== end - start) return this.append(view, start, end);
    this.reused++;
    copyBytes(view, start, end, this.arena.view, this.bounds[id]);
    return id;
  }

  /** Adds an entry without a lookup. `intern` will not find it. */
  append(view: DataView, start: number, end: number): number {
    this.arena.copy(view, start, end);
    return this.endEntry();
  }

  appendText(text: string): number {
    this.arena.text(text);
    return this.endEntry();
  }

  private endEntry(): number {
    if (this.size + 2 > this.bounds.length) this.bounds = withRoom(this.bounds, this.size + 2);
    this.bounds[++this.size] = this.arena.length;
    return this.size - 1;
  }

  /** Interns until half of `rows` are distinct, and then appends, since lookups no longer pay. */
  add(view: DataView, start: number, end: number, rows: number): number {
    return this.size * 2 <= rows ? this.intern(view, start, end) : this.append(view, start, end);
  }

  toBytes(): Bytes {
    return { data: this.arena.written(), ends: this.bounds.subarray(1, this.size + 1) };
  }

  private rehash(length: number): void {
    const old = this.buckets;
    const buckets = new Int32Array(length);
    for (let i = 0; i < old.length; i += 2) if (old[i + 1] !== 0) insertBucket(buckets, old[i], old[i + 1]);
    this.buckets = buckets;
  }
}

keepHiddenClass(new KeyTable());
