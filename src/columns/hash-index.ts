import { type Allocate, allocateFresh } from './scratch.js';

const PARTITION_BITS = 7;
const PARTITION_SHIFT = 32 - PARTITION_BITS;
/** The numbers in a cache line. */
const LINE = 16;
/** A prefetch stores its sum here, or the compiler would drop its reads. */
export const prefetched = new Int32Array(1);
const NO_NUMBERS = new Int32Array(0);

/** Pairs of a hash and its index in a list, in stable order of the hashes' top bits. */
export type Partitioned = Int32Array;

/**
 * Orders hashes so that their buckets are visited region by region. In a large table, a bucket at random misses both
 * the cache and the TLB, which costs several times as much as this pass.
 */
export function partitionHashes(hashes: Int32Array, allocate: Allocate = allocateFresh): Partitioned {
  const next = countPartitions(hashes);
  const pairs = allocate(NO_NUMBERS, 2 * hashes.length);
  for (let i = 0; i < hashes.length; i++) {
    const at = 2 * next[hashes[i] >>> PARTITION_SHIFT]++;
    pairs[at] = hashes[i];
    pairs[at + 1] = i;
  }
  return pairs;
}

/** Where each partition starts. */
function countPartitions(hashes: Int32Array): Int32Array {
  const starts = new Int32Array(2 ** PARTITION_BITS + 1);
  for (let i = 0; i < hashes.length; i++) starts[(hashes[i] >>> PARTITION_SHIFT) + 1]++;
  for (let i = 1; i < starts.length; i++) starts[i] += starts[i - 1];
  return starts;
}

function scatterPairs(pairs: Int32Array, target: Int32Array): void {
  for (let at = 0; at < pairs.length; at += 2) target[pairs[at]] = pairs[at + 1];
}

/** The buckets of a `KeyTable`: ids by hash, with linear probing. It knows nothing of the keys, so a hash may repeat. */
export class HashIndex {
  /** Pairs of hash and id + 1, side by side so that a probe touches one cache line. An empty bucket has 0. */
  buckets = new Int32Array(64);
  private shift = 27;
  private count = 0;

  /** The top bits choose the bucket, so that the table is in order of hash whatever its size. */
  first(hash: number): number {
    return (hash >>> this.shift) << 1;
  }

  next(bucket: number): number {
    return (bucket + 2) & (this.buckets.length - 2);
  }

  add(hash: number, id: number): void {
    this.reserve(1);
    this.insert(hash, id + 1);
    this.count++;
  }

  /** Replaces all entries. The id of each hash is its index. */
  rebuild(hashes: Int32Array): void {
    // A table that is far too large shrinks a step at a time, since the next batch may fill it again.
    const isSparse = Math.max(hashes.length, this.count) * 64 < this.buckets.length && this.buckets.length > 64;
    if (isSparse) this.allocate(this.buckets.length / 2);
    else this.buckets.fill(0);
    const pairs = partitionHashes(hashes);
    for (let from = 0, to = 0; from < pairs.length; from = to) {
      to = this.prefetchPartition(pairs, from);
      for (let at = from; at < to; at += 2) this.insert(pairs[at], pairs[at + 1] + 1);
    }
    this.count = hashes.length;
  }

  /**
   * Sets `found[index]` to the first id that has the hash of that index. Returns the pairs that have none, which
   * overwrite the start of `pairs`.
   */
  findAll(pairs: Partitioned, found: Int32Array): Partitioned {
    let missing = 0;
    for (let from = 0, to = 0; from < pairs.length; from = to) {
      to = this.prefetchPartition(pairs, from);
      missing = this.findEach(pairs, from, to, found, missing);
    }
    return pairs.subarray(0, missing);
  }

