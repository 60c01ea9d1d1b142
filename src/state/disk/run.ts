import { type ByteReader, ByteWriter, bufferOf } from '../../base/bytes.js';
import { lowerBound } from '../../base/search.js';
import { NEVER } from '../../base/time.js';
import type { Cache } from '../../contracts/storage.js';
import { HAS_DUE, HAS_HOLD, type TimeKind } from '../entries.js';
import { Block } from './block.js';

/** A run's description in the manifest. It is stored as JSON, so its members keep their names. */
export type RunInfo = {
  /** The run's first page. Each block takes two pages, and the index takes one after them. */
  readonly page: number;
  readonly blocks: number;
  /** The number of entries that were written. */
  readonly count: number;
  /** The number of entries without a tombstone, and their bytes. */
  size: number;
  bytes: number;
};

/** An empty index of a run. Its page holds these arrays end to end, in this order. */
export function newIndex({ blocks, count }: RunInfo) {
  return {
    firstHashes: new Uint32Array(blocks),
    firstEntries: new Uint32Array(blocks + 1),
    earliestDue: new Float64Array(blocks),
    earliestHold: new Float64Array(blocks),
    /** A bit for each entry, which is set once the entry is removed. */
    tombstones: new Uint8Array(Math.ceil(count / 8)),
  };
}

/** Is given an entry whose hash is `hashes[index]`, and says whether to remove it. */
type TakeEntry = (index: number, entry: ByteReader) => boolean;

// All runs read into this one block, since no lookup is interrupted by another.
const block = new Block();

/** Immutable blocks of entries, sorted by the hashes of their keys. The index stays in memory. */
export class Run {
  private readonly firstHashes: Uint32Array;
  private readonly firstEntries: Uint32Array;
  private readonly tombstones: Uint8Array;
  /** The run's earliest due time and hold time, or NaN where one has to be found again. */
  private readonly earliestCache = [Number.NaN, Number.NaN];
  private savedSize = -1;

  static load(cache: Cache, info: RunInfo): Run {
    const run = new Run(cache, info, newIndex(info));
    const stored = new ByteWriter();
    run.readPage(run.endPage - 1, stored);
    let at = 0;
    for (const array of Object.values(run.index)) at += stored.data.copy(bufferOf(array), 0, at, at + array.byteLength);
    run.savedSize = info.size;
    return run;
  }

  constructor(
    private readonly cache: Cache,
    readonly info: RunInfo,
    private readonly index: ReturnType<typeof newIndex>,
  ) {
    this.firstHashes = index.firstHashes;
    this.firstEntries = index.firstEntries;
    this.tombstones = index.tombstones;
  }

  /** The page after the run's last one, which holds the index. */
  get endPage(): number {
    return this.info.page + 2 * this.info.blocks + 1;
  }

  saveIndex(): void {
    if (this.savedSize !== this.info.size)
      this.cache.write(this.endPage - 1, Buffer.concat(Object.values(this.index).map(bufferOf)));
    this.savedSize = this.info.size;
  }

  earliest(kind: TimeKind): number {
    if (Number.isNaN(this.earliestCache[kind - 1]))
      this.earliestCache[kind - 1] = this.timesOf(kind).reduce((a, b) => Math.min(a, b), NEVER);
    return this.earliestCache[kind - 1];
  }

  /** Offers `takes` each live entry that has one of the sorted `hashes`. */
  takeByHash(hashes: Float64Array, takes: TakeEntry): void {
    for (let from = 0; from < hashes.length && this.info.size > 0; ) from = this.takeFromBlock(hashes, from, takes);
  }

  /** Removes the entries that are due before `time`, or also at it. With no `time`, removes all entries. */
  takeDue(time: number | undefined, inclusive: boolean, take?: (entry: ByteReader) => void): void {
    const isDue = (due: number): boolean =>
      time === undefined || due < time || (inclusive && due === time && due < NEVER);
    if (!isDue(this.earliest(HAS_DUE))) return;
    this.timesOf(HAS_DUE).forEach((earliest, blockId) => {
      if (!isDue(earliest)) return;
      this.readBody(blockId, block);
      for (let i = 0; i < block.count; i++) {
        if (!this.isLive(blockId, i) || !isDue(block.time(i, HAS_DUE))) continue;
        take?.(block.entry(i));
        this.remove(blockId, i);
      }
      this.updateEarliest(blockId);
    });
  }

