// Keys, times and numbers of one block mostly differ in a few bytes. Writing only those makes a delta a third as large,
// and costs a small part of what a general compressor would.
import type { ByteReader, ByteWriter } from '../base/bytes.js';
import { kernel } from '../formats/decoding/kernel.js';

// A smaller column is written within the same sync, and is not worth loading the kernel for.
const MIN_BYTES = 1 << 15;
const MAX_WIDTH = 256;
const PLAIN = 0;
const PACKED = 1;

/** Writes the column that `writeValues` makes. `width` is the length that its values share, or -1. */
export function writeColumn(out: ByteWriter, width: number, writeValues: () => void): void {
  const start = out.length;
  out.byte(PLAIN);
  writeValues();
  const values = out.data.subarray(start + 1, out.length);
  if (width <= 0 || width > MAX_WIDTH || values.length < MIN_BYTES) return;
  const { wasm } = kernel();
  const count = values.length / width;
  const input = kernel().loadBytes(values);
  const varying = wasm.allocate(width);
  const packed = wasm.allocate(values.length);
  wasm.findVarying(input, count, width, varying);
  const size = wasm.packVarying(input, count, width, varying, packed);
  if (size + 2 * width >= values.length) return;
  out.length = start;
  out.byte(PACKED);
  out.bytes(kernel().bytes(varying, width).map(Math.sign));
  out.bytes(kernel().bytes(input, width));
  out.bytes(kernel().bytes(packed, size));
}

/** Reads `count` values, of `length` bytes in all. The result may share the input's bytes. */
export function readColumn(input: ByteReader, count: number, length: number): Buffer {
  const take = (bytes: number): Buffer => input.data.subarray(input.skip(bytes), input.at);
  if (input.byte() === PLAIN) return take(length);
  const width = length / count;
  const varying = [...take(width).entries()].flatMap(([byte, varies]) => (varies ? byte : []));
  const values = Buffer.allocUnsafeSlow(length).fill(take(width));
  const packed = take(count * varying.length);
  varying.forEach((byte, index) => {
    for (let from = index, to = byte; to < length; from += varying.length, to += width) values[to] = packed[from];
  });
  return values;
}
