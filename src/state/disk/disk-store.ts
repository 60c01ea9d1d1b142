import { type ByteReader, ByteWriter, sameBytes } from '../../base/bytes.js';
import type { Json } from '../../base/json.js';
import { NEVER } from '../../base/time.js';
import { hashOf } from '../../columns/key-hashes.js';
import type { Keys } from '../../columns/key-table.js';
import { gather, rowNumbers } from '../../columns/reshape.js';
import { type Allocate, Scratch } from '../../columns/scratch.js';
import { TimeSorter } from '../../columns/sort.js';
import type { Cells, Schedule, Slot } from '../../contracts/operator.js';
import type { Cache } from '../../contracts/storage.js';
import { readBlock } from '../column-blocks.js';
import { BLOCK_BYTES, BLOCK_KEYS, HAS_DUE, HAS_HOLD, type TimeKind } from '../entries.js';
import { MemoryStore } from '../memory-store.js';
import type { Version, VersionedStore } from '../store.js';
import { RunIterator } from './run.js';
import { Runs } from './runs.js';

/**
 * A store like an LSM tree. Recently used keys are in a memory store, and all others are in sorted runs on disk.
 * Loading a key moves it to memory and leaves a tombstone in its run, so no key has a second, stale copy.
 *
 * LMDB holds blocks, not keys: a batch of random keys would make it copy a page of its tree for nearly every one.
 */
export class DiskStore implements VersionedStore {
  operatorMetadata: Json | undefined;
  readonly due: Schedule;
  readonly holds: Schedule;
  readonly cache: NonNullable<VersionedStore['cache']>;
  private readonly hot: MemoryStore;
  private readonly runs: Runs;
  private readonly scratch = new Scratch();
  /** The first slot that `apply` has made. Keys from there on may still have an old entry on disk. */
  private firstApplied: Slot | undefined;

  /** `hotBytes` is how much the store keeps in memory before it asks to be saved. */
  constructor(cache: Cache, hotBytes: number, onGrowth?: () => void) {
    const hot = new MemoryStore(onGrowth, false);
    const runs = new Runs(cache);
    this.hot = hot;
    this.runs = runs;
    this.due = this.schedule(hot.due, HAS_DUE);
    this.holds = this.schedule(hot.holds, HAS_HOLD);
    this.cache = {
      get version() {
        return runs.version;
      },
      get isFull() {
        return hot.usedBytes > hotBytes;
      },
      save: (version) => this.save(version),
      close: () => cache.close(),
    };
  }

  get size(): number {
    return this.hot.size + this.runs.total('size');
  }

  get usedBytes(): number {
    return this.hot.usedBytes;
  }

  get liveBytes(): number {
    return this.hot.liveBytes + this.runs.total('bytes');
  }

  async load(keys: Keys, allocate?: Allocate): Promise<Uint32Array> {
    const firstNew = this.hot.keys.size;
    const slots = await this.hot.load(keys, allocate);
    this.takeFromDisk(firstNew, this.promote);
    return slots;
  }

  async loadAll(): Promise<Uint32Array> {
    return this.slots();
  }

  loadDue(time: number, inclusive: boolean): Promise<Uint32Array> {
    for (const run of this.runs.all) run.takeDue(time, inclusive, this.promote);
    return this.hot.loadDue(time, inclusive);
  }

  async expire(time: number, inclusive: boolean): Promise<void> {
    const before = this.runs.total('size');
    for (const run of this.runs.all) run.takeDue(time, inclusive);
    if (this.runs.total('size') < before) this.hot.noteExpiry(time, inclusive);
    await this.hot.expire(time, inclusive);
  }

  slots(): Uint32Array {
    for (const run of this.runs.all) run.takeDue(undefined, true, this.promote);
    return this.hot.slots();
  }

  key(slot: Slot): ByteReader {
    return this.hot.key(slot);
  }

  read(slot: Slot): ByteReader | undefined {
    return this.hot.read(slot);
  }

  write(slot: Slot, record: ByteWriter): void {
    this.hot.write(slot, record);
  }

  remove(slot: Slot): void {
    this.hot.remove(slot);
  }

