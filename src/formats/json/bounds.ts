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
import { skipMark } from '../encoding.js';

export function isSpace(byte: number): boolean {
  return byte === SPACE || byte === NEWLINE || byte === RETURN || byte === 0x09;
}

/** Steps over what stands between the objects of an array, so that reading can start at any of them. */
export function skipSeparators(data: Uint8Array, from: number, length: number): number {
  let at = skipMark(data, from);
  while (
    at < length &&
    (isSpace(data[at]) || data[at] === COMMA || data[at] === OPEN_ARRAY || data[at] === CLOSE_ARRAY)
  ) {
    at = skipMark(data, at + 1);
  }
  return at;
}

// The bracket that opens each level. Those past the limit on nesting are only counted.
const open = new Uint8Array(MAX_NESTING + 1);

/**
 * The end of a value, valid or not, by its brackets. Undefined if it may go on. So that one broken object spares the
 * next, a string ends with its line, and an object ends where another starts in the place of a name.
 */
export function valueEnd(data: Uint8Array, from: number, length: number): number | undefined {
  let depth = 0;
  let previous = 0;
  for (let at = from; at < length; at++) {
    const byte = data[at];
    if (
      depth === 0 &&
      at > from &&
      (byte === COMMA || byte === NEWLINE || byte === CLOSE_ARRAY || byte === OPEN_OBJECT)
    )
      return at;
    if (byte === QUOTE) {
      for (at++; at < length && data[at] !== QUOTE && data[at] !== NEWLINE; at++) if (data[at] === BACKSLASH) at++;
    } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      if (byte === OPEN_OBJECT && open[depth] === OPEN_OBJECT && previous !== COLON) return at;
      if (++depth < open.length) open[depth] = byte;
    } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
      if (--depth <= 0) return at + 1;
    }
    if (byte > 0x20) previous = byte;
  }
  return undefined;
}

/** Where the last whole value ends. An array's bracket stays unread, since a longer array has a comma in its place. */
export function cutValues(data: Uint8Array, length: number): number {
  for (let at = 0; ; ) {
    const end = valueEnd(data, skipSeparators(data, at, length), length);
    if (end === undefined) return at;
    at = end;
  }
}
