import { type ByteWriter, viewOf } from '../../base/bytes.js';
import { MAX_NESTING, MAX_RECORD_BYTES } from '../../base/limits.js';

/** The message is the reason for rejecting the row. */
export class BadValueError extends Error {}

export const invalidAvro = (fault: string): BadValueError => new BadValueError(`it is not valid Avro: ${fault}`);

/** Reads one Avro value, and appends it as JSON. `depth` counts the objects and arrays around it. */
export type Transcoder = (from: Cursor, out: ByteWriter, depth: number) => void;

/** Reads Avro's primitives, and never past the end of the value. */
export class Cursor {
  data: Buffer = Buffer.alloc(0);
  view: DataView = viewOf(this.data);
  at = 0;
  end = 0;
  private maxOutLength = 0;

  open(data: Buffer, start: number, end: number, out: ByteWriter): void {
    if (data !== this.data) {
      this.data = data;
      this.view = viewOf(data);
    }
    this.at = start;
    this.end = end;
    this.maxOutLength = out.length + MAX_RECORD_BYTES;
  }

  /** Steps over `count` bytes, and returns where they start. */
  skip(count: number): number {
    if (count > this.end - this.at) throw invalidAvro('it is cut short');
    this.at += count;
    return this.at - count;
  }

  /** Returns a bigint only where a number would not be exact. */
  long(): number | bigint {
    const first = this.data[this.skip(1)];
    // The sign is the lowest bit. The other 63 are gathered in two parts, each of which a double holds.
    let low = (first & 0x7f) >> 1;
    let high = 0;
    let byte = first;
    for (let shift = 6; byte > 0x7f && shift < 27; shift += 7) {
      byte = this.data[this.skip(1)];
      low |= (byte & 0x7f) << shift;
    }
    for (let weight = 1; byte > 0x7f; weight *= 128) {
      byte = this.data[this.skip(1)];
      if (weight === 2 ** 35 && byte > 1) throw invalidAvro('a number has more than 64 bits');
      high += (byte & 0x7f) * weight;
    }
    if (high < 2 ** 26) {
      const size = high * 2 ** 27 + low;
      return first & 1 ? -size - 1 : size;
    }
    const size = (BigInt(high) << 27n) + BigInt(low);
    return first & 1 ? ~size : size;
  }

  int(): number {
    const value = this.long();
    if (typeof value !== 'number' || (value | 0) !== value) throw invalidAvro('an int has more than 32 bits');
    return value;
  }

  /** Reads the length of a string or of bytes. */
  size(): number {
    const size = Number(this.long());
    if (size < 0) throw invalidAvro('a length is negative');
    return size;
  }

  /** Reads the branch of a union, or the symbol of an enum. */
  choose<T>(choices: readonly T[]): T {
    const index = this.int();
    if (index < 0 || index >= choices.length) throw invalidAvro(`a union or an enum has no choice number ${index}`);
    return choices[index];
  }

  /** Reads the number of items in the next block of an array or a map. A negative count is followed by the block's size. */
  blockCount(): number {
    const count = Number(this.long());
    if (count < 0) this.size();
    return Math.abs(count);
  }

  /** Nulls and empty records take no input, so the end of the input alone would bound neither time nor memory. */
  checkRoom(out: ByteWriter, more: number): void {
    if (out.length + more > this.maxOutLength)
      throw new BadValueError(`it is larger than ${MAX_RECORD_BYTES >> 20} MB as JSON, which is the limit`);
  }

  checkDepth(depth: number): void {
    if (depth >= MAX_NESTING) throw new BadValueError(`it is nested more than ${MAX_NESTING} deep, which is the limit`);
  }
}
