import type { ByteWriter } from '../../base/bytes.js';
import { BACKSLASH, QUOTE } from '../constants.js';
import { isSpace } from './bounds.js';

/** Copies valid JSON without its spacing, digit for digit. NaN and the infinities become strings, as JSON has none. */
export function minifyJson(data: Buffer, start: number, end: number, out: ByteWriter): void {
  // A quoted NaN is two bytes longer.
  out.reserve(2 * (end - start));
  const target = out.data;
  let length = out.length;
  for (let at = start; at < end; at++) {
    const byte = data[at];
    if (byte === QUOTE) {
      target[length++] = byte;
      for (at++; data[at] !== QUOTE; at++) {
        if (data[at] === BACKSLASH) target[length++] = data[at++];
        target[length++] = data[at];
      }
      target[length++] = byte;
    } else if (byte === 0x4e || byte === 0x49 || (byte === 0x2d && data[at + 1] === 0x49)) {
      const word = byte === 0x4e ? 'NaN' : byte === 0x49 ? 'Infinity' : '-Infinity';
      length += target.write(`"${word}"`, length);
      at += word.length - 1;
    } else if (!isSpace(byte)) target[length++] = byte;
  }
  out.length = length;
}
