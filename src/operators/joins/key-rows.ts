// The records of an interval join. A key's record is the list of its chunks, and then its newest rows. When those grow
// large they move into chunks: records of their own, under the key and a number. So a batch rewrites little of a hot key.
//
//   record:  the number of chunks (varint), each chunk, each row
//   chunk:   its number (varint), its side (byte), the times of its oldest and its newest row (doubles)
//   row:     flags (byte), its time (double), the length of its cells (32 bits), the cells
import { ByteReader, ByteWriter, withRoom } from '../../base/bytes.js';
import type { RowEncoder } from './row-codec.js';
import type { Side } from './sides.js';

const SIDE = 1;
const MATCHED = 2;
const ROW_HEADER_BYTES = 13;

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
export class KeyRows {
  count = 0;
  times = new Float64Array(16);
  /** The row of the batch's input that each row is, or -1 for one that was stored. */
  inputRows = new Int32Array(16);
  /** Row i spans `starts[i]` to `starts[i + 1]` of `bytes`. */
  private starts = new Uint32Array(17);
  private readonly bytes = new ByteWriter();
  private reader = new ByteReader(this.bytes.data);

  clear(): void {
    this.count = this.bytes.length = 0;
  }

  /** Adds the rows of a record whose chunks have been read. */
  addStored(record: ByteReader): void {
    const { bytes } = this;
    let at = bytes.length;
    bytes.copy(record.view, record.at, record.end);
    while (at < bytes.length) {
      const time = bytes.view.getFloat64(at + 1, true);
      at += ROW_HEADER_BYTES + bytes.view.getUint32(at + 9, true);
      this.endRow(time, -1, at);
    }
  }

  addInput(side: Side, time: number, encoder: RowEncoder, inputRow: number): void {
    const { bytes } = this;
    const start = bytes.length;
    bytes.reserve(ROW_HEADER_BYTES);
    bytes.length += ROW_HEADER_BYTES;
    encoder.write(bytes, inputRow);
    bytes.data[start] = side;
    bytes.view.setFloat64(start + 1, time, true);
    bytes.view.setUint32(start + 9, bytes.length - start - ROW_HEADER_BYTES, true);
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

  /** The reader is valid until the next call. */
  cellsOf(row: number): ByteReader {
    if (this.reader.data !== this.bytes.data) this.reader = new ByteReader(this.bytes.data);
    this.reader.at = this.starts[row] + ROW_HEADER_BYTES;
    this.reader.end = this.starts[row + 1];
    return this.reader;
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
