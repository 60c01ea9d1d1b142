import {
  ByteWriter,
  bufferOf,
  copyInto,
  copyWithLength,
  moveDown,
  sameBytes,
  varintBytes,
  viewOf,
  withRoom,
} from '../base/bytes.js';
import { keepHiddenClass } from '../base/hidden-classes.js';
import type { Bytes, Dictionary } from './batch.js';
import { HashIndex, partitionHashes, prefetched } from './hash-index.js';
import { hashKeys, hashOfKey, hashTexts } from './key-hashes.js';
import { STRING } from './plain-data.js';
import { type Allocate, allocateFresh } from './scratch.js';

// From this many keys on, it pays to look them up in order of hash.
const MIN_PARTITIONED = 1 << 15;
const CHUNK = 256;
const keyStarts = new Uint32Array(CHUNK);
const NO_NUMBERS = new Int32Array(0);

/** Keys of one string column, as entries of its dictionary. A table encodes only those that are new to it. */
export interface TextKeys {
  readonly dictionary: Dictionary;
  readonly codes: Uint32Array;
}

export type Keys = Bytes | TextKeys;

/** Both kinds of `Keys`, in one shape. Without `codes`, key i is entry i, and is encoded already. */
interface KeyList {
  readonly view: DataView;
  readonly ends: Uint32Array;
  readonly codes: Uint32Array | undefined;
  readonly hashes: Int32Array;
}

/** The index after the run of consecutive `ids` that starts at index `from`. */
export function runEnd(ids: Uint32Array, from: number): number {
  let to = from + 1;
  for (let next = ids[from] + 1; to < ids.length && ids[to] === next; next++) to++;
  return to;
}

/**
 * A hash table off the JavaScript heap, which gives byte strings ids in order of arrival. Keys are compared whole,
 * never by hash alone.
 */
