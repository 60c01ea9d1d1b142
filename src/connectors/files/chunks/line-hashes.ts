// Hashes of a file's first lines, which tell whether a shorter file starts with the rows that were read.

import { CLOSE_OBJECT, RETURN } from '../../../formats/constants.js';
import { newlineOf } from '../../../formats/decoding/records.js';
import type { Dialect } from '../../../formats/dialect.js';

/** So many of the first lines are hashed one by one, as far as they lie in the first HASHED_BYTES of the rows. */
export const HASHED_LINES = 48;
export const HASHED_BYTES = 2 ** 16;
export const HASH_DIGITS = 4;

/** The byte that ends a line. A JSON array may have no line break, so there a brace ends one. */
export function lineEndOf(dialect: Dialect): number {
  return dialect.format === 'json' && dialect.framing === 'values' ? CLOSE_OBJECT : newlineOf(dialect);
}

/**
 * Each hash covers all the text up to the end of its line, so that one wrong match in 65,536 hides no difference.
 * With `withLastLine`, a last line without a break gets the hash that it would have with one.
 */
export function hashLines(text: Buffer, lineEnd: number, withLastLine: boolean): string {
  const hashes = Buffer.allocUnsafe((HASHED_LINES * HASH_DIGITS) / 2);
  let length = 0;
  for (let at = 0, hash = 0; at < text.length && length < hashes.length; at++) {
    for (; at < text.length && text[at] !== lineEnd; at++)
      if (text[at] !== RETURN) hash = Math.imul(hash ^ text[at], 0x01000193);
    if (at === text.length && !withLastLine) break;
    hash = Math.imul(hash ^ (hash >>> 15) ^ lineEnd, 0x9e3779b1);
    length = hashes.writeUInt16BE(hash >>> 16, length);
  }
  return hashes.toString('hex', 0, length);
}

/** The length of the first HASHED_LINES lines, or of all of `text` if it has fewer. */
export function hashedLength(text: Buffer, lineEnd: number): number {
  let end = 0;
  for (let line = 0; line < HASHED_LINES && end < text.length; line++)
    end = text.indexOf(lineEnd, end) + 1 || text.length;
  return end;
}
