import { isUtf8 } from 'node:buffer';
import { startsWith } from '../base/bytes.js';
import { lazyModule } from '../base/lazy.js';
import { CLOSE_OBJECT, NEWLINE, RETURN } from './constants.js';

const chardet = lazyModule<typeof import('chardet')>('chardet');
const SAMPLE_BYTES = 1024;

/** Text that had to be decoded. */
export interface Recoded {
  readonly utf8: Buffer;
  readonly encoding: 'UTF-8' | 'Windows-1252';
  /** Where the first line starts that was not valid UTF-8. */
  readonly first: number;
}

/** Whether a line that is not valid UTF-8 is that with some damage, or the other encoding that the manual lists. */
function encodingOf(line: Buffer): Recoded['encoding'] {
  const sample = Buffer.from(`${line.toString('latin1').replace(/[\0-\x7f]+/g, ' ')} `, 'latin1');
  const matches = chardet().analyse(sample.subarray(0, SAMPLE_BYTES));
  return matches.some(({ name }) => name === 'UTF-8') ? 'UTF-8' : 'Windows-1252';
}

/**
 * Undefined for valid UTF-8. Lines that are valid stay as they are, so that a damaged byte spoils only its own line,
 * wherever the text was cut.
 */
export function recode(text: Buffer): Recoded | undefined {
  if (isUtf8(text)) return undefined;
  const runs = invalidRuns(text);
  const encoding = encodingOf(text.subarray(...runs[0]));
  const decoder = new TextDecoder(encoding);
  const parts = runs.flatMap(([start, end], i) => [
    // Without `stream`, Node 20 takes Windows-1252 for Latin-1, which has no euro sign.
    Buffer.from(decoder.decode(text.subarray(start, end), { stream: true }) + decoder.decode()),
    text.subarray(end, runs[i + 1]?.[0]),
  ]);
  const [[first]] = runs;
  return { utf8: Buffer.concat([text.subarray(0, first), ...parts]), encoding, first };
}

/** Runs of lines with no valid UTF-8 but ASCII. A brace ends a line too, since an array of JSON may have no other end. */
function invalidRuns(text: Buffer): [start: number, end: number][] {
  const runs: [number, number][] = [];
  let open: [number, number] | undefined;
  for (let at = 0; at < text.length; at++) {
    const start = skipMark(text, at);
    if (start > at) open = undefined;
    let bits = 0;
    for (at = start; at < text.length && !endsLine(text[at]); at++) bits |= text[at];
    if (bits < 0x80) continue;
    if (isUtf8(text.subarray(start, at))) open = undefined;
    else if (open) open[1] = at;
    else {
      open = [start, at];
      runs.push(open);
    }
  }
  return runs;
}

function endsLine(byte: number): boolean {
  return byte === NEWLINE || byte === RETURN || byte === CLOSE_OBJECT;
}

/** Maps rising places in a text to the same places in another encoding of it. Both have the same ASCII, in order. */
export function placesIn(to: Uint8Array, from: Uint8Array): (place: number) => number {
  let at = 0;
  let mapped = 0;
  return (place) => {
    if (place >= from.length) return to.length;
    for (; at < place; at++) {
      if (from[at] < 0x80) mapped++;
      else if (!(from[at - 1] > 0x7f)) while (to[mapped] > 0x7f) mapped++;
    }
    return mapped;
  };
}

export function decodeText(data: Buffer, start: number, end: number): string {
  const text = data.subarray(start, end);
  return (recode(text)?.utf8 ?? text).toString();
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
