import { isUtf8 } from 'node:buffer';
import type { ByteWriter } from '../../base/bytes.js';
import { numberText, quoteNonFinite } from '../../base/json.js';
import { BACKSLASH, QUOTE, SPACE } from '../constants.js';
import { type Cursor, invalidAvro } from './cursor.js';

/** Writes the next `size` bytes, of the type bytes or fixed, as JSON. */
export type WriteBytes = (from: Cursor, size: number, out: ByteWriter) => void;

/** For short text, a loop beats the call into native code. */
export function writeAscii(text: string, out: ByteWriter): void {
  out.reserve(text.length);
  const { data, length } = out;
  for (let i = 0; i < text.length; i++) data[length + i] = text.charCodeAt(i);
  out.length += text.length;
}

export function writeString(from: Cursor, out: ByteWriter): void {
  const size = from.size();
  const start = from.skip(size);
  from.checkRoom(out, size);
  out.reserve(size + 2);
  const { data, at: end } = from;
  const target = out.data;
  let length = out.length;
  let seen = 0;
  let isPlain = true;
  target[length++] = QUOTE;
  for (let at = start; at < end; at++) {
    const byte = data[at];
    if (byte < SPACE || byte === QUOTE || byte === BACKSLASH) isPlain = false;
    seen |= byte;
    target[length++] = byte;
  }
  target[length++] = QUOTE;
  if (seen > 0x7f && !isUtf8(data.subarray(start, end))) throw invalidAvro('a string is not UTF-8');
  if (isPlain) out.length = length;
  else {
    const escaped = JSON.stringify(data.toString('utf8', start, end));
    from.checkRoom(out, escaped.length);
    out.text(escaped);
  }
}

export function writeBase64(from: Cursor, size: number, out: ByteWriter): void {
  const start = from.skip(size);
  from.checkRoom(out, (size * 4) / 3);
  out.text(`"${from.data.toString('base64', start, from.at)}"`);
}

export function doubleJson(value: number): string {
  if (!Number.isFinite(value)) return quoteNonFinite(value);
  // In plain digits, it would be taken for an exact integer.
  return Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : numberText(value);
}

/** The double with the fewest digits that rounds to this float: 0.1 for 0.10000000149011612. */
export function shortestFloat(float: number): number {
  if (float === 0 || !Number.isFinite(float)) return float;
  // At usual sizes the powers of ten are exact, and no text need be made.
  for (let scale = 1; scale <= 1e15 && Math.abs(float) < 1e7; scale *= 10) {
    const rounded = Math.round(float * scale) / scale;
    if (Math.fround(rounded) === float) return rounded;
  }
  for (let digits = 1; ; digits++) {
    const rounded = Number(float.toPrecision(digits));
    if (Math.fround(rounded) === float) return rounded;
  }
}
