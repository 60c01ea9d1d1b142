import { ByteReader, ByteWriter, withRoom } from '../base/bytes.js';
import type { Json } from '../base/json.js';
import { type Bytes, compareEntries } from '../columns/batch.js';
import { KeyTable } from '../columns/key-table.js';
import type { Schedule, Slot, StateStore } from '../contracts/operator.js';
import { TimeHeap } from './time-heap.js';

const NEVER = Number.POSITIVE_INFINITY;
const BLOCK_BYTES = 1 << 20;
const SMALLEST_COMPACTION = 1 << 16;

// The flags that start an entry, as docs/checkpoints.md describes them.
const HAS_DUE = 1;
const HAS_HOLD = 2;
const EXPIRY = 4;
const INCLUSIVE = 1;

/** Keys and records in two arenas off the JavaScript heap, which the garbage collector never walks. */
export class MemoryStore implements StateStore {
  size = 0;
  /** The bytes of the keys that have a record, and of their records. */
  liveBytes = 0;
  memory: Json | undefined;
  private readonly dueTimes = new TimeHeap();
  private readonly holdTimes = new TimeHeap();
  readonly due = this.schedule(this.dueTimes);
  readonly holds = this.schedule(this.holdTimes);
  private readonly keys = new KeyTable();
  private records = new ByteWriter();
  private starts = new Uint32Array(32);
  /** 0 for a key without a record. */
  private lengths = new Uint32Array(32);
  private isChanged = new Uint8Array(32);
  private changed = new Uint32Array(32);
  private changedCount = 0;
  /** One entry stands for all the keys that an expiry removed. */
  private readonly expiries = new ByteWriter();
  private reader = new ByteReader(this.records.data);
  private keyReader = new ByteReader(this.keys.arena.data);

  async load(keys: Bytes): Promise<Uint32Array> {
    const slots = this.keys.internAll(keys);
    this.makeRoom();
    return slots;
  }

  async loadDue(time: number, inclusive: boolean): Promise<Uint32Array> {
    const due = this.dueTimes;
    const { data, ends } = this.keys.toBytes();
    // Slots depend on when the store was last opened or compacted, so they must not decide the order.
    return due.upTo(time, inclusive).sort((a, b) => due.get(a) - due.get(b) || compareEntries(data, ends, a, b));
  }

  async expire(time: number, inclusive: boolean): Promise<void> {
    if (!this.removeDue(time, inclusive)) return;
    this.expiries.byte(EXPIRY | (inclusive ? INCLUSIVE : 0));
    this.expiries.float64(time);
  }

  /** Those that have a record, by key. */
  slots(): Uint32Array {
    const { data, ends } = this.keys.toBytes();
    return this.liveSlots().sort((a, b) => compareEntries(data, ends, a, b));
  }

  key(slot: Slot): ByteReader {
    const { arena, bounds } = this.keys;
    if (this.keyReader.data !== arena.data) this.keyReader = new ByteReader(arena.data);
    this.keyReader.at = bounds[slot];
    this.keyReader.end = bounds[slot + 1];
    return this.keyReader;
  }

  read(slot: Slot): ByteReader | undefined {
    if (this.lengths[slot] === 0) return undefined;
    if (this.reader.data !== this.records.data) this.reader = new ByteReader(this.records.data);
    this.reader.at = this.starts[slot];
    this.reader.end = this.starts[slot] + this.lengths[slot];
    return this.reader;
  }

  write(slot: Slot, record: ByteWriter): void {
    this.put(slot, record.view, 0, record.length);
    this.noteChange(slot);
  }

  remove(slot: Slot): void {
    if (this.lengths[slot] === 0) return;
    this.forget(slot);
    this.noteChange(slot);
  }

  /** What changed since `settle`, as blocks for `apply`. Expiries come first, since a changed key has the last word. */
  *delta(): Iterable<Uint8Array> {
    yield Buffer.from(this.expiries.written());
    yield* this.encode(this.changed.subarray(0, this.changedCount));
  }

  snapshot(): Iterable<Uint8Array> {
    return this.encode(this.liveSlots());
  }

  apply(block: Uint8Array): void {
    const input = new ByteReader(block);
    while (input.at < block.length) {
      const flags = input.byte();
      if (flags & EXPIRY) this.removeDue(input.float64(), (flags & INCLUSIVE) !== 0);
      else this.applyEntry(input, flags);
    }
  }

  /** Ends a batch. Slots are void after it. */
  settle(): void {
    for (let i = 0; i < this.changedCount; i++) this.isChanged[this.changed[i]] = 0;
    this.changedCount = 0;
    this.expiries.length = 0;
    // A key's slot costs about as much as a short record.
    const used = this.keys.arena.length + this.records.length + 32 * this.keys.size;
    if (used > SMALLEST_COMPACTION && used > 2 * (this.liveBytes + 32 * this.size)) this.compact();
  }

