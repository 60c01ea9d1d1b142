import { ByteWriter } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import type { Bytes } from '../../columns/batch.js';
import { writeValue } from '../../columns/plain-data.js';
import type { Slot, StateStore } from '../../contracts/operator.js';
import type { JoinOutput } from './join-output.js';
import { type IntervalRule, outerSidesOf } from './join-rule.js';
import { type Chunk, type KeyRows, NO_CHUNKS, RowList, writeChunks } from './key-rows.js';
import { LEFT, RIGHT, type Side } from './sides.js';

// A key's own record is written whenever the key has a row, so it stays small. A chunk is mostly written once.
const MAX_RECORD_BYTES = 2048;
const MAX_CHUNK_BYTES = 32_768;

/** The keys of chunks, to be loaded together. */
export class ChunkKeys {
  private readonly out = new ByteWriter();
  private readonly ends: number[] = [];

  get bytes(): Bytes {
    return { data: this.out.written(), ends: Uint32Array.from(this.ends) };
  }

  /** Gives the key's index. */
  add(store: StateStore<unknown>, slot: Slot, { number }: Chunk): number {
    const { view, at, end } = store.key(slot);
    this.out.copy(view, at, end);
    writeValue(this.out, number);
    return this.ends.push(this.out.length) - 1;
  }
}

/** Stores the rows that can still match, and emits those of an outer side that never did. */
export class RecordWriter {
  private readonly isOuter: readonly boolean[];
  private readonly kept = new RowList();
  private readonly record = new ByteWriter();
  private readonly newKeys = new ChunkKeys();
  private readonly newChunks: { readonly record: ByteWriter; readonly due: number }[] = [];

  /** A row is evicted once the last time that it could match is before `limit`. */
  constructor(
    private readonly rows: KeyRows,
    private readonly output: JoinOutput,
    private readonly rule: IntervalRule,
    private readonly store: StateStore<unknown>,
    private readonly limit: number,
  ) {
    this.isOuter = outerSidesOf(rule.type);
  }

  canMatchLater(side: Side, time: number): boolean {
    return this.deadlineOf(side, time) >= this.limit;
  }

  /** The rows from `from` up to `to` that have not matched, and will be emitted if they never do. */
  countWaiting(from: number, to: number): number {
    let count = 0;
    for (let row = from; row < to; row++) if (this.isWaiting(row)) count++;
    return count;
  }

  /** Writes a chunk's record. Gives the number of its rows that are waiting. */
  writeChunk(slot: Slot, from: number, to: number): number {
    this.keep(from, to);
    this.put(slot, NO_CHUNKS);
    return this.countKeptWaiting();
  }

  /** Writes a key's own record, with the rows from `from` on. Gives the number of those that are waiting. */
  writeKey(slot: Slot, from: number, chunks: readonly Chunk[]): number {
    const bytes = this.keep(from, this.rows.count);
    const waiting = this.countKeptWaiting();
    const live = this.liveChunks(chunks);
    this.put(slot, bytes > MAX_RECORD_BYTES ? this.moveToChunks(slot, live) : live);
    return waiting;
  }

  /** Evicts from any record, whose rows are all of `rows`. Gives the number of those that are still waiting. */
  evict(slot: Slot, chunks: readonly Chunk[]): number {
    this.keep(0, this.rows.count);
    this.put(slot, this.liveChunks(chunks));
    return this.countKeptWaiting();
  }

  /** Call it after eviction, since a new chunk may take the number of one that has just expired. */
  async writeNewChunks(): Promise<void> {
    const { store, newChunks } = this;
    if (newChunks.length === 0) return;
    for (const [i, slot] of (await store.load(this.newKeys.bytes)).entries()) {
      store.write(slot, newChunks[i].record);
      store.due.set(slot, newChunks[i].due);
    }
  }

  private isWaiting(row: number): boolean {
    return this.isOuter[this.rows.sideOf(row)] && !this.rows.isMatched(row);
  }

