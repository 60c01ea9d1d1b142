import { ByteReader, ByteWriter, copyBytes, copyWithLength, withRoom } from '../base/bytes.js';
import type { Json } from '../base/json.js';
import { NEVER } from '../base/time.js';
import { type Bytes, compareEntries } from '../columns/batch.js';
import { KeyTable } from '../columns/key-table.js';
import type { Schedule, Slot } from '../contracts/operator.js';
import { BLOCK_BYTES, EXPIRY, HAS_DUE, HAS_HOLD, INCLUSIVE, MAX_ENTRY_OVERHEAD } from './entries.js';
import type { VersionedStore } from './store.js';
import { TimeHeap } from './time-heap.js';

const MIN_COMPACTION_BYTES = 1 << 16;
// The bytes that a key takes in the key table, the arrays by slot and one heap.
const SLOT_BYTES = 56;
const GROWTH_STEP = 1 << 20;

/** A state store whose keys and records are in two arenas, which the garbage collector never walks. */
export class MemoryStore implements VersionedStore {
  size = 0;
  /** The bytes of the keys that have a record, and of their records. */
  liveBytes = 0;
  operatorMetadata: Json | undefined;
  private readonly dueTimes = new TimeHeap();
  private readonly holdTimes = new TimeHeap();
  readonly due = this.schedule(this.dueTimes);
  readonly holds = this.schedule(this.holdTimes);
  readonly keys = new KeyTable();
  private records = new ByteWriter();
  private starts = new Uint32Array(32);
  /** Each slot's record length, or 0 for a key without a record. */
  private lengths = new Uint32Array(32);
  /** The bytes reserved for each slot, up to 255. They outlast a record, so that the next one can reuse them. */
  private capacities = new Uint8Array(32);
  private isChanged = new Uint8Array(32);
  private changed = new Uint32Array(32);
  private changedCount = 0;
  /** The batch's expiry entries. One of them stands for all the keys that an expiry removed. */
  private readonly expiries = new ByteWriter();
  private reader = new ByteReader(this.records.data);
  private keyReader = new ByteReader(this.keys.arena.data);
  /** `prefetch` stores its sum here, or the compiler would drop its reads. */
  private readonly prefetched = new Float64Array(1);
  private nextReport = GROWTH_STEP;

  constructor(
    /** Called as `usedBytes` rises. It may throw to enforce a limit. */
    private readonly onGrowth: () => void = () => undefined,
    /** If false, a new key always gets the highest slot, which is how the disk store tells new keys. */
    private readonly reusesSlots = true,
  ) {}

  get usedBytes(): number {
    return this.keys.arena.length + this.records.length + SLOT_BYTES * this.keys.size;
  }

  async load(keys: Bytes): Promise<Uint32Array> {
    const slots = this.keys.internAll(keys);
    this.growArrays();
    this.onGrowth();
    return slots;
  }

  async loadAll(): Promise<Uint32Array> {
    return this.slots();
  }

  async loadDue(time: number, inclusive: boolean): Promise<Uint32Array> {
    const due = this.dueTimes;
    const { data, ends } = this.keys.toBytes();
    // Slots depend on when the store was last opened or compacted, so they must not decide the order.
    return due.upTo(time, inclusive).sort((a, b) => due.get(a) - due.get(b) || compareEntries(data, ends, a, b));
  }

  async expire(time: number, inclusive: boolean): Promise<void> {
    if (this.removeDue(time, inclusive)) this.noteExpiry(time, inclusive);
  }

