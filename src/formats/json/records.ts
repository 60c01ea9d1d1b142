import { countByte } from '../../base/bytes.js';
import { MAX_NESTING } from '../../base/limits.js';
import { type Cells, CellTable, estimateRecords } from '../cells.js';
import {
  BACKSLASH,
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  COLON,
  COMMA,
  NESTED,
  NEWLINE,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
  RETURN,
  SPACE,
} from '../constants.js';
import { skipMark } from '../encoding.js';
import type { JsonDialect, Piece } from '../piece.js';
import { ObjectScanner } from './objects.js';

const MAX_LISTED_NAMES = 200;

/** Splits the records from `from` on into cells, keeping the fields that are `wanted`. */
export function splitJson(
  piece: Piece,
  dialect: JsonDialect,
  wanted: (name: string) => boolean,
  lead: (table: CellTable) => number,
): CellTable {
  const table = new CellTable(piece.buffer, piece.length, estimateRecords(piece.buffer, piece.length, NEWLINE));
  const scanner = new ObjectScanner(table, dialect.framing === 'values', (name) => {
    if (table.names.size < MAX_LISTED_NAMES) table.names.add(name);
    return wanted(name) ? table.column(name) : undefined;
  });
  (dialect.framing === 'lines' ? splitLines : splitValues)(table, scanner, lead(table), piece.length);
  scanner.finish();
  return table;
}

export function isSpace(byte: number): boolean {
  return byte === SPACE || byte === NEWLINE || byte === RETURN || byte === 0x09;
}

function skipSpace(data: Uint8Array, from: number): number {
  let at = from;
  while (data[at] !== NEWLINE && isSpace(data[at])) at++;
  return at;
}

function splitLines(table: CellTable, scanner: ObjectScanner, from: number, length: number): void {
  const { data } = table.text;
  let line = countByte(data, NEWLINE, 0, from);
  for (let at = from; at < length && table.failure === undefined; ) {
    const before = table.count;
    if (data[at] === OPEN_OBJECT) at = scanner.scanLines(at, line);
    line += table.count - before;
    if (table.count > before) continue;
    const end = splitUnusualLine(table, scanner, at, length, line);
    if (end < length) line++;
    at = end + 1;
  }
  table.begin(length, line);
}

/** A line that is blank, indented, broken, or the last. Returns where it ends. */
function splitUnusualLine(table: CellTable, scanner: ObjectScanner, at: number, length: number, line: number): number {
  const { data } = table.text;
  const start = skipSpace(data, skipMark(data, at));
  if (start >= length || data[start] === NEWLINE) return start;
  table.begin(at, line);
  const scanned = scanner.scan(start, table.count);
  const reached = scanned < 0 ? ~scanned : skipSpace(data, scanned);
  const end = lineEnd(data, reached, length, NEWLINE);
  if (scanned >= 0 && end === reached) table.accept(end);
  else refuse(table, scanner, start, reached, end);
  return end;
}

export function lineEnd(data: Uint8Array, from: number, length: number, newline: number): number {
  let at = from;
  while (at < length && data[at] !== newline) at++;
  return at;
}

function splitValues(table: CellTable, scanner: ObjectScanner, from: number, length: number): void {
  const { data } = table.text;
  let line = 0;
  let counted = 0;
  for (let at = skipSeparators(data, from, length); at < length && table.failure === undefined; ) {
    line += countByte(data, NEWLINE, counted, at);
    counted = at;
    table.begin(at, line);
    let end = scanner.scan(at, table.count);
    if (end >= 0) table.accept(end);
    else {
      const fault = ~end;
      end = valueEnd(data, at, length) ?? length;
      refuse(table, scanner, at, fault, end);
    }
    at = skipSeparators(data, end, length);
  }
  table.begin(length, line + countByte(data, NEWLINE, counted, length));
}

function refuse(table: CellTable, scanner: ObjectScanner, start: number, fault: number, end: number): void {
  scanner.flush(table.count, true);
  if (scanner.wasTooDeep()) table.refuse(end, `it is nested more than ${MAX_NESTING} deep, which is the limit`);
  else if (fault === start) table.refuse(end, 'it is not a JSON object');
  else if (fault >= end - 1 && table.text.data[fault] <= SPACE)
    table.refuse(end, 'it is not valid JSON: it is cut short');
  else table.refuse(end, `it is not valid JSON, from byte ${fault - start + 1} on`);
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

/**
 * The end of a value, valid or not, by its brackets. Undefined if it may go on. So that one broken object spares the
 * next, a string ends with its line, and an object ends where another starts in the place of a name.
 */
export function valueEnd(data: Uint8Array, from: number, length: number): number | undefined {
  const open: number[] = [];
  let previous = 0;
  for (let at = from; at < length; at++) {
    const byte = data[at];
    if (
      open.length === 0 &&
      at > from &&
      (byte === COMMA || byte === NEWLINE || byte === CLOSE_ARRAY || byte === OPEN_OBJECT)
    )
      return at;
    if (byte === QUOTE) {
      for (at++; at < length && data[at] !== QUOTE && data[at] !== NEWLINE; at++) if (data[at] === BACKSLASH) at++;
    } else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) {
      if (byte === OPEN_OBJECT && open.at(-1) === OPEN_OBJECT && previous !== COLON) return at;
      open.push(byte);
    } else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) {
      open.pop();
      if (open.length === 0) return at + 1;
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

/** The members of the objects in `cells`. */
export function splitNested(table: CellTable, cells: Cells, wanted: (name: string) => boolean): Map<string, Cells> {
  const members = new Map<string, Cells>();
  const scanner = new ObjectScanner(table, true, (name) => (wanted(name) ? table.column(name, members) : undefined));
  for (let record = 0; record < table.count; record++) {
    if (cells.kinds[record] === NESTED) scanner.scan(cells.starts[record], record);
  }
  scanner.finish();
  return members;
}
