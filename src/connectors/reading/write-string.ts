import { isUtf8 } from 'node:buffer';
import type { ByteWriter } from '../../base/bytes.js';
import { BACKSLASH, QUOTE, SPACE } from '../../formats/constants.js';

const BINARY = new TextDecoder('windows-1252');

/** Binary data gets one character a byte, so that different keys stay different and the line stays valid UTF-8. */
function textOf(bytes: Buffer): string {
  return isUtf8(bytes) ? bytes.toString() : BINARY.decode(bytes, { stream: true });
}

/** Writes bytes as a JSON string. Plain ASCII is copied, with no JavaScript string in between. */
export function writeString(out: ByteWriter, data: Buffer, view: DataView, start: number, end: number): void {
  for (let at = start; at < end; at++) {
    const byte = data[at];
    if (byte < SPACE || byte === QUOTE || byte === BACKSLASH || byte > 0x7f)
      return out.text(JSON.stringify(textOf(data.subarray(start, end))));
  }
  out.byte(QUOTE);
  out.copy(view, start, end);
  out.byte(QUOTE);
}
