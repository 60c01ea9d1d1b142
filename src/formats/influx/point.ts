// The grammar of InfluxDB's line protocol: measurement,tag=value field=value timestamp

import { quote } from '../../base/text.js';
import { BACKSLASH, BOOLEAN, COMMA, NUMBER, QUOTE, SPACE, TEXT } from '../constants.js';
import { DECIMAL_NUMBER } from '../values/number.js';

const EQUALS = 0x3d;
const MINUS = 0x2d;
const POINT = 0x2e;
const ZERO = 0x30;
// The suffixes i and u of whole numbers.
const SIGNED = 0x69;
const UNSIGNED = 0x75;
const ESCAPES = { measurement: /\\([, \\])/g, name: /\\([,= \\])/g, string: /\\(["\\])/g };
const TRUE_OR_FALSE = /^(?:([tT]|true|True|TRUE)|[fF]|false|False|FALSE)$/;

export type PointElement = 'measurement' | 'tag' | 'field' | 'time';

/** Reads the elements of a point, and calls `take` for each while `key` and `value` hold it. */
export class PointScanner {
  /** Byte ranges of the data. A token has a `text` if its bytes are escaped, or are not spelt as in JSON. */
  readonly key = new Token();
  readonly value = new Token();
  private at = 0;
  private end = 0;

  constructor(
    private readonly data: Buffer,
    private readonly take: (element: PointElement, kind: number) => void,
  ) {}

  /** Reads a line that has no space at either end. Returns what is wrong with it, if anything. */
  scan(start: number, end: number): string | undefined {
    this.at = start;
    this.end = end;
    if (!this.word(this.value, COMMA, ESCAPES.measurement)) return 'it has no measurement';
    this.take('measurement', TEXT);
    while (this.skip(COMMA)) {
      if (!this.name() || !this.word(this.value, COMMA, ESCAPES.name))
        return `tag ${this.shown(this.key)} has no value`;
      this.take('tag', TEXT);
    }
    if (!this.spaces()) return 'it has no fields';
    do {
      const fault = this.field();
      if (fault) return fault;
    } while (this.skip(COMMA));
    return this.at === end ? undefined : this.timestamp();
  }

  private field(): string | undefined {
    const { key, value } = this;
    if (!this.name()) return `field ${this.shown(key)} has no value`;
    const isQuoted = this.skip(QUOTE);
    const kind = isQuoted ? this.string() : this.word(value, COMMA, ESCAPES.name) ? this.literal() : undefined;
    if (kind !== undefined) return void this.take('field', kind);
    return isQuoted
      ? `the quotes of field ${this.shown(key)} do not match`
      : `${this.shown(value)} in field ${this.shown(key)} is no number, boolean or quoted string`;
  }

  private timestamp(): string | undefined {
    this.spaces();
    this.value.set(this.at, this.end);
    if (!isPlain(this.data, this.at, this.end)) return `${this.shown(this.value)} is no timestamp`;
    return void this.take('time', NUMBER);
  }

  private name(): boolean {
    return this.word(this.key, EQUALS, ESCAPES.name) && this.skip(EQUALS);
  }

  /** Reads up to an unescaped space, comma or `stop`. Returns whether the token has any bytes. */
  private word(token: Token, stop: number, escapes: RegExp): boolean {
    const { data, end } = this;
    let { at } = this;
    let isEscaped = false;
    for (; at < end; at++) {
      const byte = data[at];
      if (byte === SPACE || byte === COMMA || byte === stop) break;
      if (byte !== BACKSLASH) continue;
      isEscaped = true;
      at++;
    }
    token.set(this.at, Math.min(at, end));
    if (isEscaped) token.text = token.textIn(data).replace(escapes, '$1');
    this.at = token.end;
    return token.end > token.start;
  }

  private string(): number | undefined {
    const { data, end, value } = this;
    let { at } = this;
    let isEscaped = false;
    for (; at < end && data[at] !== QUOTE; at++) {
      if (data[at] !== BACKSLASH) continue;
      isEscaped = true;
      at++;
    }
    if (at >= end || (at + 1 < end && data[at + 1] !== COMMA && data[at + 1] !== SPACE)) return undefined;
    value.set(this.at, at);
    if (isEscaped) value.text = value.textIn(data).replace(ESCAPES.string, '$1');
    this.at = at + 1;
    return TEXT;
  }

  /** The cell kind of an unquoted value. A whole number loses its `i` or `u`. */
  private literal(): number | undefined {
    const { data, value } = this;
    const { start, end } = value;
    if (isPlain(data, start, end)) return NUMBER;
    const isWhole = data[end - 1] === SIGNED || (data[end - 1] === UNSIGNED && data[start] !== MINUS);
    if (isWhole && wholeEnd(data, start, end) === end - 1) {
      value.end--;
      return NUMBER;
    }
    const text = value.textIn(data);
    const boolean = TRUE_OR_FALSE.exec(text);
    if (boolean) value.text = String(boolean[1] !== undefined);
    else if (isWhole && /^-?\d{1,20}.$/.test(text)) value.text = String(BigInt(text.slice(0, -1)));
    else if (DECIMAL_NUMBER.test(text) && Number.isFinite(Number(text))) value.text = String(Number(text));
    else return undefined;
    return boolean ? BOOLEAN : NUMBER;
  }

  private skip(byte: number): boolean {
    const isThere = this.at < this.end && this.data[this.at] === byte;
    if (isThere) this.at++;
    return isThere;
  }

  private spaces(): boolean {
    const { at } = this;
    while (this.skip(SPACE));
    return this.at > at;
  }

  private shown(token: Token): string {
    return quote(token.textIn(this.data));
  }
}

class Token {
  start = 0;
  end = 0;
  text: string | undefined;

  set(start: number, end: number): void {
    this.start = start;
    this.end = end;
    this.text = undefined;
  }

  textIn(data: Buffer): string {
    return this.text ?? data.toString('utf8', this.start, this.end);
  }
}

/** Whether a number is only digits, with an optional sign and fraction. Its bytes are then used as they are. */
function isPlain(data: Buffer, start: number, end: number): boolean {
  const point = wholeEnd(data, start, end);
  return point === end || (data[point] === POINT && point + 1 < end && digitsEnd(data, point + 1, end) === end);
}

/** Where a whole number with no leading zero ends, or -1. */
function wholeEnd(data: Buffer, start: number, end: number): number {
  const first = data[start] === MINUS ? start + 1 : start;
  const at = digitsEnd(data, first, end);
  return at === first || (data[first] === ZERO && at > first + 1) ? -1 : at;
}

function digitsEnd(data: Buffer, from: number, end: number): number {
  let at = from;
  while (at < end && (data[at] - ZERO) >>> 0 < 10) at++;
  return at;
}