export class KeyTable {
  size = 0;
  readonly arena: ByteWriter;
  private readonly index = new HashIndex();
  /** Each id's hash. */
  private hashes = new Int32Array(32);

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
    return this.internHashed(hashOfKey(view, start, end), view, start, end, false);
  }

  internAll(keys: Keys, allocate = allocateFresh): Uint32Array {
    const isText = 'codes' in keys;
    const { data, ends } = isText ? keys.dictionary : keys;
    const hashes = allocate(NO_NUMBERS, isText ? keys.codes.length : ends.length);
    if (isText) hashTexts(keys.dictionary, keys.codes, hashes);
    else hashKeys(keys, hashes);
    const list = { view: viewOf(data), ends, codes: isText ? keys.codes : undefined, hashes };
    const ids = allocate(NO_NUMBERS, hashes.length);
    if (hashes.length < MIN_PARTITIONED) this.internEach(list, ids);
    else this.internPartitioned(list, ids, allocate);
    allocate.free?.(hashes);
    return new Uint32Array(ids.buffer, ids.byteOffset, ids.length);
  }

  clear(): void {
    this.index.rebuild(NO_NUMBERS);
    this.size = this.arena.length = 0;
  }

  /** Keeps only the sorted `ids`, and renumbers them from 0. All keys must have been interned, not appended. */
  retain(ids: Uint32Array): void {
    const { arena, bounds, hashes } = this;
    arena.length = 0;
    // Keys that arrived together mostly survive together, and are moved in one copy.
    for (let from = 0, to = 0; from < ids.length; from = to) {
      to = runEnd(ids, from);
      const start = bounds[ids[from]];
      const end = bounds[ids[to - 1] + 1];
      for (let id = from; id < to; id++) {
        bounds[id] = arena.length + bounds[ids[id]] - start;
        hashes[id] = hashes[ids[id]];
      }
      arena.length = moveDown(arena, start, end, arena.length);
    }
    bounds[ids.length] = arena.length;
    this.size = ids.length;
    this.index.rebuild(hashes.subarray(0, ids.length));
  }

  /** Adds an entry without a lookup. `intern` will not find it. */
  append(view: DataView, start: number, end: number): number {
    this.arena.copy(view, start, end);
    return this.endEntry();
  }

  /** Like `append`, for all of `entries`. Returns the id of the first. */
  appendAll(entries: Bytes): number {
    const first = this.size;
    const offset = this.arena.length;
    const data = entries.data.subarray(0, entries.ends.at(-1) ?? 0);
    this.arena.reserve(data.length);
    this.arena.length = copyInto(this.arena.data, offset, data);
    this.size += entries.ends.length;
    this.bounds = withRoom(this.bounds, this.size + 2);
    const { bounds } = this;
    const { ends } = entries;
    for (let i = 0; i < ends.length; i++) bounds[first + i + 1] = offset + ends[i];
    return first;
  }

  appendText(text: string): number {
    this.arena.text(text);
    return this.endEntry();
  }

  /** Interns until half of `rows` are distinct, and then appends, since lookups no longer pay. */
  add(view: DataView, start: number, end: number, rows: number): number {
    return this.size * 2 <= rows ? this.intern(view, start, end) : this.append(view, start, end);
  }

  toBytes(): Bytes {
    return { data: this.arena.written(), ends: this.bounds.subarray(1, this.size + 1) };
  }

  /** Grows once for many keys. Each step of doubling would leave its garbage. */
  private reserve(keys: number, averageBytes: number): void {
    // The estimate may be a little low, and room that is never written costs nothing.
    this.arena.reserve(Math.floor(1.01 * keys * averageBytes));
    this.bounds = withRoom(this.bounds, this.size + keys + 2);
    this.hashes = withRoom(this.hashes, this.size + keys);
  }

  private internEach({ view, ends, codes, hashes }: KeyList, ids: Int32Array): void {
    for (let i = 0; i < ids.length; i++) {
      const entry = codes === undefined ? i : codes[i];
      ids[i] = this.internHashed(hashes[i], view, entry === 0 ? 0 : ends[entry - 1], ends[entry], codes !== undefined);
    }
  }

  /**
   * Visits the buckets in order of hash, and the keys' bytes in order of arrival, so that neither is read at random.
   * Between the two, `ids` has a known id with the same hash, or else `~first` for the list's first key with that hash.
   */
  private internPartitioned(list: KeyList, ids: Int32Array, allocate: Allocate): void {
    const { index } = this;
    const pairs = partitionHashes(list.hashes, allocate);
    const missing = index.findAll(pairs, ids);
    this.reserve(missing.length / 2, list.view.byteLength / list.ends.length + 2);
    const claims = index.claimAll(missing, ids);
    const colliding = new Map<string, number>();
    for (let from = 0; from < ids.length; from += CHUNK) {
      const to = Math.min(ids.length, from + CHUNK);
      this.prefetchKeys(ids, from, to);
      this.confirmEach(list, ids, from, to, colliding);
    }
    index.settle(claims, ids);
    for (const id of colliding.values()) index.add(this.hashes[id], id);
    allocate.free?.(pairs);
  }

  /** Reads a byte of each key that was found, so that the cache misses overlap. */
  private prefetchKeys(ids: Int32Array, from: number, to: number): void {
    const { bounds } = this;
    const { data } = this.arena;
    let count = 0;
    for (let i = from; i < to; i++) if (ids[i] >= 0) keyStarts[count++] = bounds[ids[i]];
    let sum = 0;
    for (let i = 0; i < count; i++) sum |= data[keyStarts[i]];
    prefetched[0] = sum;
  }

  /**
   * Turns what the index has found by hash into ids: it compares each key, or adds it. A new key that has the hash of
   * another has claimed no bucket, and goes into `colliding`.
   */
  private confirmEach(
    { view, ends, codes, hashes }: KeyList,
    ids: Int32Array,
    from: number,
    to: number,
    colliding: Map<string, number>,
  ): void {
    const isText = codes !== undefined;
    for (let i = from; i < to; i++) {
      const entry = codes === undefined ? i : codes[i];
      const start = entry === 0 ? 0 : ends[entry - 1];
      const end = ends[entry];
      if (ids[i] === ~i) ids[i] = this.appendKey(hashes[i], view, start, end, isText);
      else {
        const id = ids[i] < 0 ? ids[~ids[i]] : ids[i];
        ids[i] = this.isKey(id, view, start, end, isText)
          ? id
          : this.internColliding(colliding, hashes[i], view, start, end, isText);
      }
    }
  }

  private internColliding(
    colliding: Map<string, number>,
    hash: number,
    view: DataView,
    start: number,
    end: number,
    isText: boolean,
  ): number {
    const known = this.find(hash, view, start, end, isText);
    if (known >= 0) return known;
    const key = bufferOf(view).toString('latin1', start, end);
    if (!colliding.has(key)) colliding.set(key, this.appendKey(hash, view, start, end, isText));
    return colliding.get(key) as number;
  }

  private internHashed(hash: number, view: DataView, start: number, end: number, isText: boolean): number {
    const known = this.find(hash, view, start, end, isText);
    if (known >= 0) return known;
    const id = this.appendKey(hash, view, start, end, isText);
    this.index.add(hash, id);
    return id;
  }

  /** -1 for a new key. */
  private find(hash: number, view: DataView, start: number, end: number, isText: boolean): number {
    const { index } = this;
    const { buckets } = index;
    for (let bucket = index.first(hash); buckets[bucket + 1] !== 0; bucket = index.next(bucket)) {
      const id = buckets[bucket + 1] - 1;
      if (buckets[bucket] === hash && id >= 0 && this.isKey(id, view, start, end, isText)) return id;
    }
    return -1;
  }

  /** With `isText`, the bytes are a string's text. All keys are then single values, so tag and length match its header. */
  private isKey(id: number, view: DataView, start: number, end: number, isText: boolean): boolean {
    const { bounds, arena } = this;
    const length = end - start;
    const from = bounds[id] + (isText ? 1 + varintBytes(length) : 0);
    if (bounds[id + 1] - from !== length || (isText && arena.view.getUint8(bounds[id]) !== STRING)) return false;
    return sameBytes(view, start, arena.view, from, length);
  }

  private appendKey(hash: number, view: DataView, start: number, end: number, isText: boolean): number {
    const { arena } = this;
    if (isText) {
      arena.reserve(6 + end - start);
      arena.view.setUint8(arena.length, STRING);
      arena.length = copyWithLength(view, start, end, arena.view, arena.length + 1);
    } else arena.copy(view, start, end);
    if (this.size >= this.hashes.length) this.hashes = withRoom(this.hashes, this.size + 1);
    this.hashes[this.size] = hash;
    return this.endEntry();
  }

  private endEntry(): number {
    if (this.size + 2 > this.bounds.length) this.bounds = withRoom(this.bounds, this.size + 2);
    this.bounds[++this.size] = this.arena.length;
    return this.size - 1;
  }
}

keepHiddenClass(new KeyTable());