  isLive(blockId: number, index: number): boolean {
    const entry = this.firstEntries[blockId] + index;
    return (this.tombstones[entry >>> 3] & (1 << (entry & 7))) === 0;
  }

  readHashes(blockId: number, into: Block): void {
    this.readPage(this.info.page + 2 * blockId, into.hashes);
    into.count = into.hashes.length / 4;
  }

  readBody(blockId: number, into: Block): void {
    this.readPage(this.info.page + 2 * blockId + 1, into.body);
    into.count = this.firstEntries[blockId + 1] - this.firstEntries[blockId];
  }

  private readPage(page: number, into: ByteWriter): void {
    if (!this.cache.read(page, into)) throw this.cache.damaged();
  }

  /** Searches the block that `hashes[from]` would be in. Returns the index of the first hash beyond that block. */
  private takeFromBlock(hashes: Float64Array, from: number, takes: TakeEntry): number {
    const blockId = Math.max(0, lowerBound(this.firstHashes, hashes[from] + 1) - 1);
    const limit = blockId + 1 < this.firstHashes.length ? this.firstHashes[blockId + 1] : NEVER;
    let index = from;
    let at = 0;
    let hasBody = false;
    this.readHashes(blockId, block);
    for (const { count } = block; index < hashes.length && hashes[index] < limit; index++) {
      const hash = hashes[index];
      while (at < count && block.hash(at) < hash) at++;
      for (let i = at; i < count && block.hash(i) === hash; i++) {
        if (!this.isLive(blockId, i)) continue;
        if (!hasBody) this.readBody(blockId, block);
        hasBody = true;
        if (takes(index, block.entry(i))) this.remove(blockId, i);
      }
    }
    if (hasBody) this.updateEarliest(blockId);
    return index;
  }

  private timesOf(kind: TimeKind): Float64Array {
    return kind === HAS_DUE ? this.index.earliestDue : this.index.earliestHold;
  }

  private remove(blockId: number, index: number): void {
    const entry = this.firstEntries[blockId] + index;
    this.tombstones[entry >>> 3] |= 1 << (entry & 7);
    this.info.size--;
    this.info.bytes -= block.end(index) - block.start(index);
  }

  /** Recomputes a block's earliest times after a removal. Its body must be in `block`. */
  private updateEarliest(blockId: number): void {
    for (const kind of [HAS_DUE, HAS_HOLD] as const) {
      const times = this.timesOf(kind);
      if (times[blockId] === NEVER) continue;
      times[blockId] = NEVER;
      for (let i = 0; i < block.count; i++)
        if (this.isLive(blockId, i)) times[blockId] = Math.min(times[blockId], block.time(i, kind));
      this.earliestCache[kind - 1] = Number.NaN;
    }
  }
}

/** Iterates over a run's live entries. */
export class RunIterator {
  /** The hash of the next entry, or Infinity at the end. */
  hash = 0;
  private readonly block = new Block();
  private blockId = -1;
  private index = -1;

  constructor(private readonly run: Run) {
    this.advance();
  }

  copyNext(out: ByteWriter): void {
    const { block, index } = this;
    out.copy(block.body.view, block.start(index), block.end(index));
    this.advance();
  }

  private advance(): void {
    do {
      if (++this.index >= this.block.count && !this.nextBlock()) return;
    } while (!this.run.isLive(this.blockId, this.index));
    this.hash = this.block.hash(this.index);
  }

  private nextBlock(): boolean {
    this.hash = NEVER;
    if (++this.blockId >= this.run.info.blocks) return false;
    this.run.readHashes(this.blockId, this.block);
    this.run.readBody(this.blockId, this.block);
    this.index = 0;
    return true;
  }
}
