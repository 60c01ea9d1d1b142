import { MAX_NESTING } from '../src/base/limits';
import {
  BACKSLASH,
  BOOLEAN,
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  COLON,
  COMMA,
  ESCAPED,
  NESTED,
  NEWLINE,
  NULL,
  NUMBER,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
  RETURN,
  SPACE,
  TEXT,
} from '../src/formats/constants';
import { sameBytes } from './memory';

// Finds where JSON values end, as strictly as JSON.parse but for NaN and the infinities, which Python writes.
// Each function returns the address after what it read, or `~address` of the fault.

const WORDS = memory.data<u64>([0x65757274, 0x65736c6166, 0x6c6c756e, 0x4e614e, 0x7974696e69666e49, 0, 0]);

/** The kind of the last value. */
export let kind = 0;
let tooDeep = false;
let multiline = false;

export function allowLineBreaks(allowed: bool): void {
  multiline = allowed;
}

/** Whether a fault since the last call was nesting past the limit. */
export function takeTooDeep(): bool {
  const was = tooDeep;
  tooDeep = false;
  return was;
}

export function byteAt(at: i32): i32 {
  return load<u8>(at);
}

function isDigit(byte: i32): bool {
  return u32(byte - 0x30) <= 9;
}

export function skipSpace(from: i32): i32 {
  let at = from;
  while (true) {
    const byte = byteAt(at);
    if (byte !== SPACE && byte !== 0x09 && byte !== RETURN && (byte !== NEWLINE || !multiline)) return at;
    at++;
  }
}

/** Finds the next quote, backslash or control character, looking at sixteen bytes at once. */
export function plainTextEnd(from: i32): i32 {
  let at = from;
  while (true) {
    const bytes = v128.load(at);
    const special = v128.or(i8x16.eq(bytes, i8x16.splat(i8(QUOTE))), i8x16.eq(bytes, i8x16.splat(i8(BACKSLASH))));
    const found = i8x16.bitmask(v128.or(special, i8x16.lt_u(bytes, i8x16.splat(i8(SPACE)))));
    if (found !== 0) return at + ctz(found);
    at += 16;
  }
}

/** `from` is past the opening quote. */
export function stringEnd(from: i32): i32 {
  kind = TEXT;
  let at = from;
  while (true) {
    at = plainTextEnd(at);
    if (byteAt(at) === QUOTE) return at + 1;
    kind = ESCAPED;
    at = escapeEnd(at);
    if (at < 0) return at;
  }
}

function escapeEnd(at: i32): i32 {
  const letter = byteAt(at + 1);
  if (byteAt(at) !== BACKSLASH) return ~at;
  if (letter === QUOTE || letter === BACKSLASH || letter === 0x2f) return at + 2;
  // b, f, n, r and t.
  if (letter === 0x62 || letter === 0x66 || letter === 0x6e || letter === 0x72 || letter === 0x74) return at + 2;
  if (letter !== 0x75) return ~at;
  for (let i = 2; i < 6; i++) if (!isDigit(byteAt(at + i)) && u32((byteAt(at + i) | 0x20) - 0x61) > 5) return ~at;
  return at + 6;
}

/** Reads `"name" :` and the space after it. */
export function nameEnd(from: i32): i32 {
  const end = byteAt(from) === QUOTE ? stringEnd(from + 1) : ~from;
  if (end < 0) return end;
  const colon = skipSpace(end);
  return byteAt(colon) === COLON ? skipSpace(colon + 1) : ~colon;
}

/** Looks at sixteen bytes at once. Numbers vary in length, so a loop over their digits would be mispredicted. */
function digitsEnd(from: i32): i32 {
  let at = from;
  while (true) {
    const others = i8x16.bitmask(i8x16.gt_u(i8x16.sub(v128.load(at), i8x16.splat(0x30)), i8x16.splat(9)));
    at += ctz(others | 0x10000);
    if (others !== 0) return at === from ? ~at : at;
  }
}

/** `from` is past any sign. */
export function numberEnd(from: i32): i32 {
  let at = byteAt(from) === 0x30 ? from + 1 : inline.always(digitsEnd(from));
  if (at >= 0 && byteAt(at) === 0x2e) at = inline.always(digitsEnd(at + 1));
  if (at < 0 || (byteAt(at) | 0x20) !== 0x65) return at;
  return digitsEnd(byteAt(at + 1) === 0x2b || byteAt(at + 1) === 0x2d ? at + 2 : at + 1);
}

function wordEnd(at: i32): i32 {
  kind = BOOLEAN;
  if (sameBytes(at, WORDS, 4)) return at + 4;
  if (sameBytes(at, WORDS + 8, 5)) return at + 5;
  kind = NULL;
  if (sameBytes(at, WORDS + 16, 4)) return at + 4;
  kind = NUMBER;
  if (sameBytes(at, WORDS + 24, 3)) return at + 3;
  const unsigned = at + i32(byteAt(at) === 0x2d);
  return sameBytes(unsigned, WORDS + 32, 8) ? unsigned + 8 : ~at;
}

export function valueEnd(at: i32, depth: i32): i32 {
  const byte = byteAt(at);
  if (byte === QUOTE) return stringEnd(at + 1);
  kind = NUMBER;
  if (isDigit(byte)) return numberEnd(at);
  if (byte === 0x2d && isDigit(byteAt(at + 1))) return numberEnd(at + 1);
  if (byte !== OPEN_OBJECT && byte !== OPEN_ARRAY) return wordEnd(at);
  const end = containerEnd(at, depth + 1);
  kind = NESTED;
  return end;
}

function containerEnd(from: i32, depth: i32): i32 {
  if (depth > MAX_NESTING) {
    tooDeep = true;
    return ~from;
  }
  const close = byteAt(from) === OPEN_OBJECT ? CLOSE_OBJECT : CLOSE_ARRAY;
  let at = skipSpace(from + 1);
  if (byteAt(at) === close) return at + 1;
  while (true) {
    if (close === CLOSE_OBJECT) at = nameEnd(at);
    if (at >= 0) at = valueEnd(at, depth);
    if (at < 0) return at;
    at = skipSpace(at);
    if (byteAt(at) !== COMMA) return byteAt(at) === close ? at + 1 : ~at;
    at = skipSpace(at + 1);
  }
}
