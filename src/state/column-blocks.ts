// The blocks of deltas and snapshots. "State" in docs/stored-format.md gives their bytes.
import { ByteReader, type ByteWriter, bufferOf } from '../base/bytes.js';
import type { Bytes } from '../columns/batch.js';
import { type KeyTable, runEnd } from '../columns/key-table.js';
import { readColumn, writeColumn } from './constant-bytes.js';
import { BLOCK_BYTES, BLOCK_KEYS, type Changes, COLUMNS, HAS_DUE, HAS_HOLD, readEntries } from './entries.js';
import type { RecordTable } from './record-table.js';
import type { TimeIndex } from './time-index.js';

/** A store's state, by slot. */
export interface StateColumns {
  readonly keys: KeyTable;
  readonly records: RecordTable;
  readonly dueTimes: TimeIndex;
  readonly holdTimes: TimeIndex;
}

// Both serve one block at a time.
const keyLengths = new Uint32Array(BLOCK_KEYS);
const recordLengths = new Uint32Array(BLOCK_KEYS);

/** Encodes the state of these slots, in each of the two `buffers` in turn. */
export function* encodeBlocks(
  state: StateColumns,
  slots: Uint32Array,
  buffers: readonly ByteWriter[],
): Generator<Uint8Array> {
  for (let from = 0, turn = 0; from < slots.length; turn ^= 1) {
    const count = measure(state, slots.subarray(from, from + BLOCK_KEYS));
    buffers[turn].length = 0;
    writeBlock(buffers[turn], state, slots.subarray(from, from + count));
    from += count;
    yield buffers[turn].written();
  }
}

/** Notes the lengths of as many keys and records as fill a block, and returns their number. */
function measure({ keys: { bounds }, records }: StateColumns, slots: Uint32Array): number {
  let count = 0;
  for (let bytes = 0; count < slots.length && bytes < BLOCK_BYTES; count++) {
    const slot = slots[count];
    const keyLength = bounds[slot + 1] - bounds[slot];
    const recordLength = records.lengthOf(slot);
    keyLengths[count] = keyLength;
    recordLengths[count] = recordLength;
    bytes += keyLength + recordLength;
  }
  return count;
}

function writeBlock(out: ByteWriter, { keys, records, dueTimes, holdTimes }: StateColumns, slots: Uint32Array): void {
  const hasDue = dueTimes.hasAny(slots);
  const hasHold = holdTimes.hasAny(slots);
  out.byte(COLUMNS | (hasDue ? HAS_DUE : 0) | (hasHold ? HAS_HOLD : 0));
  out.varint(slots.length);
  const keyWidth = writeLengths(out, keyLengths.subarray(0, slots.length));
  const recordWidth = writeLengths(out, recordLengths.subarray(0, slots.length));
  const fillCells = recordWidth === records.width && records.areInCells(slots);
  writeColumn(out, keyWidth, () => writeKeys(out, keys, slots));
  writeColumn(out, recordWidth, () => (fillCells ? writeCells : writeRecords)(out, records, slots));
  if (hasDue) writeColumn(out, 8, () => writeTimes(out, dueTimes, slots));
  if (hasHold) writeColumn(out, 8, () => writeTimes(out, holdTimes, slots));
}

/** Returns the length that all share, or -1. */
function writeLengths(out: ByteWriter, lengths: Uint32Array): number {
  // The lengths are all equal if they equal themselves shifted by one, which native code tells fastest.
  const shared = bufferOf(lengths.subarray(1)).equals(bufferOf(lengths.subarray(0, -1))) ? lengths[0] : -1;
  out.varint(shared + 1);
  if (shared < 0) for (let i = 0; i < lengths.length; i++) out.varint(lengths[i]);
  return shared;
}

function writeKeys(out: ByteWriter, { arena, bounds }: KeyTable, slots: Uint32Array): void {
  for (let from = 0, to = 0; from < slots.length; from = to) {
    to = runEnd(slots, from);
    out.copy(arena.view, bounds[slots[from]], bounds[slots[to - 1] + 1]);
  }
}

function writeCells(out: ByteWriter, { view, width }: RecordTable, slots: Uint32Array): void {
  for (let from = 0, to = 0; from < slots.length; from = to) {
    to = runEnd(slots, from);
    out.copy(view, slots[from] * width, (slots[to - 1] + 1) * width);
  }
}

function writeRecords(out: ByteWriter, records: RecordTable, slots: Uint32Array): void {
  for (let i = 0; i < slots.length; i++) {
    const record = records.read(slots[i]);
    if (record) out.copy(record.view, record.at, record.end);
  }
}

function writeTimes(out: ByteWriter, times: TimeIndex, slots: Uint32Array): void {
  out.reserve(8 * slots.length);
  const { view, length } = out;
  for (let i = 0; i < slots.length; i++) view.setFloat64(length + 8 * i, times.get(slots[i]), true);
  out.length += 8 * slots.length;
}

/** Reads a block of columns or of entries. The result may share the block's bytes. */
export function readBlock(block: Uint8Array): Changes {
  if (!(block[0] & COLUMNS)) return readEntries(block);
  const input = new ByteReader(block);
  const flags = input.byte();
  const count = input.varint();
  const keyEnds = readEnds(input, count);
  const recordEnds = readEnds(input, count);
  const takeAll = (ends: Uint32Array): Bytes => ({ data: readColumn(input, count, ends[count - 1]), ends });
  const takeTimes = (): Float64Array => {
    const times = new Float64Array(count);
    bufferOf(times).set(readColumn(input, count, times.byteLength));
    return times;
  };
  return {
    expiries: [],
    keys: takeAll(keyEnds),
    records: takeAll(recordEnds),
    due: flags & HAS_DUE ? takeTimes() : undefined,
    holds: flags & HAS_HOLD ? takeTimes() : undefined,
  };
}

function readEnds(input: ByteReader, count: number): Uint32Array {
  const shared = input.varint() - 1;
  const ends = new Uint32Array(count);
  for (let i = 0, end = 0; i < count; i++) {
    end += shared < 0 ? input.varint() : shared;
    ends[i] = end;
  }
  return ends;
}
