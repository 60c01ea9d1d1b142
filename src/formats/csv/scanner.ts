// Finds where the fields and records of CSV start and end.

import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { BACKSLASH, CLOSE_OBJECT, OPEN_OBJECT, QUOTE, RETURN, SPACE, TAB } from '../constants.js';
import type { CsvSyntax } from '../dialect.js';
import { skipBom } from '../encoding.js';
import { lineEnd } from '../lines.js';

const UNCLOSED = -1;
const STRAY = -2;
const MAX_SAMPLED_FIELDS = 20_000;

/** Reads one field at a time. Space around a field is not part of it, unless it is inside the quotes. */
export class FieldScanner {
  readonly delimiter: number;
  readonly newline: number;
  /** The range of the last field's text. `doubled` says whether it has doubled quotes. */
  start = 0;
  end = 0;
  doubled = false;
  /** Counts the line breaks inside quotes. The caller resets it. */
  breaks = 0;
  /** A second delimiter: in a file that is delimited by spaces, a tab separates fields too. */
  private readonly alternative: number;
  /** The rest of the line after the last unclosed brace. Searching it again for each field would be quadratic. */
  private unclosed = { start: 0, end: 0 };

  constructor(
    readonly data: Buffer,
    readonly length: number,
    syntax: CsvSyntax,
  ) {
    this.delimiter = syntax.delimiter;
    this.newline = syntax.newline;
    this.alternative = syntax.delimiter === SPACE ? TAB : syntax.delimiter;
  }

  /** Returns the offset of the delimiter or line break after the field. It is negative if quotes are broken. */
  field(from: number, keepsSpace = false): number {
    const { data, length, delimiter, alternative, newline } = this;
    const start = data[from] <= SPACE ? this.space(from, delimiter === SPACE) : from;
    this.doubled = false;
    this.start = start;
    if (data[start] === QUOTE && start < length) return this.quoted(start + 1);
    let at = data[start] === OPEN_OBJECT && delimiter !== TAB ? this.objectEnd(start) : start;
    while (at < length && data[at] !== delimiter && data[at] !== newline && data[at] !== alternative) at++;
    let end = at;
    if (keepsSpace) {
      this.start = from;
      if (end > from && data[end - 1] === RETURN) end--;
    } else while (end > start && data[end - 1] <= SPACE && isPadding(data[end - 1])) end--;
    this.end = end;
    return at;
  }

  /** Whether another field follows the one that ended at `at`. */
  hasNextField(at: number): boolean {
    return at < this.length && (this.data[at] === this.delimiter || this.data[at] === this.alternative);
  }

  text(): string {
    const text = this.data.toString('utf8', this.start, this.end);
    return this.doubled ? text.replaceAll('""', '"') : text;
  }

  /** A record with broken quotes ends with the line on which they open. */
  brokenEnd(): number {
    return lineEnd(this.data, this.start, this.length, this.newline);
  }

  private space(from: number, delimitersToo: boolean): number {
    const { data } = this;
    let at = from;
    while (
      at < this.length &&
      isPadding(data[at]) &&
      data[at] !== this.newline &&
      (delimitersToo || !this.hasNextField(at))
    )
      at++;
    return at;
  }

  /** Loggers write JSON into a field with no quotes around it. Returns where such an object ends, or else `start`. */
  private objectEnd(start: number): number {
    const { data, length, newline, unclosed } = this;
    const opensName = data[this.space(start + 1, true)] === QUOTE;
    if (!opensName || (start >= unclosed.start && start < unclosed.end)) return start;
    let at = start;
    for (let depth = 0, isInString = false; at < length && data[at] !== newline; at++) {
      if (data[at] === QUOTE) isInString = !isInString;
      else if (isInString) at += Number(data[at] === BACKSLASH && data[at + 1] !== newline);
      else if (data[at] === OPEN_OBJECT) depth++;
      else if (data[at] === CLOSE_OBJECT && --depth === 0) return at + 1;
    }
    this.unclosed = { start, end: at };
    return start;
  }

  private quoted(from: number): number {
    const { data, length, newline } = this;
    for (let at = from; at < length; at++) {
      if (data[at] === newline) this.breaks++;
      if (data[at] !== QUOTE) continue;
      if (data[at + 1] === QUOTE && at + 1 < length) {
        this.doubled = true;
        at++;
        continue;
      }
      const after = this.space(at + 1, false);
      if (after < length && !this.hasNextField(after) && data[after] !== newline) return STRAY;
      this.start = from;
      this.end = at;
      return after;
    }
    return UNCLOSED;
  }
}

function isPadding(byte: number): boolean {
  return byte === SPACE || byte === RETURN || byte === TAB;
}

/** The start of the record after the one at `from`. */
export function nextRecord(scanner: FieldScanner, from: number): number {
  let at = skipBom(scanner.data, from) - 1;
  do at = scanner.field(at + 1);
  while (at >= 0 && scanner.hasNextField(at));
  return (at < 0 ? scanner.brokenEnd() : at) + 1;
}

/** Reads one record as strings, and gives the start of the next. A record with broken quotes has no fields. */
export function readRecord(scanner: FieldScanner, from: number): { fields: string[]; next: number } {
  const fields: string[] = [];
  let at = skipBom(scanner.data, from) - 1;
  do {
    at = scanner.field(at + 1);
    if (at < 0) return { fields: [], next: scanner.brokenEnd() + 1 };
    fields.push(scanner.text());
  } while (scanner.hasNextField(at) && fields.length < MAX_SAMPLED_FIELDS);
  return { fields, next: lineEnd(scanner.data, at, scanner.length, scanner.newline) + 1 };
}

/** The length of the whole records at the start of the data. */
export function cutCsv(data: Buffer, length: number, syntax: CsvSyntax): number {
  const bytes = data.subarray(0, length);
  const firstQuote = bytes.indexOf(QUOTE);
  let cut = bytes.lastIndexOf(syntax.newline, firstQuote < 0 ? length : firstQuote) + 1;
  if (firstQuote < 0) return cut;
  const scanner = new FieldScanner(data, length, syntax);
  for (let at = skipBom(data, cut); ; at++) {
    at = scanner.field(at);
    if (at === UNCLOSED && length - cut < MAX_RECORD_BYTES) return cut;
    if (at < 0) at = scanner.brokenEnd();
    if (at >= length) return cut;
    if (data[at] !== syntax.newline) continue;
    cut = at + 1;
    at = skipBom(data, cut) - 1;
  }
}
