import { viewOf } from '../base/bytes.js';
import type { Bytes, Dictionary } from './batch.js';
import { STRING } from './plain-data.js';
import type { Allocate } from './scratch.js';

// The seed is random, so that no input can be crafted to collide. Ids follow arrival, so no result depends on it.
export const HASH_SEED = (Math.random() * 2 ** 32) | 0;

export function hashOf(view: DataView, start: number, end: number, seed = HASH_SEED): number {
  let hash = seed ^ (end - start);
  if (end - start < 4) for (let at = start; at < end; at++) hash = mix(hash ^ view.getUint8(at));
  else {
    for (let at = start; at < end - 4; at += 4) hash = mix(hash ^ view.getInt32(at, true));
    hash = mix(hash ^ view.getInt32(end - 4, true));
  }
  return hash;
}

/** With one multiplication, keys that differ in a few digits would collide many times as often as random ones. */
function mix(word: number): number {
  const half = Math.imul(word ^ (word >>> 16), 0x7feb352d);
  return Math.imul(half ^ (half >>> 15), 0x846ca68b);
}

/** An encoded string has the hash of its text, so that a dictionary's hashes serve for its keys. */
export function hashOfKey(view: DataView, start: number, end: number): number {
  if (end - start < 2 || view.getUint8(start) !== STRING) return hashOf(view, start, end);
  let text = start + 1;
  while (text < end - 1 && view.getUint8(text) > 0x7f) text++;
  return hashOf(view, text + 1, end);
}

export function hashKeys({ data, ends }: Bytes, hashes: Int32Array): void {
  const view = viewOf(data);
  for (let i = 0, start = 0; i < ends.length; start = ends[i++]) hashes[i] = hashOfKey(view, start, ends[i]);
}

/** Fills `hashes` with those of the entries `codes`. */
export function hashTexts({ data, ends, hashes: known }: Dictionary, codes: Uint32Array, hashes: Int32Array): void {
  const view = viewOf(data);
  for (let i = 0; i < codes.length; i++) {
    const code = codes[i];
    // 0 stands for a hash that is not known. If that is the hash, it is only worked out again.
    hashes[i] = known?.[code] || hashOf(view, code === 0 ? 0 : ends[code - 1], ends[code]);
  }
}

/** For a decoding thread, which has to be given the main thread's `seed`. */
export function withHashes({ data, ends }: Bytes, seed: number, allocate: Allocate): Dictionary {
  return { data, ends, hashes: hashEntries(viewOf(data), ends, seed, allocate(new Int32Array(0), ends.length)) };
}

function hashEntries(view: DataView, ends: Uint32Array, seed: number, hashes: Int32Array): Int32Array {
  for (let i = 0, start = 0; i < ends.length; start = ends[i++]) hashes[i] = hashOf(view, start, ends[i], seed);
  return hashes;
}
