import { type ByteReader, ByteWriter, bufferOf } from '../../base/bytes.js';
import { NEVER } from '../../base/time.js';
import type { Cache } from '../../contracts/storage.js';
import { HAS_DUE, HAS_HOLD, type TimeKind } from '../entries.js';
import { Block } from './block.js';

/** A run's place in the cache, and what is left of it. */
export type RunInfo = {
  readonly page: number;
  readonly blocks: number;
  readonly count: number;
  size: number;
  bytes: number;
};

/** For each block: its first hash, the number of its first entry, and its earliest times. Then a bit for each entry that has gone. */
export function newOutline({
  blocks,
  count,
}: RunInfo): [Uint32Array, Uint32Array, Float64Array, Float64Array, Uint8Array] {
  return [
    new Uint32Array(blocks),
    new Uint32Array(blocks + 1),
    new Float64Array(blocks),
    new Float64Array(blocks),
    new Uint8Array(Math.ceil(count / 8)),
  ];
}

const block = new Block();

/** Blocks in order of hash, which never change. An entry that is taken out is marked in the outline, which is in memory. */
export class Run {
  private readonly fences: Uint32Array;
  private readonly firsts: Uint32Array;
  private readonly gone: Uint8Array;
  private readonly least = [Number.NaN, Number.NaN];
  private savedSize = -1;

  static load(cache: Cache, info: RunInfo): Run {
    const run = new Run(cache, info, newOutline(info));
    const stored = new ByteWriter();
    if (!cache.read(run.endPage - 1, stored)) throw cache.damaged();
    let at = 0;
    for (const array of run.outline) at += stored.data.copy(bufferOf(array), 0, at, at + array.byteLength);
    run.savedSize = info.size;
    return run;
  }

  constructor(
    private readonly cache: Cache,
    readonly info: RunInfo,
    private readonly outline: ReturnType<typeof newOutline>,
  ) {
    [this.fences, this.firsts, , , this.gone] = outline;
  }

  /** After its last page, which is the outline. */
  get endPage(): number {
    return this.info.page + 2 * this.info.blocks + 1;
  }

  save(): void {
    if (this.savedSize !== this.info.size)
      this.cache.write(this.endPage - 1, Buffer.concat(this.outline.map(bufferOf)));
    this.savedSize = this.info.size;
  }

  earliest(kind: TimeKind): number {
    if (Number.isNaN(this.least[kind - 1]))
      this.least[kind - 1] = this.timesOf(kind).reduce((a, b) => Math.min(a, b), NEVER);
    return this.least[kind - 1];
  }

  /** Offers each entry that has one of the `hashes`, which rise, with its index there. One that `takes` it removes it. */
  takeByHash(hashes: Float64Array, takes: (index: number, entry: ByteReader) => boolean): void {
    for (let from = 0; from < hashes.length && this.info.size > 0; ) from = this.takeFromBlock(hashes, from, takes);
  }

  /** Removes the entries that are due before `time`, or also at it. With no `time`, all. */
  takeDue(time: number | undefined, inclusive: boolean, take?: (entry: ByteReader) => void): void {
    const isDue = (due: number): boolean =>
      time === undefined || due < time || (inclusive && due === time && due < NEVER);
    if (!isDue(this.earliest(HAS_DUE))) return;
    this.timesOf(HAS_DUE).forEach((earliest, number) => {
      if (!isDue(earliest)) return;
      this.readBody(number, block);
      for (let i = 0; i < block.count; i++) {
        if (!this.has(number, i) || !isDue(block.time(i, HAS_DUE))) continue;
        take?.(block.entry(i));
        this.remove(number, i);
      }
      this.findEarliest(number);
    });
  }

  has(number: number, index: number): boolean {
    const entry = this.firsts[number] + index;
    return (this.gone[entry >>> 3] & (1 << (entry & 7))) === 0;
  }

  readHashes(number: number, into: Block): void {
    into.readHashes(this.cache, this.info.page + 2 * number);
  }

  readBody(number: number, into: Block): void {
    into.readBody(this.cache, this.info.page + 2 * number, this.firsts[number + 1] - this.firsts[number]);
  }

  /** For the block that `hashes[from]` would be in. Returns the index of the first hash after it. */
  private takeFromBlock(
    hashes: Float64Array,
    from: number,
    takes: (index: number, entry: ByteReader) => boolean,
  ): number {
    const number = this.blockOf(hashes[from]);
    const limit = number + 1 < this.fences.length ? this.fences[number + 1] : NEVER;
    let index = from;
    let at = 0;
    let hasBody = false;
    this.readHashes(number, block);
    for (const { count } = block; index < hashes.length && hashes[index] < limit; index++) {
      const hash = hashes[index];
      while (at < count && block.hash(at) < hash) at++;
      for (let i = at; i < count && block.hash(i) === hash; i++) {
        if (!this.has(number, i)) continue;
        if (!hasBody) this.readBody(number, block);
        hasBody = true;
        if (takes(index, block.entry(i))) this.remove(number, i);
      }
    }
    if (hasBody) this.findEarliest(number);
    return index;
  }

  private blockOf(hash: number): number {
    let low = 0;
    for (let high = this.fences.length - 1; low < high; ) {
      const middle = (low + high + 1) >>> 1;
      if (this.fences[middle] <= hash) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  private timesOf(kind: TimeKind): Float64Array {
    return kind === HAS_DUE ? this.outline[2] : this.outline[3];
  }

  private remove(number: number, index: number): void {
    const entry = this.firsts[number] + index;
    this.gone[entry >>> 3] |= 1 << (entry & 7);
    this.info.size--;
    this.info.bytes -= block.end(index) - block.start(index);
  }

  /** Of the block in hand. */
  private findEarliest(number: number): void {
    for (const kind of [HAS_DUE, HAS_HOLD] as const) {
      const times = this.timesOf(kind);
      if (times[number] === NEVER) continue;
      times[number] = NEVER;
      for (let i = 0; i < block.count; i++)
        if (this.has(number, i)) times[number] = Math.min(times[number], block.time(i, kind));
      this.least[kind - 1] = Number.NaN;
    }
  }
}

/** Steps through the entries that a run still has. */
export class Cursor {
  /** Infinity at the end. */
  hash = 0;
  private readonly block = new Block();
  private number = -1;
  private index = -1;

  constructor(private readonly run: Run) {
    this.advance();
  }

  /** Appends the entry in hand, and goes on to the next. */
  moveTo(out: ByteWriter): void {
    const { block, index } = this;
    out.copy(block.body.view, block.start(index), block.end(index));
    this.advance();
  }

  private advance(): void {
    do {
      if (++this.index >= this.block.count && !this.nextBlock()) return;
    } while (!this.run.has(this.number, this.index));
    this.hash = this.block.hash(this.index);
  }

  private nextBlock(): boolean {
    this.hash = NEVER;
    if (++this.number >= this.run.info.blocks) return false;
    this.run.readHashes(this.number, this.block);
    this.run.readBody(this.number, this.block);
    this.index = 0;
    return true;
  }
}
