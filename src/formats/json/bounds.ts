// Finds where JSON values start and end, without reading them.

import { MAX_NESTING } from '../../base/limits.js';
import {
  BACKSLASH,
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  COLON,
  COMMA,
  NEWLINE,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
  RETURN,
  SPACE,
} from '../constants.js';
import type { ChunkBytes } from '../decoding/chunk.js';
import type { JsonDialect } from '../dialect.js';
import { skipBom } from '../encoding.js';

export function isSpace(byte: number): boolean {
  return byte === SPACE || byte === NEWLINE || byte === RETURN || byte === 0x09;
}

/** Steps over the brackets and commas between the objects of an array, so that reading can start at any object. */
export function skipSeparators(data: Uint8Array, from: number, length: number): number {
  let at = skipBom(data, from);
  while (
    at < length &&
    (isSpace(data[at]) || data[at] === COMMA || data[at] === OPEN_ARRAY || data[at] === CLOSE_ARRAY)
  ) {
    at = skipBom(data, at + 1);
  }
  return at;
}

/** Like `skipSeparators`, in a wrapped array of rows. There a bracket ends the rows or opens an item. */
export function skipCommas(data: Uint8Array, from: number, length: number): number {
  let at = from;
  while (at < length && (isSpace(data[at]) || data[at] === COMMA)) at++;
  return at;
}

/** Gives a function that finds the start of the next value in a chunk. Offsets must not decrease between calls. */
export function valueStarts(chunk: ChunkBytes<JsonDialect>): (from: number) => number {
  const { buffer, length, dialect, nonRowRanges = [] } = chunk;
  if (dialect.rowsAt === undefined) return (from) => skipSeparators(buffer, from, length);
  let range = 0;
  return (from) => {
    let at = skipCommas(buffer, from, length);
    for (; range < nonRowRanges.length && nonRowRanges[range].start <= at; range++)
      at = skipCommas(buffer, Math.max(at, nonRowRanges[range].end), length);
    return at;
  };
}

/**
 * Finds the end of a value, valid or not, by its brackets. So that one broken object does not swallow the next, a
 * string ends with its line, and an object ends where another starts instead of a name.
 */
export class ValueBounds {
  /** The bracket that opened each level. Levels past the limit on nesting are only counted. */
  private readonly open = new Uint8Array(MAX_NESTING + 1);
  private depth = 0;
  private previous = 0;
  /** -1 if the last bytes ended outside a string. Otherwise how many of the next bytes belong to an escape. */
  private escaped = -1;

  /** The end of the value at `from`. Undefined if the value may go on. */
  endOf(data: Uint8Array, from: number, length: number): number | undefined {
    this.depth = 0;
    this.previous = 0;
    this.escaped = -1;
    return this.scan(data, from, length, from);
  }

  /** Continues a value that has not ended yet with the bytes that follow. */
  endIn(data: Uint8Array): number | undefined {
    const from = this.escaped < 0 ? 0 : this.stringEnd(data, this.escaped, data.length) + 1;
    return this.scan(data, from, data.length, -1);
  }

  private scan(data: Uint8Array, from: number, length: number, start: number): number | undefined {
    const { open } = this;
    let { depth, previous } = this;
    for (let at = from; at < length; at++) {
      const byte = data[at];
      if (
        depth === 0 &&
        at > start &&
        (byte === COMMA || byte === NEWLINE || byte === CLOSE_ARRAY || byte === OPEN_OBJECT)
      )
        return at;
      if (byte === QUOTE) at = this.stringEnd(data, at + 1, length);
      else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
        if (byte === OPEN_OBJECT && depth < open.length && open[depth] === OPEN_OBJECT && previous !== COLON) return at;
        if (++depth < open.length) open[depth] = byte;
      } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
        if (--depth <= 0) return at + 1;
      }
      if (byte > SPACE) previous = byte;
    }
    this.depth = depth;
    this.previous = previous;
    return undefined;
  }

  private stringEnd(data: Uint8Array, from: number, length: number): number {
    let at = from;
    for (; at < length && data[at] !== QUOTE && data[at] !== NEWLINE; at++) if (data[at] === BACKSLASH) at++;
    this.escaped = at < length ? -1 : at - length;
    return at;
  }
}

const bounds = new ValueBounds();

/** The end of the value at `from`, for callers that keep no state. Undefined if the value may go on. */
export function valueEnd(data: Uint8Array, from: number, length: number): number | undefined {
  return bounds.endOf(data, from, length);
}

/** Where the last whole value ends. A closing bracket stays unread, since a longer array has a comma there. */
export function cutValues(data: Uint8Array, length: number): number {
  for (let at = 0; ; ) {
    const end = valueEnd(data, skipSeparators(data, at, length), length);
    if (end === undefined) return at;
    at = end;
  }
}