  /**
   * Claims a bucket for each new hash, before its id is known, and sets `found[index]` to `~first`, where `first` is
   * the first index with that hash. Returns the claims, for `settle`. Nothing may be added until then.
   */
  claimAll(missing: Partitioned, found: Int32Array): Int32Array {
    this.reserve(missing.length / 2);
    let claims = 0;
    for (let from = 0, to = 0; from < missing.length; from = to) {
      to = this.prefetchPartition(missing, from);
      claims = this.claimEach(missing, from, to, found, claims);
    }
    this.count += claims / 2;
    return missing.subarray(0, claims);
  }

  /** Gives each claimed bucket the id of its index. */
  settle(claims: Int32Array, ids: Int32Array): void {
    // Two loops, so that each waits for only one array, and its cache misses overlap.
    for (let at = 1; at < claims.length; at += 2) claims[at] = ids[claims[at]] + 1;
    scatterPairs(claims, this.buckets);
  }

  private findEach(pairs: Partitioned, from: number, to: number, found: Int32Array, missingBefore: number): number {
    const { buckets } = this;
    let missing = missingBefore;
    for (let at = from; at < to; at += 2) {
      const id = buckets[this.probe(pairs[at]) + 1] - 1;
      if (id >= 0) found[pairs[at + 1]] = id;
      else {
        pairs[missing++] = pairs[at];
        pairs[missing++] = pairs[at + 1];
      }
    }
    return missing;
  }

  /** A claim is a place in the buckets and an index. The claims overwrite the start of `pairs`. */
  private claimEach(pairs: Partitioned, from: number, to: number, found: Int32Array, claimsBefore: number): number {
    const { buckets } = this;
    let claims = claimsBefore;
    for (let at = from; at < to; at += 2) {
      const bucket = this.probe(pairs[at]);
      const index = pairs[at + 1];
      if (buckets[bucket + 1] === 0) {
        buckets[bucket] = pairs[at];
        buckets[bucket + 1] = ~index;
        pairs[claims++] = bucket + 1;
        pairs[claims++] = index;
      }
      found[index] = buckets[bucket + 1];
    }
    return claims;
  }

  /** Brings the buckets of the partition that starts at `from` into the cache, and returns where the partition ends. */
  private prefetchPartition(pairs: Partitioned, from: number): number {
    const { buckets } = this;
    const partition = pairs[from] >>> PARTITION_SHIFT;
    let to = from;
    for (let high = pairs.length; to < high; ) {
      const middle = ((to + high) >>> 2) << 1;
      if (pairs[middle] >>> PARTITION_SHIFT === partition) to = middle + 2;
      else high = middle;
    }
    const length = buckets.length >>> PARTITION_BITS;
    let sum = 0;
    // Reading all cache lines in sequence is faster than reading a quarter of them at random.
    if (length <= 2 * LINE * (to - from))
      for (let at = 0; at < length; at += LINE) sum |= buckets[partition * length + at];
    else for (let at = from; at < to; at += 2) sum |= buckets[this.first(pairs[at])];
    prefetched[0] = sum;
    return to;
  }

  /** The first bucket that has this hash, or else the empty one where it belongs. */
  private probe(hash: number): number {
    const { buckets } = this;
    let bucket = this.first(hash);
    while (buckets[bucket + 1] !== 0 && buckets[bucket] !== hash) bucket = this.next(bucket);
    return bucket;
  }

  private insert(hash: number, idPlusOne: number): void {
    const { buckets } = this;
    let bucket = this.first(hash);
    while (buckets[bucket + 1] !== 0) bucket = this.next(bucket);
    buckets[bucket] = hash;
    buckets[bucket + 1] = idPlusOne;
  }

  /** Keeps the table at most three quarters full. */
  private reserve(more: number): void {
    const old = this.buckets;
    const needed = ((this.count + more) * 8) / 3;
    if (needed <= old.length) return;
    this.allocate(2 ** Math.ceil(Math.log2(needed)));
    for (let at = 0; at < old.length; at += 2) if (old[at + 1] !== 0) this.insert(old[at], old[at + 1]);
  }

  private allocate(length: number): void {
    this.buckets = new Int32Array(length);
    this.shift = Math.clz32(length) + 2;
  }
}
