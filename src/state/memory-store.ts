import { ByteReader, ByteWriter, copyWithLength, viewOf } from '../base/bytes.js';
import type { Json } from '../base/json.js';
import { NEVER } from '../base/time.js';
import { compareEntries, startOf } from '../columns/batch.js';
import { prefetched } from '../columns/hash-index.js';
import { type Keys, KeyTable } from '../columns/key-table.js';
import type { Allocate } from '../columns/scratch.js';
import type { Cells, Schedule, Slot } from '../contracts/operator.js';
import { encodeBlocks, readBlock, type StateColumns } from './column-blocks.js';
import { type Changes, EXPIRY, HAS_DUE, HAS_HOLD, INCLUSIVE, MAX_ENTRY_OVERHEAD } from './entries.js';
import { MAX_WIDTH, RecordTable } from './record-table.js';
import type { VersionedStore } from './store.js';
import { TimeIndex } from './time-index.js';

const MIN_COMPACTION_BYTES = 1 << 16;
// The bytes that a key takes beside its own and its cell: in the key table, the arrays by slot and one column of times.
const SLOT_BYTES = 56;
const GROWTH_STEP = 1 << 20;

/** A state store in columns by slot: keys, records and times. The garbage collector never walks them. */
export class MemoryStore implements VersionedStore, StateColumns {
  operatorMetadata: Json | undefined;
  readonly keys = new KeyTable();
  readonly records = new RecordTable(this.keys);
  readonly dueTimes = new TimeIndex();
  readonly holdTimes = new TimeIndex();
  readonly due: Schedule = new NotedSchedule(this.dueTimes, this.records);
  readonly holds: Schedule = new NotedSchedule(this.holdTimes, this.records);
  /** The batch's expiry entries. One of them stands for all the keys that an expiry removed. */
  private readonly expiries = new ByteWriter();
  private readonly blockBuffers = [new ByteWriter(), new ByteWriter()];
  /** The keys from this slot on were not in the store when the batch began. */
  private firstNew: Slot = 0;
  private keyReader = new ByteReader(this.keys.arena.data);
  private nextReport = GROWTH_STEP;

  constructor(
    /** Called as `usedBytes` rises. It may throw to enforce a limit. */
    private readonly onGrowth: () => void = () => undefined,
    /** False if more keys are on disk. A key that is new here may then be stored, and its removal has to be written. */
    private readonly hasAllKeys = true,
  ) {}

  get size(): number {
    return this.records.size;
  }

  /** The bytes of the keys that have a record, and of their records. */
  get liveBytes(): number {
    return this.records.liveBytes;
  }

  get usedBytes(): number {
    return this.keys.arena.length + this.records.usedBytes + SLOT_BYTES * this.keys.size;
  }

  async load(keys: Keys, allocate?: Allocate): Promise<Uint32Array> {
    return this.slotsOf(keys, allocate);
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
    return this.records.liveSlots().sort((a, b) => compareEntries(data, ends, a, b));
  }

  key(slot: Slot): ByteReader {
    const { arena, bounds } = this.keys;
    if (this.keyReader.data !== arena.data) this.keyReader = new ByteReader(arena.data);
    this.keyReader.at = bounds[slot];
    this.keyReader.end = bounds[slot + 1];
    return this.keyReader;
  }

  read(slot: Slot): ByteReader | undefined {
    return this.records.read(slot);
  }

  write(slot: Slot, record: ByteWriter): void {
    const { records } = this;
    records.put(slot, record.view, 0, record.length);
    records.noteChange(slot);
    if (records.usedBytes >= this.nextReport) this.reportGrowth();
  }

  remove(slot: Slot): void {
    if (this.records.lengths[slot] === 0) return;
    this.erase(slot);
    this.records.noteChange(slot);
  }

  cells(width: number): Cells | undefined {
    if (width > MAX_WIDTH) return undefined;
    this.records.widen(width);
    if (this.records.usedBytes >= this.nextReport) this.reportGrowth();
    return this.records;
  }

  /** Expiries come first, so that they cannot remove a key that the batch has written since. */
  *delta(): Iterable<Uint8Array> {
    yield Buffer.from(this.expiries.written());
    yield* encodeBlocks(
      this,
      this.records.changedSlots(this.hasAllKeys ? this.firstNew : this.keys.size),
      this.blockBuffers,
    );
  }

  snapshot(): Iterable<Uint8Array> {
    return encodeBlocks(this, this.records.liveSlots(), this.blockBuffers);
  }

  apply(block: Uint8Array): void {
    this.applyChanges(readBlock(block));
  }