  prefetch(slots: Uint32Array): void {
    this.hot.prefetch(slots);
  }

  cells(width: number): Cells | undefined {
    return this.hot.cells(width);
  }

  delta(): Iterable<Uint8Array> {
    return this.hot.delta();
  }

  *snapshot(): Iterable<Uint8Array> {
    yield* this.hot.snapshot();
    for (const run of this.runs.all) {
      for (const entries = new RunIterator(run); entries.hash < NEVER; ) {
        const out = new ByteWriter(Math.min(BLOCK_BYTES + 4096, run.info.bytes));
        for (let keys = 0; entries.hash < NEVER && out.length < BLOCK_BYTES && keys < BLOCK_KEYS; keys++)
          entries.copyNext(out);
        yield out.written();
      }
    }
  }

  /** A delta's expiries are its first block, and no other block has any. */
  apply(block: Uint8Array): void {
    const changes = readBlock(block);
    for (const { time, inclusive } of changes.expiries) for (const run of this.runs.all) run.takeDue(time, inclusive);
    this.firstApplied ??= this.hot.keys.size;
    this.hot.applyChanges(changes);
  }

  endBatch(): void {
    if (this.firstApplied !== undefined) this.takeFromDisk(this.firstApplied);
    this.firstApplied = undefined;
    this.hot.endBatch();
  }

  clear(): void {
    this.firstApplied = undefined;
    this.hot.clear();
    this.runs.clear();
  }

  private readonly promote = (entry: ByteReader): void => this.hot.applyEntry(entry);

  /** Removes the keys of the slots from `first` on from the runs, and passes their entries to `take`. */
  private takeFromDisk(first: Slot, take?: (entry: ByteReader) => void): void {
    const { keys } = this.hot;
    if (this.runs.all.length === 0 || first === keys.size) return;
    const { slots, hashes } = this.sortByHash(rowNumbers(keys.size - first).map((index) => first + index));
    const takes = (index: number, entry: ByteReader): boolean => {
      const start = entry.skip(1);
      const from = keys.bounds[slots[index]];
      const length = entry.varint();
      if (length !== keys.bounds[slots[index] + 1] - from) return false;
      if (!sameBytes(entry.view, entry.at, keys.arena.view, from, length)) return false;
      entry.at = start;
      take?.(entry);
      return true;
    };
    for (const run of this.runs.all) run.takeByHash(hashes, takes);
  }

  private sortByHash(slots: Uint32Array): { slots: Uint32Array; hashes: Float64Array } {
    const { arena, bounds } = this.hot.keys;
    const { allocate } = this.scratch;
    this.scratch.reset();
    const hashes = allocate(new Float64Array(0), slots.length);
    const order = rowNumbers(slots.length, allocate);
    for (let i = 0; i < slots.length; i++)
      hashes[i] = hashOf(arena.view, bounds[slots[i]], bounds[slots[i] + 1], this.runs.seed) >>> 0;
    new TimeSorter(hashes, allocate).sort(order, 0, order.length);
    return { slots: gather(slots, order, allocate), hashes: gather(hashes, order, allocate) };
  }

  private async save(version: Version | undefined): Promise<void> {
    const { hot } = this;
    this.endBatch();
    const { slots, hashes } = this.sortByHash(hot.records.liveSlots());
    let index = 0;
    const entries = {
      hash: hashes[0] ?? NEVER,
      copyNext(out: ByteWriter): void {
        if (index % 128 === 0) hot.prefetchEntries(slots.subarray(index, index + 128));
        hot.encodeEntry(out, slots[index++]);
        entries.hash = index < hashes.length ? hashes[index] : NEVER;
      },
    };
    await this.runs.add(entries, version);
    hot.clear();
  }

  private schedule(inMemory: Schedule, kind: TimeKind): Schedule {
    const { runs } = this;
    return {
      get earliest() {
        return Math.min(inMemory.earliest, ...runs.all.map((run) => run.earliest(kind)));
      },
      get: (slot) => inMemory.get(slot),
      set: (slot, time) => inMemory.set(slot, time),
    };
  }
}
