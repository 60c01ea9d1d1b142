import { isUtf8 } from 'node:buffer';
import { startsWith } from '../base/bytes.js';
import type { CellTable } from './cells.js';
import { EMPTY } from './constants.js';

// What Windows-1252 has from 0x80 to 0x9f. Node 20's TextDecoder takes it for Latin-1, which lacks these.
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ';

/** UTF-8 where the bytes are that, else Windows-1252. */
export function decodeText(data: Buffer, start: number, end: number): string {
  const text = data.toString('utf8', start, end);
  if (!text.includes('\ufffd') || isUtf8(data.subarray(start, end))) return text;
  return data.toString('latin1', start, end).replace(/[\x80-\x9f]/g, (char) => WINDOWS_1252[char.charCodeAt(0) - 0x80]);
}

/** Makes every cell valid UTF-8. It goes cell by cell, since files that were joined can mix encodings. */
export function mendEncoding(table: CellTable, length: number): void {
  const { data } = table.text;
  if (isUtf8(data.subarray(0, length))) return;
  for (let record = 0; record < table.count; record++) {
    if (isAscii(data, table.starts[record], table.ends[record])) continue;
    if (isUtf8(data.subarray(table.starts[record], table.ends[record]))) continue;
    table.warn(
      'encoding',
      record,
      'this text is not UTF-8, so it is read as Windows-1252. If that is wrong, save the file as UTF-8.',
    );
    for (const cells of table.columns.values()) {
      const [kind, start, end] = [cells.kinds[record], cells.starts[record], cells.ends[record]];
      if (kind > EMPTY && !isAscii(data, start, end)) table.rewrite(cells, record, kind, decodeText(data, start, end));
    }
  }
}

function isAscii(data: Uint8Array, start: number, end: number): boolean {
  for (let at = start; at < end; at++) if (data[at] > 0x7f) return false;
  return true;
}

/** Steps over a byte-order mark. Files that were joined have them at the start of later lines too. */
export function skipMark(data: Uint8Array, at: number): number {
  return data[at] === 0xef && data[at + 1] === 0xbb && data[at + 2] === 0xbf ? at + 3 : at;
}

/** The kind of UTF-16 that starts with these bytes, if any. Without a mark, ASCII shows as every other byte zero. */
export function wideEncoding(head: Uint8Array): 'utf-16le' | 'utf-16be' | undefined {
  if (startsWith(head, [0xff, 0xfe])) return 'utf-16le';
  if (startsWith(head, [0xfe, 0xff])) return 'utf-16be';
  const zeros = [0, 0];
  const length = Math.min(head.length, 256);
  for (let at = 0; at < length; at++) if (head[at] === 0) zeros[at & 1]++;
  if (zeros[1] * 3 > length && zeros[0] === 0) return 'utf-16le';
  return zeros[0] * 3 > length && zeros[1] === 0 ? 'utf-16be' : undefined;
}