  /** Applies stored changes, without adding them to the next delta. */
  applyChanges({ expiries, keys, records, due, holds }: Changes): void {
    for (const { time, inclusive } of expiries) this.removeDue(time, inclusive);
    const slots = this.slotsOf(keys);
    const view = viewOf(records.data);
    for (let i = 0; i < slots.length; i++) {
      this.records.put(slots[i], view, startOf(records, i), records.ends[i]);
      this.dueTimes.set(slots[i], due ? due[i] : NEVER);
      this.holdTimes.set(slots[i], holds ? holds[i] : NEVER);
    }
    this.reportGrowth();
  }

  /** The slots of removed keys are freed all at once, when they are a third. That drops a generation in a few copies. */
  endBatch(): void {
    const { keys, records } = this;
    records.endBatch();
    this.expiries.length = 0;
    const hasManyRemoved = 3 * (keys.size - records.size) > keys.size || keys.arena.length > 2 * this.liveBytes;
    if (hasManyRemoved && this.usedBytes > MIN_COMPACTION_BYTES) {
      const live = records.liveSlots();
      for (const column of [records, keys, this.dueTimes, this.holdTimes]) column.retain(live);
    }
    this.firstNew = keys.size;
    this.nextReport = records.usedBytes + GROWTH_STEP;
  }

  clear(): void {
    this.records.clear();
    this.keys.clear();
    for (const times of [this.dueTimes, this.holdTimes]) times.retain(new Uint32Array(0));
    this.firstNew = 0;
    this.nextReport = GROWTH_STEP;
  }

  /** Applies the entry that `input` is at, without adding it to the next delta. */
  applyEntry(input: ByteReader): void {
    const flags = input.byte();
    const slot = this.keys.intern(input.view, input.skip(input.varint()), input.at);
    this.records.grow();
    this.records.put(slot, input.view, input.skip(input.varint()), input.at);
    this.dueTimes.set(slot, flags & HAS_DUE ? input.float64() : NEVER);
    this.holdTimes.set(slot, flags & HAS_HOLD ? input.float64() : NEVER);
    if (this.records.usedBytes >= this.nextReport) this.reportGrowth();
  }

  /** The slot must have a record. */
  encodeEntry(out: ByteWriter, slot: Slot): void {
    const { arena, bounds } = this.keys;
    const due = this.dueTimes.get(slot);
    const hold = this.holdTimes.get(slot);
    const { view, at, end } = this.records.read(slot) as ByteReader;
    out.reserve(MAX_ENTRY_OVERHEAD + bounds[slot + 1] - bounds[slot] + end - at);
    out.byte((due < NEVER ? HAS_DUE : 0) | (hold < NEVER ? HAS_HOLD : 0));
    out.length = copyWithLength(arena.view, bounds[slot], bounds[slot + 1], out.view, out.length);
    out.length = copyWithLength(view, at, end, out.view, out.length);
    if (due < NEVER) out.float64(due);
    if (hold < NEVER) out.float64(hold);
  }

  prefetch(slots: Uint32Array): void {
    this.records.prefetch(slots);
  }

  /** Like `prefetch`, for all that `encodeEntry` reads. */
  prefetchEntries(slots: Uint32Array): void {
    const { arena, bounds } = this.keys;
    let sum = 0;
    for (let i = 0; i < slots.length; i++) sum += arena.data[bounds[slots[i]]] + arena.data[bounds[slots[i] + 1] - 1];
    for (let i = 0; i < slots.length; i++) sum += this.dueTimes.get(slots[i]);
    prefetched[0] = sum;
    this.records.prefetch(slots);
  }

  private slotsOf(keys: Keys, allocate?: Allocate): Uint32Array {
    const slots = this.keys.internAll(keys, allocate);
    this.records.grow();
    this.reportGrowth();
    return slots;
  }

  private reportGrowth(): void {
    this.nextReport = this.records.usedBytes + GROWTH_STEP;
    this.onGrowth();
  }

  private removeDue(time: number, inclusive: boolean): boolean {
    const slots = this.dueTimes.upTo(time, inclusive);
    for (let i = 0; i < slots.length; i++) this.erase(slots[i]);
    return slots.length > 0;
  }

  private erase(slot: Slot): void {
    this.records.resize(slot, 0);
    this.dueTimes.set(slot, NEVER);
    this.holdTimes.set(slot, NEVER);
  }
}

/** A column of times whose changes go into the next delta. */
class NotedSchedule implements Schedule {
  constructor(
    private readonly times: TimeIndex,
    private readonly records: RecordTable,
  ) {}

  get earliest(): number {
    return this.times.earliest;
  }

  get(slot: Slot): number {
    return this.times.get(slot);
  }

  set(slot: Slot, time: number): void {
    if (this.times.get(slot) === time) return;
    this.times.set(slot, time);
    this.records.noteChange(slot);
  }
}