  private countKeptWaiting(): number {
    let count = 0;
    for (let i = 0; i < this.kept.length; i++) if (this.isWaiting(this.kept.items[i])) count++;
    return count;
  }

  /** The latest time of a row of the other side that can match. It is finite, since a key with no due time is never due. */
  private deadlineOf(side: Side, time: number): number {
    return Math.min(Number.MAX_VALUE, time + (side === LEFT ? this.rule.after : this.rule.before));
  }

  private liveChunks(chunks: readonly Chunk[]): readonly Chunk[] {
    return chunks.length === 0 ? chunks : chunks.filter(({ side, newest }) => this.canMatchLater(side, newest));
  }

  /** Lists the rows that stay, and gives their size. */
  private keep(from: number, to: number): number {
    const { rows, kept } = this;
    const isSemi = this.rule.type === 'semi';
    let bytes = 0;
    kept.length = 0;
    for (let row = from; row < to; row++) {
      if (isSemi && rows.isMatched(row)) continue;
      if (this.canMatchLater(rows.sideOf(row), rows.times[row])) {
        kept.push(row);
        bytes += rows.sizeOf(row);
      } else if (this.isWaiting(row)) this.output.addAlone(row);
    }
    return bytes;
  }

  private put(slot: Slot, chunks: readonly Chunk[]): void {
    const { store, record, kept, rows } = this;
    if (kept.length === 0 && chunks.length === 0) return store.remove(slot);
    const isWhole = chunks.length === 0 && kept.length === rows.count;
    store.write(slot, isWhole ? rows.bytes : this.encode(record, chunks, kept.items, 0, kept.length));
    store.due.set(slot, this.dueOf(chunks, kept.items, 0, kept.length));
  }

  private encode(out: ByteWriter, chunks: readonly Chunk[], items: Uint32Array, from: number, to: number): ByteWriter {
    out.length = 0;
    writeChunks(out, chunks);
    for (let i = from; i < to; i++) this.rows.copyTo(out, items[i]);
    return out;
  }

  /**
   * A record is due when a row has to be emitted, or else when all have expired. Until then an expired row may stay,
   * since no row that is on time can match it.
   */
  private dueOf(chunks: readonly Chunk[], items: Uint32Array, from: number, to: number): number {
    const { rows } = this;
    let firstWaiting = NEVER;
    let last = -NEVER;
    for (let i = 0; i < chunks.length; i++) last = Math.max(last, this.deadlineOf(chunks[i].side, chunks[i].newest));
    for (let i = from; i < to; i++) {
      const row = items[i];
      const deadline = this.deadlineOf(rows.sideOf(row), rows.times[row]);
      if (deadline > last) last = deadline;
      if (deadline < firstWaiting && this.isWaiting(row)) firstWaiting = deadline;
    }
    return Math.min(firstWaiting, last);
  }

  /** Moves the kept rows into new chunks, by side and in order of time. Gives all chunks of the key. */
  private moveToChunks(slot: Slot, older: readonly Chunk[]): Chunk[] {
    const { rows, kept } = this;
    const chunks = [...older];
    kept.sortBy(rows.times);
    for (const side of [LEFT, RIGHT] as const) {
      const items = kept.items.subarray(0, kept.length).filter((row) => rows.sideOf(row) === side);
      for (let from = 0, to = 0; from < items.length; from = to) {
        let bytes = 1;
        while (to < items.length && bytes < MAX_CHUNK_BYTES) bytes += rows.sizeOf(items[to++]);
        const number = (chunks.at(-1)?.number ?? -1) + 1;
        const chunk = { number, side, oldest: rows.times[items[from]], newest: rows.times[items[to - 1]] };
        const record = this.encode(new ByteWriter(bytes), NO_CHUNKS, items, from, to);
        this.newChunks.push({ record, due: this.dueOf(NO_CHUNKS, items, from, to) });
        this.newKeys.add(this.store, slot, chunk);
        chunks.push(chunk);
      }
    }
    kept.length = 0;
    return chunks;
  }
}
