import { allocate, sameBytes } from './memory';

// One hash table at a time, from byte ranges to numbers. A bucket is a hash, an address, a length and a value.
const BUCKET: u32 = 16;
let buckets: usize = 0;
let mask: u32 = 0;
let size: u32 = 0;
let seed: u64 = 0;

/** `random` keeps input from being prepared to collide. */
export function beginTable(expected: i32, random: u32): void {
  seed = (u64(random) + 1) * 0x9e3779b97f4a7c15;
  size = 0;
  makeBuckets(max(64, 1 << (32 - clz(expected * 3))));
}

function makeBuckets(count: u32): void {
  buckets = allocate(count * BUCKET);
  memory.fill(buckets, 0, count * BUCKET);
  mask = count - 1;
}

export function hashOf(start: usize, length: i32): u32 {
  let hash = seed ^ u64(length);
  let at = 0;
  for (; length - at > 8; at += 8) {
    hash = (hash ^ load<u64>(start + at)) * 0xff51afd7ed558ccd;
    hash ^= hash >>> 32;
  }
  const last = length === 0 ? 0 : load<u64>(start + at) << u64(64 - 8 * (length - at));
  hash = (hash ^ last) * 0xc4ceb9fe1a85ec53;
  return u32(((hash ^ (hash >>> 32)) * 0x9e3779b97f4a7c15) >>> 32);
}

/** The bucket that holds these bytes, or the empty one where they belong. */
export function find(hash: u32, start: usize, length: i32): usize {
  let index = hash & mask;
  while (true) {
    const bucket = buckets + index * BUCKET;
    if (isEmpty(bucket)) return bucket;
    if (load<u32>(bucket) === hash && load<i32>(bucket, 8) === length && sameBytes(load<u32>(bucket, 4), start, length))
      return bucket;
    index = (index + 1) & mask;
  }
}

export function isEmpty(bucket: usize): bool {
  return load<u32>(bucket, 4) === 0;
}

export function valueIn(bucket: usize): u32 {
  return load<u32>(bucket, 12);
}

/** The key's bytes are not copied, so they must stay where they are. */
export function insert(bucket: usize, hash: u32, start: usize, length: i32, value: u32): void {
  v128.store(bucket, i32x4(hash, i32(start), length, value));
  if (++size * 3 > mask * 2) grow();
}

function grow(): void {
  const end = buckets + (mask + 1) * BUCKET;
  let old = buckets;
  makeBuckets((mask + 1) * 4);
  for (; old < end; old += BUCKET) {
    if (isEmpty(old)) continue;
    let index = load<u32>(old) & mask;
    while (!isEmpty(buckets + index * BUCKET)) index = (index + 1) & mask;
    v128.store(buckets + index * BUCKET, v128.load(old));
  }
}
