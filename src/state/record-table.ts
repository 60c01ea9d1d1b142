import { ByteReader, ByteWriter, copyBytes, moveDown, withRoom } from '../base/bytes.js';
import { prefetched } from '../columns/hash-index.js';
import { type KeyTable, runEnd } from '../columns/key-table.js';
import { gather, rowNumbers, rowsWhere } from '../columns/reshape.js';
import { TimeSorter } from '../columns/sort.js';
import type { Cells, Slot } from '../contracts/operator.js';

const MIN_WIDTH = 8;
export const MAX_WIDTH = 96;
/** The length of a record that overflows its cell. The cell then has its start in the overflow, and its real length. */
const OVERFLOWS = 0xff;
const MIN_COMPACTION_BYTES = 1 << 16;
/** Cells of up to this size stay in the processor's cache. */
const CACHED_BYTES = 1 << 20;
const MAX_SPARE_BYTES = 1 << 24;

/**
 * The record of each slot, and which of them the batch has changed. Records lie in cells of one width, so that a
 * slot's number is enough to find one, and a run of slots is copied at once. Longer ones lie in an overflow arena.
 */
export class RecordTable implements Cells {
  /** The number of slots that have a record. */
  size = 0;
  /** The bytes of the records, and of their keys. */
  liveBytes = 0;
  width = MIN_WIDTH;
  lengths = new Uint8Array(32);
  private cells = new ByteWriter();
  /** Each record here follows the number of bytes that are reserved for it. */
  private overflow = new ByteWriter();
  private overflowCount = 0;
  private overflowBytes = 0;
  private cellReader = new ByteReader(this.cells.data);
  private overflowReader = new ByteReader(this.overflow.data);
  private isChanged = new Uint8Array(32);
  private changed = new Uint32Array(32);
  private changedCount = 0;
  private isListOverwritten = false;

  constructor(private readonly keys: KeyTable) {}

  get view(): DataView {
    return this.cells.view;
  }

  get usedBytes(): number {
    return this.cells.length + this.overflow.length;
  }

  /** Makes a cell for each key of the key table. */
  grow(): void {
    const { cells, keys, width } = this;
    cells.reserve(keys.size * width - cells.length);
    cells.length = keys.size * width;
    this.lengths = withRoom(this.lengths, keys.size);
    this.isChanged = withRoom(this.isChanged, keys.size);
  }

  widen(width: number): void {
    if (width <= this.width) return;
    const { lengths, view, width: before, keys } = this;
    const cells = new ByteWriter();
    cells.reserve(keys.size * width);
    cells.length = keys.size * width;
    for (let slot = 0; slot < keys.size; slot++)
      if (lengths[slot] > 0) copyBytes(view, slot * before, (slot + 1) * before, cells.view, slot * width);
    this.cells = cells;
    this.width = width;
  }

  /** 0 for a slot without a record. */
  lengthOf(slot: Slot): number {
    const length = this.lengths[slot];
    return length === OVERFLOWS ? this.view.getUint32(slot * this.width + 4, true) : length;
  }

  areInCells(slots: Uint32Array): boolean {
    return this.overflowCount === 0 || slots.every((slot) => this.lengths[slot] !== OVERFLOWS);
  }

  prefetch(slots: Uint32Array): void {
    const { view, width } = this;
    if (this.cells.length < CACHED_BYTES) return;
    let sum = 0;
    for (let i = 0; i < slots.length; i++)
      sum |= view.getUint8(slots[i] * width) | view.getUint8(slots[i] * width + width - 1);
    prefetched[0] = sum;
  }

  read(slot: Slot): ByteReader | undefined {
    const length = this.lengths[slot];
    if (length === 0) return undefined;
    if (length === OVERFLOWS) return this.readOverflow(slot);
    if (this.cellReader.data !== this.cells.data) this.cellReader = new ByteReader(this.cells.data);
    const reader = this.cellReader;
    reader.at = slot * this.width;
    reader.end = reader.at + length;
    return reader;
  }

  /** Stores a copy of the bytes, without noting a change. */
  put(slot: Slot, from: DataView, start: number, end: number): void {
    const length = end - start;
    if (length !== this.lengths[slot] || length === OVERFLOWS) {
      // Cells get wider only for a length that is common, since each key pays for it.
      if (length <= MAX_WIDTH && 8 * this.overflowCount >= this.size) this.widen(length);
      if (length > this.width) return this.putOverflow(slot, from, start, end);
      this.resize(slot, length);
    }
    copyBytes(from, start, end, this.view, slot * this.width);
  }

  /** Gives the slot a record of this length in its cell, or with 0 none. */
  resize(slot: Slot, length: number): void {
    const before = this.lengthOf(slot);
    if (this.lengths[slot] === OVERFLOWS) {
      this.overflowCount--;
      this.overflowBytes -= 4 + before;
    }
    this.lengths[slot] = length;
    this.account(slot, before, length);
  }

