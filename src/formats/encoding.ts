import { isUtf8 } from 'node:buffer';
import { lazyModule } from '../base/lazy.js';

const jschardet = lazyModule<typeof import('jschardet')>('#jschardet');
// The encodings that the manual lists. Left to choose among all, jschardet takes a lone `°` for Chinese.
const ENCODINGS = ['utf-8', 'utf-16', 'utf-16-le', 'utf-16-be', 'cp1252'];

/** Detects an encoding, and names it for TextDecoder. Bytes that look like no text are read as Windows-1252. */
function encodingOf(bytes: Uint8Array, includeEncodings = ENCODINGS): string {
  const { encoding } = jschardet().chardet.detect(bytes, {
    includeEncodings,
    maxBytes: bytes.length,
    compatNames: false,
  });
  return encoding === 'utf-16' && bytes[0] === 0xfe ? 'utf-16be' : (encoding ?? 'cp1252').replace('16-', '16');
}

/** Detects UTF-16 and its byte order. Text with no zero byte and no BOM does not load jschardet. */
export function wideEncoding(head: Uint8Array): string | undefined {
  const start = head.subarray(0, 256);
  return start[0] >= 0xfe || start.includes(0) ? /utf-16.*/.exec(encodingOf(start))?.[0] : undefined;
}

/** Converts text that is not UTF-16 to UTF-8. Returns the same buffer if it is UTF-8 already. */
export function toUtf8(text: Buffer): Buffer {
  if (isUtf8(text)) return text;
  const decoder = new TextDecoder(encodingOf(text, ['utf-8', 'cp1252']), { ignoreBOM: true });
  // Without `stream`, Node 20 takes Windows-1252 for Latin-1, which has no euro sign.
  return Buffer.from(decoder.decode(text, { stream: true }) + decoder.decode());
}

/** Maps rising byte offsets in a text to those in another encoding of it, by the ASCII that both share. */
export function offsetMapper(to: Uint8Array, from: Uint8Array): (offset: number) => number {
  let at = 0;
  let mapped = 0;
  return (offset) => {
    if (offset >= from.length) return to.length;
    for (; at < offset; at++) {
      if (from[at] < 0x80) mapped++;
      else if (!(from[at - 1] > 0x7f)) while (to[mapped] > 0x7f) mapped++;
    }
    return mapped;
  };
}

/** Steps over a byte-order mark. Concatenated files have them at the start of later lines too. */
export function skipBom(data: Uint8Array, at: number): number {
  return data[at] === 0xef && data[at + 1] === 0xbb && data[at + 2] === 0xbf ? at + 3 : at;
}