  private applyEntry(input: ByteReader, flags: number): void {
    const slot = this.keys.intern(input.view, input.skip(input.varint()), input.at);
    if (slot >= this.lengths.length) this.makeRoom();
    this.put(slot, input.view, input.skip(input.varint()), input.at);
    this.dueTimes.set(slot, flags & HAS_DUE ? input.float64() : NEVER);
    this.holdTimes.set(slot, flags & HAS_HOLD ? input.float64() : NEVER);
  }

  private removeDue(time: number, inclusive: boolean): boolean {
    const slots = this.dueTimes.takeUpTo(time, inclusive);
    for (let i = 0; i < slots.length; i++) this.forget(slots[i]);
    return slots.length > 0;
  }

  private forget(slot: Slot): void {
    this.put(slot, this.records.view, 0, 0);
    this.dueTimes.set(slot, NEVER);
    this.holdTimes.set(slot, NEVER);
  }

  private put(slot: Slot, from: DataView, start: number, end: number): void {
    const { records, keys } = this;
    const before = this.lengths[slot];
    const length = end - start;
    const presence = Math.sign(length) - Math.sign(before);
    this.size += presence;
    this.liveBytes += length - before + presence * (keys.bounds[slot + 1] - keys.bounds[slot]);
    this.lengths[slot] = length;
    const used = records.length;
    // A record that fits its old place is written there.
    if (length <= before) records.length = this.starts[slot];
    else this.starts[slot] = used;
    records.copy(from, start, end);
    if (length <= before) records.length = used;
  }

  private noteChange(slot: Slot): void {
    if (this.isChanged[slot] === 1) return;
    this.isChanged[slot] = 1;
    if (this.changedCount === this.changed.length) this.changed = withRoom(this.changed, this.changedCount + 1);
    this.changed[this.changedCount++] = slot;
  }

  private makeRoom(): void {
    this.starts = withRoom(this.starts, this.keys.size);
    this.lengths = withRoom(this.lengths, this.keys.size);
    this.isChanged = withRoom(this.isChanged, this.keys.size);
  }

  private liveSlots(): Uint32Array {
    const slots = new Uint32Array(this.size);
    for (let slot = 0, count = 0; count < slots.length; slot++) if (this.lengths[slot] > 0) slots[count++] = slot;
    return slots;
  }

  private *encode(slots: Uint32Array): Generator<Uint8Array> {
    for (let index = 0; index < slots.length; ) {
      const out = new ByteWriter(Math.min(BLOCK_BYTES + 4096, 64 * slots.length));
      index = this.fillBlock(out, slots, index);
      yield out.written();
    }
  }

  private fillBlock(out: ByteWriter, slots: Uint32Array, from: number): number {
    let index = from;
    while (index < slots.length && out.length < BLOCK_BYTES) this.encodeEntry(out, slots[index++]);
    return index;
  }

  private encodeEntry(out: ByteWriter, slot: Slot): void {
    const { arena, bounds } = this.keys;
    const due = this.dueTimes.get(slot);
    const hold = this.holdTimes.get(slot);
    out.byte((due < NEVER ? HAS_DUE : 0) | (hold < NEVER ? HAS_HOLD : 0));
    out.varint(bounds[slot + 1] - bounds[slot]);
    out.copy(arena.view, bounds[slot], bounds[slot + 1]);
    out.varint(this.lengths[slot]);
    out.copy(this.records.view, this.starts[slot], this.starts[slot] + this.lengths[slot]);
    if (due < NEVER) out.float64(due);
    if (hold < NEVER) out.float64(hold);
  }

  private schedule(heap: TimeHeap): Schedule {
    return {
      get earliest() {
        return heap.earliest;
      },
      get: (slot) => heap.get(slot),
      set: (slot, time) => {
        if (heap.get(slot) === time) return;
        heap.set(slot, time);
        this.noteChange(slot);
      },
    };
  }

  /** Frees the slots of removed keys and the places of outgrown records. */
  private compact(): void {
    const { starts, lengths, records } = this;
    const live = this.liveSlots();
    const renumbered = new Uint32Array(this.keys.size);
    this.records = new ByteWriter(Math.min(records.length, 2 * this.liveBytes));
    for (let slot = 0; slot < live.length; slot++) {
      const start = starts[live[slot]];
      renumbered[live[slot]] = slot + 1;
      lengths[slot] = lengths[live[slot]];
      starts[slot] = this.records.length;
      this.records.copy(records.view, start, start + lengths[slot]);
    }
    lengths.fill(0, live.length);
    this.keys.retain(live, renumbered);
    for (const heap of [this.dueTimes, this.holdTimes]) heap.renumber(renumbered);
  }
}
