import { MillraceError } from './errors.js';
import { MAX_BUFFER_BYTES } from './limits.js';

export function viewOf(bytes: Uint8Array): DataView {
  return new DataView(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function bufferOf(bytes: ArrayBufferView): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

/** Returns the end offset. It uses `fill`, since `copy` and `set` go a byte at a time in shared memory. */
export function copyInto(target: Buffer, at: number, bytes: Uint8Array): number {
  if (bytes.length > 0) target.fill(bytes, at, at + bytes.length);
  return at + bytes.length;
}

export function startsWith(bytes: Uint8Array, prefix: readonly number[]): boolean {
  return prefix.every((byte, i) => bytes[i] === byte);
}

export function countByte(bytes: Uint8Array, byte: number, start: number, end: number): number {
  let count = 0;
  for (let i = start; i < end; i++) if (bytes[i] === byte) count++;
  return count;
}

/** The array itself if it holds `length` items, or else a larger copy. */
export function withRoom<T extends Uint8Array | Uint32Array | Int32Array | Float64Array | BigInt64Array>(
  array: T,
  length: number,
): T {
  if (length <= array.length) return array;
  const grown = new (array.constructor as new (length: number) => T)(Math.max(length, array.length * 2));
  bufferOf(grown).set(bufferOf(array));
  return grown;
}

/** Compares four bytes at a time: for short runs, that beats any call into native code. */
export function sameBytes(a: DataView, aStart: number, b: DataView, bStart: number, length: number): boolean {
  if (length < 4) {
    for (let i = 0; i < length; i++) if (a.getUint8(aStart + i) !== b.getUint8(bStart + i)) return false;
    return true;
  }
  const last = length - 4;
  for (let i = 0; i < last; i += 4) if (a.getInt32(aStart + i, true) !== b.getInt32(bStart + i, true)) return false;
  return a.getInt32(aStart + last, true) === b.getInt32(bStart + last, true);
}

/** Returns the end offset. Short runs are copied in a loop, since a subarray for `set` costs more. */
export function copyBytes(from: DataView, start: number, end: number, to: DataView, at: number): number {
  const count = end - start;
  if (count < 4 || count > 128) copyTinyOrLong(from, start, count, to, at);
  else {
    for (let i = 0; i < count - 4; i += 4) to.setInt32(at + i, from.getInt32(start + i, true), true);
    to.setInt32(at + count - 4, from.getInt32(end - 4, true), true);
  }
  return at + count;
}

function copyTinyOrLong(from: DataView, start: number, count: number, to: DataView, at: number): void {
  if (count < 4) for (let i = 0; i < count; i++) to.setUint8(at + i, from.getUint8(start + i));
  else
    new Uint8Array(to.buffer, to.byteOffset + at, count).set(
      new Uint8Array(from.buffer, from.byteOffset + start, count),
    );
}

/** Moves bytes to a lower offset of the same buffer, and returns the end offset. */
export function moveDown({ data, view }: ByteWriter, start: number, end: number, at: number): number {
  // A short copy reads its last four bytes twice, so those must not have been overwritten.
  if (end - start <= 128 && start - at >= 4) return copyBytes(view, start, end, view, at);
  if (at < start) data.copyWithin(at, start, end);
  return at + end - start;
}

export function varintBytes(value: number): number {
  return value < 0x80 ? 1 : Math.ceil((32 - Math.clz32(value)) / 7);
}

/** Like `copyBytes`, but first writes the length as a varint. */
export function copyWithLength(from: DataView, start: number, end: number, to: DataView, offset: number): number {
  let at = offset;
  let rest = end - start;
  for (; rest > 0x7f; rest >>>= 7) to.setUint8(at++, (rest & 0x7f) | 0x80);
  to.setUint8(at, rest);
  return copyBytes(from, start, end, to, at + 1);
}

/** A growable buffer. Numbers are little-endian. */
export class ByteWriter {
  data: Buffer;
  view: DataView;
  length = 0;

  constructor(capacity: number | Buffer = 256) {
    // Never from Node's shared pool, so that the buffer can be handed to another thread.
    this.data = typeof capacity === 'number' ? Buffer.allocUnsafeSlow(capacity) : capacity;
    this.view = viewOf(this.data);
  }

  reserve(count: number): void {
    if (this.length + count > this.data.length) this.grow(this.length + count);
  }

  private grow(needed: number): void {
    if (needed > MAX_BUFFER_BYTES) {
      throw new MillraceError(
        'LIMIT_EXCEEDED',
        "One column of a batch, or one operator's state, needs more than 2 GB. Lower batchRows (--batch-rows), or use stateStore: 'disk' (--state-store disk).",
      );
    }
    const grown = Buffer.allocUnsafeSlow(Math.min(MAX_BUFFER_BYTES, Math.max(needed, this.data.length * 2)));
    this.data.copy(grown, 0, 0, this.length);
    this.data = grown;
    this.view = viewOf(grown);
  }

  byte(value: number): void {
    this.reserve(1);
    this.data[this.length++] = value;
  }

  uint32(value: number): void {
    this.reserve(4);
    this.view.setUint32(this.length, value, true);
    this.length += 4;
  }

  float64(value: number): void {
    this.reserve(8);
    this.view.setFloat64(this.length, value, true);
    this.length += 8;
  }

  varint(value: number): void {
    this.reserve(5);
    let rest = value;
    for (; rest > 0x7f; rest >>>= 7) this.data[this.length++] = (rest & 0x7f) | 0x80;
    this.data[this.length++] = rest;
  }

  /** The signed varint of Kafka and Thrift. It uses arithmetic and not shifts, since times and offsets pass 32 bits. */
  zigzag(value: number): void {
    let rest = value < 0 ? -2 * value - 1 : 2 * value;
    for (; rest > 0x7f; rest = Math.floor(rest / 128)) this.byte((rest % 128) | 0x80);
    this.byte(rest);
  }

  bytes(bytes: Uint8Array): void {
    this.reserve(bytes.length);
    this.data.set(bytes, this.length);
    this.length += bytes.length;
  }

  copy(from: DataView, start: number, end: number): void {
    this.reserve(end - start);
    this.length = copyBytes(from, start, end, this.view, this.length);
  }

  /** Short ASCII is copied here, which is faster than the call into native code. */
  text(text: string): void {
    this.reserve(text.length < 1024 ? text.length * 3 : Buffer.byteLength(text));
    const { data, length } = this;
    let i = 0;
    if (text.length <= 40)
      for (; i < text.length && text.charCodeAt(i) < 0x80; i++) data[length + i] = text.charCodeAt(i);
    this.length += i === text.length ? i : data.write(text, length);
  }

  /** What was written, as a view that later writes may change. */
  written(): Buffer {
    return this.data.subarray(0, this.length);
  }
}

export class ByteReader {
  readonly data: Buffer;
  readonly view: DataView;
  at = 0;
  /** The end of the bytes to read. Nothing enforces it. */
  end: number;

  constructor(bytes: Uint8Array) {
    this.end = bytes.length;
    this.data = Buffer.isBuffer(bytes) ? bytes : bufferOf(bytes);
    this.view = viewOf(bytes);
  }

  byte(): number {
    return this.view.getUint8(this.at++);
  }

  float64(): number {
    return this.view.getFloat64(this.skip(8), true);
  }

  varint(): number {
    let value = 0;
    for (let shift = 0; ; shift += 7) {
      const byte = this.byte();
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value >>> 0;
    }
  }

  /** Steps over `count` bytes, and returns where they start. */
  skip(count: number): number {
    this.at += count;
    return this.at - count;
  }
}
