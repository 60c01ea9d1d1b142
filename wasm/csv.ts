import { EMPTY, LOOSE, OPEN_OBJECT, QUOTE, RETURN, SPACE, TAB } from '../src/formats/constants';
import { byteAt } from './json-syntax';
import { setCell, text } from './memory';

let delimiter = 0;
let newline = 0;
/** The first byte of a field that may be JSON with delimiters in it. */
let brace = 0;
let capacity = 0;
/** An array with the address of each column's cells. */
let columns: usize = 0;
let width = 0;

export function beginCsv(separator: i32, lineBreak: i32, records: i32, cells: usize, count: i32): void {
  delimiter = separator;
  newline = lineBreak;
  brace = separator === TAB ? -1 : OPEN_OBJECT;
  capacity = records;
  columns = cells;
  width = count;
}

/** Finds the next `byte` or line break, looking at sixteen bytes at once. */
function nextOf(byte: i32, from: i32): i32 {
  let at = from;
  while (true) {
    const bytes = v128.load(at);
    const found = i8x16.bitmask(
      v128.or(i8x16.eq(bytes, i8x16.splat(i8(byte))), i8x16.eq(bytes, i8x16.splat(i8(newline)))),
    );
    if (found !== 0) return at + ctz(found);
    at += 16;
  }
}

/** Splits one line, and returns the address after its line break. Returns 0 if the line is not plain. */
function lineEnd(from: i32, record: i32): i32 {
  // A line that may start with a byte-order mark is not plain.
  if (byteAt(from) === 0xef) return 0;
  let at = from;
  let filled = 0;
  for (let column = 0; column < width; column++) {
    const isQuoted = byteAt(at) === QUOTE;
    const start = at + i32(isQuoted);
    let end = inline.always(nextOf(isQuoted ? QUOTE : delimiter, start));
    at = end;
    if (isQuoted) {
      if (byteAt(at++) !== QUOTE) return 0;
      if (byteAt(at) === RETURN && newline !== RETURN && byteAt(at + 1) === newline) at++;
    } else {
      if (end > start && byteAt(end - 1) === RETURN) end--;
      if (end > start && (byteAt(start) <= SPACE || byteAt(end - 1) <= SPACE || byteAt(start) === brace)) return 0;
    }
    if (byteAt(at++) !== (column + 1 < width ? delimiter : newline)) return 0;
    filled |= end - start;
    inline.always(
      setCell(load<usize>(columns + 4 * column), capacity, record, end > start ? LOOSE : EMPTY, start, end),
    );
  }
  return filled === 0 ? 0 : at;
}

/**
 * Reads plain lines, which have one field for each column, with no space around it and no quote or line break in its
 * quotes. A line break must stand before `limit`. `starts` gets the offset of each line, and of the next one. Returns
 * the number of records.
 */
export function scanCsv(from: i32, limit: i32, starts: usize, maxRecords: i32): i32 {
  let at = from;
  let record = 0;
  for (; record < maxRecords && at < limit; record++) {
    const end = lineEnd(at + i32(text), record);
    if (end === 0) break;
    store<i32>(starts + 4 * record, at);
    at = end - i32(text);
  }
  store<i32>(starts + 4 * record, at);
  return record;
}
