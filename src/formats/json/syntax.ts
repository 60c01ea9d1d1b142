import { viewOf } from '../../base/bytes.js';
import { MAX_NESTING } from '../../base/limits.js';
import { BOOLEAN, NESTED, NULL, NUMBER, TEXT } from '../cells.js';

export const QUOTE = 0x22;
export const BACKSLASH = 0x5c;
export const COMMA = 0x2c;
export const COLON = 0x3a;
export const OPEN_OBJECT = 0x7b;
export const CLOSE_OBJECT = 0x7d;
export const OPEN_ARRAY = 0x5b;
export const CLOSE_ARRAY = 0x5d;
export const NEWLINE = 0x0a;

const SHORT_ESCAPES = new Set(Buffer.from('"\\/bfnrt'));
const WORDS = [
  [Buffer.from('true'), BOOLEAN],
  [Buffer.from('false'), BOOLEAN],
  [Buffer.from('null'), NULL],
  // Python writes these three.
  [Buffer.from('NaN'), NUMBER],
  [Buffer.from('Infinity'), NUMBER],
  [Buffer.from('-Infinity'), NUMBER],
] as const;

export function isDigit(byte: number): boolean {
  return byte >= 0x30 && byte <= 0x39;
}

export function isSpace(byte: number): boolean {
  return byte === 0x20 || byte === NEWLINE || byte === 0x0d || byte === 0x09;
}

/**
 * Finds where JSON values end, as strictly as JSON.parse. The data must end in padding.
 * Each method returns the place after what it read, or `~place` of the fault.
 */
export class JsonSyntax {
  readonly data: Buffer;
  readonly view: DataView;
  private readonly multiline: boolean;
  /** The kind of the last value. */
  kind = NULL;
  /** Set by any string with an escape, and by nesting past the limit. The caller clears them. */
  escaped = false;
  tooDeep = false;

  constructor(data: Buffer, multiline: boolean) {
    this.data = data;
    this.view = viewOf(data);
    this.multiline = multiline;
  }

  space(from: number): number {
    const { data } = this;
    let at = from;
    while (data[at] <= 0x20 && isSpace(data[at]) && (this.multiline || data[at] !== NEWLINE)) at++;
    return at;
  }

  value(at: number, depth: number): number {
    const byte = this.data[at];
    if (byte === QUOTE) {
      this.kind = TEXT;
      return this.string(at + 1);
    }
    if (isDigit(byte) || (byte === 0x2d && isDigit(this.data[at + 1]))) {
      this.kind = NUMBER;
      return this.number(byte === 0x2d ? at + 1 : at);
    }
    if (byte !== OPEN_OBJECT && byte !== OPEN_ARRAY) return this.word(at);
    const end = this.container(at, depth + 1);
    this.kind = NESTED;
    return end;
  }

  /** `from` is past the opening quote. Tests four bytes at once for a quote, a backslash or a control character. */
  string(from: number): number {
    const { view, data } = this;
    for (let at = from; ; ) {
      const word = view.getInt32(at, true);
      const special = ((word ^ 0x22222222) - 0x01010101) | ((word ^ 0x5c5c5c5c) - 0x01010101) | (word - 0x20202020);
      const found = special & ~word & 0x80808080;
      if (found === 0) {
        at += 4;
        continue;
      }
      at += (31 - Math.clz32(found & -found)) >> 3;
      if (data[at] === QUOTE) return at + 1;
      at = this.escape(at);
      if (at < 0) return at;
    }
  }

  /** Reads `"name" :` and the space after it. */
  name(from: number): number {
    const end = this.data[from] === QUOTE ? this.string(from + 1) : ~from;
    if (end < 0) return end;
    const colon = this.space(end);
    return this.data[colon] === COLON ? this.space(colon + 1) : ~colon;
  }

  private escape(at: number): number {
    const { data } = this;
    this.escaped = true;
    if (data[at] !== BACKSLASH) return ~at;
    if (SHORT_ESCAPES.has(data[at + 1])) return at + 2;
    return /^u[\da-fA-F]{4}/.test(data.toString('latin1', at + 1, at + 6)) ? at + 6 : ~at;
  }

  private number(from: number): number {
    const { data } = this;
    let at = data[from] === 0x30 ? from + 1 : this.digits(from);
    if (data[at] === 0x2e) at = this.digits(at + 1);
    if (at < 0 || (data[at] | 0x20) !== 0x65) return at;
    return this.digits(data[at + 1] === 0x2b || data[at + 1] === 0x2d ? at + 2 : at + 1);
  }

  private digits(from: number): number {
    let at = from;
    while (isDigit(this.data[at])) at++;
    return at === from ? ~at : at;
  }

  private word(at: number): number {
    for (const [word, kind] of WORDS) {
      let length = 0;
      while (length < word.length && this.data[at + length] === word[length]) length++;
      if (length < word.length) continue;
      this.kind = kind;
      return at + length;
    }
    return ~at;
  }

  private container(from: number, depth: number): number {
    const { data } = this;
    if (depth > MAX_NESTING) {
      this.tooDeep = true;
      return ~from;
    }
    const close = data[from] === OPEN_OBJECT ? CLOSE_OBJECT : CLOSE_ARRAY;
    let at = this.space(from + 1);
    if (data[at] === close) return at + 1;
    for (;;) {
      if (close === CLOSE_OBJECT) at = this.name(at);
      if (at >= 0) at = this.value(at, depth);
      if (at < 0) return at;
      at = this.space(at);
      if (data[at] !== COMMA) return data[at] === close ? at + 1 : ~at;
      at = this.space(at + 1);
    }
  }
}
