// Finds where the fields and records of CSV start and end.

import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { QUOTE, RETURN, SPACE } from '../constants.js';
import type { CsvSyntax } from '../dialect.js';
import { lineEnd } from '../lines.js';
import { skipMark } from '../places.js';

const UNCLOSED = -1;
const STRAY = -2;
const MAX_SAMPLED_FIELDS = 20_000;

/** Reads one field at a time. Space around a field is not part of it, unless it is inside the quotes. */
export class FieldScanner {
  readonly data: Buffer;
  readonly length: number;
  readonly delimiter: number;
  readonly newline: number;
  /** The last field's text, and whether it has doubled quotes. */
  start = 0;
  end = 0;
  doubled = false;
  /** Line breaks met inside quotes. The caller clears it. */
  breaks = 0;

  constructor(data: Buffer, length: number, syntax: CsvSyntax) {
    this.data = data;
    this.length = length;
    this.delimiter = syntax.delimiter;
    this.newline = syntax.newline;
  }

  /** Returns the place of the delimiter or line break after the field, or a negative number if its quotes are broken. */
  field(from: number, keepsSpace = false): number {
    const { data, length, delimiter, newline } = this;
    const start = data[from] <= SPACE ? this.space(from, delimiter === SPACE) : from;
    this.doubled = false;
    this.start = start;
    if (data[start] === QUOTE && start < length) return this.quoted(start + 1);
    let at = start;
    while (at < length && data[at] !== delimiter && data[at] !== newline) at++;
    let end = at;
    if (keepsSpace) {
      this.start = from;
      if (end > from && data[end - 1] === RETURN) end--;
    } else while (end > start && data[end - 1] <= SPACE && isPadding(data[end - 1])) end--;
    this.end = end;
    return at;
  }

  /** Whether another field follows the one that ended at `at`. */
  goesOn(at: number): boolean {
    return at < this.length && this.data[at] === this.delimiter;
  }

  text(): string {
    const text = this.data.toString('utf8', this.start, this.end);
    return this.doubled ? text.replaceAll('""', '"') : text;
  }

  /** Where a record with broken quotes ends: with the line on which they open. */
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
      (delimitersToo || data[at] !== this.delimiter)
    )
      at++;
    return at;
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
      if (after < length && data[after] !== this.delimiter && data[after] !== newline) return STRAY;
      this.start = from;
      this.end = at;
      return after;
    }
    return UNCLOSED;
  }
}

function isPadding(byte: number): boolean {
  return byte === SPACE || byte === 0x0d || byte === 0x09;
}

/** The start of the record after the one at `from`. */
export function nextRecord(scanner: FieldScanner, from: number): number {
  let at = skipMark(scanner.data, from) - 1;
  do at = scanner.field(at + 1);
  while (at >= 0 && scanner.goesOn(at));
  return (at < 0 ? scanner.brokenEnd() : at) + 1;
}

/** One record as strings, and the start of the next. A record with broken quotes has no fields. */
export function readRecord(scanner: FieldScanner, from: number): { fields: string[]; next: number } {
  const fields: string[] = [];
  let at = skipMark(scanner.data, from) - 1;
  do {
    at = scanner.field(at + 1);
    if (at < 0) return { fields: [], next: scanner.brokenEnd() + 1 };
    fields.push(scanner.text());
  } while (scanner.goesOn(at) && fields.length < MAX_SAMPLED_FIELDS);
  return { fields, next: lineEnd(scanner.data, at, scanner.length, scanner.newline) + 1 };
}

/** The length of the whole records at the start of the data. */
export function cutCsv(data: Buffer, length: number, syntax: CsvSyntax): number {
  const bytes = data.subarray(0, length);
  const firstQuote = bytes.indexOf(QUOTE);
  let cut = bytes.lastIndexOf(syntax.newline, firstQuote < 0 ? length : firstQuote) + 1;
  if (firstQuote < 0) return cut;
  const scanner = new FieldScanner(data, length, syntax);
  for (let at = skipMark(data, cut); ; at++) {
    at = scanner.field(at);
    if (at === UNCLOSED && length - cut < MAX_RECORD_BYTES) return cut;
    if (at < 0) at = scanner.brokenEnd();
    if (at >= length) return cut;
    if (data[at] !== syntax.newline) continue;
    cut = at + 1;
    at = skipMark(data, cut) - 1;
  }
}