  noteExpiry(time: number, inclusive: boolean): void {
    this.expiries.byte(EXPIRY | (inclusive ? INCLUSIVE : 0));
    this.expiries.float64(time);
  }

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
    this.erase(slot);
    this.noteChange(slot);
  }

  /** Expiries come first, so that they cannot remove a key that the batch has written since. */
  *delta(): Iterable<Uint8Array> {
    yield Buffer.from(this.expiries.written());
    const changed = this.changed.subarray(0, this.changedCount);
    // If many slots have changed, they are listed again in order, which reads memory in sequence.
    if (8 * changed.length > this.keys.size)
      for (let slot = 0, count = 0; count < changed.length; count += this.isChanged[slot++]) changed[count] = slot;
    yield* this.encode(changed);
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
    this.onGrowth();
  }

  endBatch(): void {
    for (let i = 0; i < this.changedCount; i++) this.isChanged[this.changed[i]] = 0;
    this.changedCount = 0;
    this.expiries.length = 0;
    // A key's slot costs about as much as a short record.
    const used = this.keys.arena.length + this.records.length + 32 * this.keys.size;
    if (used > MIN_COMPACTION_BYTES && used > 2 * (this.liveBytes + 32 * this.size)) this.compact();
    else if (this.reusesSlots && 8 * (this.keys.size - this.size - this.keys.freeIds) > this.keys.size)
      this.keys.forget(this.slotsWhere(false));
  }

  clear(): void {
    for (const array of [this.lengths, this.capacities]) array.fill(0, 0, this.keys.size);
    this.keys.clear();
    this.dueTimes.clear();
    this.holdTimes.clear();
    [this.size, this.liveBytes, this.records.length, this.nextReport] = [0, 0, 0, GROWTH_STEP];
  }

  /** Applies the entry that follows its `flags`, without adding it to the next delta. */
  applyEntry(input: ByteReader, flags: number): void {
    const slot = this.keys.intern(input.view, input.skip(input.varint()), input.at);
    if (slot >= this.lengths.length) this.growArrays();
    this.put(slot, input.view, input.skip(input.varint()), input.at);
    this.dueTimes.set(slot, flags & HAS_DUE ? input.float64() : NEVER);
    this.holdTimes.set(slot, flags & HAS_HOLD ? input.float64() : NEVER);
  }

  private removeDue(time: number, inclusive: boolean): boolean {
    const slots = this.dueTimes.takeUpTo(time, inclusive);
    for (let i = 0; i < slots.length; i++) this.erase(slots[i]);
    return slots.length > 0;
  }

  private erase(slot: Slot): void {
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
    if (length <= before || length <= this.capacities[slot])
      return void copyBytes(from, start, end, records.view, this.starts[slot]);
    this.starts[slot] = records.length;
    this.capacities[slot] = Math.min(length, 0xff);
    records.copy(from, start, end);
    if (records.length < this.nextReport) return;
    this.nextReport = records.length + GROWTH_STEP;
    this.onGrowth();
  }

  private noteChange(slot: Slot): void {
    if (this.isChanged[slot] === 1) return;
    this.isChanged[slot] = 1;
    if (this.changedCount === this.changed.length) this.changed = withRoom(this.changed, this.changedCount + 1);
    this.changed[this.changedCount++] = slot;
  }

  private growArrays(): void {
    this.starts = withRoom(this.starts, this.keys.size);
    this.lengths = withRoom(this.lengths, this.keys.size);
    this.capacities = withRoom(this.capacities, this.keys.size);
    this.isChanged = withRoom(this.isChanged, this.keys.size);
  }

  liveSlots(): Uint32Array {
    return this.slotsWhere(true);
  }

  private slotsWhere(isLive: boolean): Uint32Array {
    const slots = new Uint32Array(isLive ? this.size : this.keys.size - this.size);
    for (let slot = 0, count = 0; count < slots.length; slot++)
      if (this.lengths[slot] > 0 === isLive) slots[count++] = slot;
    return slots;
  }

  private *encode(slots: Uint32Array): Generator<Uint8Array> {
    const buffers: ByteWriter[] = [];
    for (let index = 0, turn = 0; index < slots.length; turn ^= 1) {
      buffers[turn] ??= new ByteWriter(Math.min(BLOCK_BYTES + 4096, 64 * slots.length));
      buffers[turn].length = 0;
      index = this.fillBlock(buffers[turn], slots, index);
      yield buffers[turn].written();
    }
  }

  private fillBlock(out: ByteWriter, slots: Uint32Array, from: number): number {
    let index = from;
    while (index < slots.length && out.length < BLOCK_BYTES) this.encodeEntry(out, slots[index++]);
    return index;
  }

  /** Reads a little of each slot's data, so that the cache misses overlap. */
  prefetch(slots: Uint32Array): void {
    const { starts, lengths, keys, records } = this;
    let sum = 0;
    for (let i = 0; i < slots.length; i++)
      sum +=
        lengths[slots[i]] + keys.arena.data[keys.bounds[slots[i]]] + keys.arena.data[keys.bounds[slots[i] + 1] - 1];
    for (let i = 0; i < slots.length; i++) sum += records.data[starts[slots[i]]];
    if (this.dueTimes.earliest < NEVER) for (let i = 0; i < slots.length; i++) sum += this.dueTimes.get(slots[i]);
    this.prefetched[0] = sum;
  }

  encodeEntry(out: ByteWriter, slot: Slot): void {
    const { arena, bounds } = this.keys;
    const due = this.dueTimes.get(slot);
    const hold = this.holdTimes.get(slot);
    const start = this.starts[slot];
    out.reserve(MAX_ENTRY_OVERHEAD + bounds[slot + 1] - bounds[slot] + this.lengths[slot]);
    const { view } = out;
    view.setUint8(out.length, (due < NEVER ? HAS_DUE : 0) | (hold < NEVER ? HAS_HOLD : 0));
    let at = copyWithLength(arena.view, bounds[slot], bounds[slot + 1], view, out.length + 1);
    at = copyWithLength(this.records.view, start, start + this.lengths[slot], view, at);
    if (due < NEVER) {
      view.setFloat64(at, due, true);
      at += 8;
    }
    if (hold < NEVER) {
      view.setFloat64(at, hold, true);
      at += 8;
    }
    out.length = at;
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

  /** Frees the slots of removed keys and the space of outgrown records. */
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
    this.capacities.fill(0);
    this.nextReport = this.records.length + GROWTH_STEP;
    this.keys.retain(live);
    for (const heap of [this.dueTimes, this.holdTimes]) heap.renumber(renumbered);
  }
}
