// The records of an interval join. A key's record is the list of its chunks, and then its newest rows. When those grow
// large they move into chunks: records of their own, under the key and a number. So a batch rewrites little of a hot key.
//
//   record:  the number of chunks (varint), each chunk, each row
//   chunk:   its number (varint), its side (byte), the times of its oldest and its newest row (doubles)
//   row:     flags (byte), its time (double), the length of its cells (varint), the cells
import { ByteReader, ByteWriter, varintBytes, withRoom } from '../../base/bytes.js';
import type { Slot, StateStore } from '../../contracts/operator.js';
import { expandCells, type RowEncoder, type RowHeader } from './row-codec.js';
import type { Side } from './sides.js';

const SIDE = 1;
const MATCHED = 2;
const CELLS_LENGTH_AT = 9;

export interface Chunk {
  readonly number: number;
  readonly side: Side;
  readonly oldest: number;
  readonly newest: number;
}

export const NO_CHUNKS: readonly Chunk[] = [];

/** Reads the start of a record, and leaves the reader at its rows. */
export function readChunks(record: ByteReader): readonly Chunk[] {
  const length = record.varint();
  if (length === 0) return NO_CHUNKS;
  const chunks: Chunk[] = [];
  while (chunks.length < length)
    chunks.push({
      number: record.varint(),
      side: record.byte() as Side,
      oldest: record.float64(),
      newest: record.float64(),
    });
  return chunks;
}

export function writeChunks(out: ByteWriter, chunks: readonly Chunk[]): void {
  out.varint(chunks.length);
  for (let i = 0; i < chunks.length; i++) {
    const { number, side, oldest, newest } = chunks[i];
    out.varint(number);
    out.byte(side);
    out.float64(oldest);
    out.float64(newest);
  }
}

/** The rows of one key while a batch works on it, by index. One of these serves all keys in turn, so a key allocates nothing. */
export class KeyRows implements RowHeader {
  count = 0;
  times = new Float64Array(16);
  /** The row of the batch's input that each row is, or -1 for one that was stored. */
  inputRows = new Int32Array(16);
  /** Row i spans `starts[i]` to `starts[i + 1]` of `bytes`. */
  private starts = new Uint32Array(17);
  /** The time of the row whose cells were asked for last. */
  time = 0;
  /** The rows after an empty list of chunks, which is the record of a key that has none. */
  readonly bytes = new ByteWriter();
  private reader = new ByteReader(this.bytes.data);
  private slot: Slot = 0;

  constructor(private readonly store: Pick<StateStore, 'key'>) {}

  begin(slot: Slot): void {
    this.slot = slot;
    this.count = this.bytes.data[0] = 0;
    this.starts[0] = this.bytes.length = 1;
  }

  key(): ByteReader {
    return this.store.key(this.slot);
  }

  /** Adds the rows of a record whose chunks have been read. */
  addStored(record: ByteReader): void {
    const shift = this.bytes.length - record.at;
    this.bytes.copy(record.view, record.at, record.end);
    while (record.at < record.end) {
      const time = record.view.getFloat64(record.skip(CELLS_LENGTH_AT) + 1, true);
      record.skip(record.varint());
      this.endRow(time, -1, record.at + shift);
    }
  }

  /** A row that will not be stored needs no `encoder`. */
  addInput(side: Side, time: number, encoder: RowEncoder | undefined, inputRow: number): void {
    const { bytes } = this;
    const start = bytes.length;
    bytes.reserve(CELLS_LENGTH_AT + 1);
    bytes.data[start] = side;
    bytes.view.setFloat64(start + 1, time, true);
    const cellsStart = start + CELLS_LENGTH_AT + 1;
    bytes.length = cellsStart;
    encoder?.write(bytes, inputRow);
    if (bytes.length - cellsStart < 0x80) bytes.data[cellsStart - 1] = bytes.length - cellsStart;
    else insertLongLength(bytes, cellsStart);
    this.endRow(time, inputRow, bytes.length);
  }

  sideOf(row: number): Side {
    return (this.bytes.data[this.starts[row]] & SIDE) as Side;
  }

  isMatched(row: number): boolean {
    return (this.bytes.data[this.starts[row]] & MATCHED) !== 0;
  }

  setMatched(row: number): void {
    this.bytes.data[this.starts[row]] |= MATCHED;
  }

  sizeOf(row: number): number {
    return this.starts[row + 1] - this.starts[row];
  }

  /** The cells as they are stored, with this as their header. The reader is valid until the next call. */
  storedCellsOf(row: number): ByteReader {
    if (this.reader.data !== this.bytes.data) this.reader = new ByteReader(this.bytes.data);
    const { reader } = this;
    this.time = this.times[row];
    reader.at = this.starts[row] + CELLS_LENGTH_AT;
    reader.varint();
    reader.end = this.starts[row + 1];
    return reader;
  }

  /** The cells for display. */
  cellsOf(row: number): ByteReader {
    return expandCells(this.storedCellsOf(row), this);
  }

  copyTo(out: ByteWriter, row: number): void {
    out.copy(this.bytes.view, this.starts[row], this.starts[row + 1]);
  }

  private endRow(time: number, inputRow: number, end: number): void {
    if (this.count === this.times.length) {
      this.times = withRoom(this.times, this.count + 1);
      this.inputRows = withRoom(this.inputRows, this.count + 1);
      this.starts = withRoom(this.starts, this.times.length + 1);
    }
    this.times[this.count] = time;
    this.inputRows[this.count] = inputRow;
    this.starts[++this.count] = end;
  }
}

/** Writes the length of the last cells where one byte was left for it. */
function insertLongLength(bytes: ByteWriter, cellsStart: number): void {
  const length = bytes.length - cellsStart;
  // `varint` reserves room too, and would drop the cells if that made the buffer grow.
  bytes.reserve(5);
  bytes.data.copyWithin(cellsStart - 1 + varintBytes(length), cellsStart, bytes.length);
  bytes.length = cellsStart - 1;
  bytes.varint(length);
  bytes.length += length;
}

// A function that makes a closure allocates at each call, so the rare paths of this folder are functions of their own.
function sortRows(rows: Uint32Array, times: Float64Array): void {
  rows.sort((a, b) => times[a] - times[b] || a - b);
}

/** Some rows of a `KeyRows`, which can be put in order of time. */
export class RowList {
  length = 0;
  items = new Uint32Array(16);

  push(row: number): void {
    if (this.length === this.items.length) this.items = withRoom(this.items, this.length + 1);
    this.items[this.length++] = row;
  }

  /** The sort is stable. */
  sortBy(times: Float64Array): void {
    const { items, length } = this;
    let i = 1;
    while (i < length && times[items[i - 1]] <= times[items[i]]) i++;
    if (i < length) sortRows(items.subarray(0, length), times);
  }

  /** In a sorted list, the first position whose row's time plus `offset` is at least `time`. */
  lowerBound(times: Float64Array, offset: number, time: number): number {
    let low = 0;
    for (let high = this.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if (times[this.items[middle]] + offset < time) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