  noteChange(slot: Slot): void {
    if (this.isChanged[slot] === 1) return;
    this.isChanged[slot] = 1;
    if (this.changedCount === this.changed.length) this.changed = withRoom(this.changed, this.changedCount + 1);
    this.changed[this.changedCount++] = slot;
  }

  /** The slots that have changed since `endBatch`, but for those from `firstNew` on that have no record. */
  changedSlots(firstNew: Slot): Uint32Array {
    const { changed, changedCount, isChanged, lengths } = this;
    if (!this.isListOverwritten && 8 * changedCount <= this.keys.size)
      return changed.subarray(0, changedCount).filter((slot) => slot < firstNew || lengths[slot] > 0);
    // Many slots are listed again in order, which makes long runs.
    this.isListOverwritten = true;
    let count = 0;
    for (let slot = 0, { size } = this.keys; slot < size; slot++)
      if (isChanged[slot] === 1 && (slot < firstNew || lengths[slot] > 0)) changed[count++] = slot;
    return changed.subarray(0, count);
  }

  liveSlots(): Uint32Array {
    const { lengths } = this;
    const slots = new Uint32Array(this.size);
    for (let slot = 0, count = 0; count < slots.length; slot++) if (lengths[slot] > 0) slots[count++] = slot;
    return slots;
  }

  /** Forgets the changes, and frees the space of outgrown records if there is much. */
  endBatch(): void {
    const { changed, changedCount, isChanged, overflow } = this;
    if (this.isListOverwritten) isChanged.fill(0);
    else for (let i = 0; i < changedCount; i++) isChanged[changed[i]] = 0;
    this.changedCount = 0;
    this.isListOverwritten = false;
    // The compaction visits every slot, so it has to free more bytes than there are slots.
    if (overflow.length > MIN_COMPACTION_BYTES + 2 * this.overflowBytes + this.keys.size) this.compactOverflow();
  }

  /** Keeps only the sorted `slots`, which must be all that have a record, and renumbers them from 0. */
  retain(slots: Uint32Array): void {
    const { lengths, cells, width } = this;
    for (let from = 0, to = 0; from < slots.length; from = to) {
      to = runEnd(slots, from);
      moveDown(cells, slots[from] * width, (slots[to - 1] + 1) * width, from * width);
    }
    for (let i = 0; i < slots.length; i++) lengths[i] = lengths[slots[i]];
    lengths.fill(0, slots.length);
    cells.length = slots.length * width;
  }

  clear(): void {
    this.lengths.fill(0);
    this.size = this.liveBytes = this.overflowCount = this.overflowBytes = this.cells.length = this.overflow.length = 0;
  }

  private account(slot: Slot, before: number, length: number): void {
    const { bounds } = this.keys;
    const presence = Number(length > 0) - Number(before > 0);
    this.size += presence;
    this.liveBytes += length - before + presence * (bounds[slot + 1] - bounds[slot]);
  }

  private readOverflow(slot: Slot): ByteReader {
    if (this.overflowReader.data !== this.overflow.data) this.overflowReader = new ByteReader(this.overflow.data);
    const reader = this.overflowReader;
    reader.at = this.view.getUint32(slot * this.width, true);
    reader.end = reader.at + this.lengthOf(slot);
    return reader;
  }

  private putOverflow(slot: Slot, from: DataView, start: number, end: number): void {
    const { overflow, view } = this;
    const cell = slot * this.width;
    const length = end - start;
    const at = this.lengths[slot] === OVERFLOWS ? view.getUint32(cell, true) : 0;
    if (at > 0 && length <= overflow.view.getUint32(at - 4, true)) copyBytes(from, start, end, overflow.view, at);
    else {
      overflow.uint32(length);
      view.setUint32(cell, overflow.length, true);
      overflow.copy(from, start, end);
    }
    this.resize(slot, 0);
    this.lengths[slot] = OVERFLOWS;
    view.setUint32(cell + 4, length, true);
    this.overflowCount++;
    this.overflowBytes += 4 + length;
    this.account(slot, 0, length);
  }

  /** Moves the records down in place, since a new arena would cost page faults. */
  private compactOverflow(): void {
    const { lengths, overflow, view, width } = this;
    const startOf = (slot: Slot): number => view.getUint32(slot * width, true);
    const slots = rowsWhere(this.keys.size, (slot) => lengths[slot] === OVERFLOWS);
    const order = rowNumbers(slots.length);
    new TimeSorter(Float64Array.from(slots, startOf)).sort(order, 0, order.length);
    overflow.length = 0;
    for (const slot of gather(slots, order)) {
      const start = startOf(slot);
      const length = this.lengthOf(slot);
      overflow.uint32(length);
      view.setUint32(slot * width, overflow.length, true);
      overflow.length = moveDown(overflow, start, start + length, overflow.length);
    }
    if (overflow.data.length <= MAX_SPARE_BYTES + 8 * overflow.length) return;
    this.overflow = new ByteWriter(2 * overflow.length);
    this.overflow.bytes(overflow.written());
  }
}
