import { countByte } from '../../base/bytes.js';
import { MAX_NESTING } from '../../base/limits.js';
import { type Cells, CellTable, estimateRecords, NESTED } from '../cells.js';
import { skipMark } from '../encoding.js';
import type { JsonDialect, Piece } from '../piece.js';
import { ObjectScanner } from './objects.js';
import {
  BACKSLASH,
  CLOSE_ARRAY,
  CLOSE_OBJECT,
  COLON,
  COMMA,
  isSpace,
  JsonSyntax,
  NEWLINE,
  OPEN_ARRAY,
  OPEN_OBJECT,
  QUOTE,
} from './syntax.js';

const MAX_LISTED_NAMES = 200;

/** Splits the records from `from` on into cells, keeping the fields that are `wanted`. */
export function splitJson(
  piece: Piece,
  dialect: JsonDialect,
  wanted: (name: string) => boolean,
  lead: (table: CellTable) => number,
): CellTable {
  const table = new CellTable(piece.buffer, piece.length, estimateRecords(piece.buffer, piece.length, NEWLINE));
  const syntax = new JsonSyntax(piece.buffer, dialect.framing === 'values');
  const scanner = new ObjectScanner(syntax, table, (name) => {
    if (table.names.size < MAX_LISTED_NAMES) table.names.add(name);
    return wanted(name) ? table.column(name) : table.unwanted;
  });
  (dialect.framing === 'lines' ? splitLines : splitValues)(table, syntax, scanner, lead(table), piece.length);
  return table;
}

function splitLines(table: CellTable, syntax: JsonSyntax, scanner: ObjectScanner, from: number, length: number): void {
  const { data } = syntax;
  let line = countByte(data, NEWLINE, 0, from);
  for (let at = from; at < length && table.failure === undefined; ) {
    const start = data[at] === OPEN_OBJECT ? at : syntax.space(skipMark(data, at));
    let end = start;
    if (start < length && data[start] !== NEWLINE) {
      table.begin(at, line);
      end = scanner.scan(start, table.count);
      if (end >= 0 && data[end] !== NEWLINE) end = syntax.space(end);
      if (end >= 0 && (data[end] === NEWLINE || end === length)) table.accept(end);
      else {
        const fault = end < 0 ? ~end : end;
        end = lineEnd(data, fault, length, NEWLINE);
        table.refuse(end, faultOf(syntax, start, fault, end));
      }
    }
    if (end < length) line++;
    at = end + 1;
  }
  table.begin(length, line);
}

export function lineEnd(data: Uint8Array, from: number, length: number, newline: number): number {
  let at = from;
  while (at < length && data[at] !== newline) at++;
  return at;
}

function splitValues(table: CellTable, syntax: JsonSyntax, scanner: ObjectScanner, from: number, length: number): void {
  const { data } = syntax;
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
      table.refuse(end, faultOf(syntax, at, fault, end));
    }
    at = skipSeparators(data, end, length);
  }
  table.begin(length, line + countByte(data, NEWLINE, counted, length));
}

function faultOf(syntax: JsonSyntax, start: number, fault: number, end: number): string {
  const { tooDeep } = syntax;
  syntax.tooDeep = false;
  if (tooDeep) return `it is nested more than ${MAX_NESTING} deep, which is the limit`;
  if (fault === start) return 'it is not a JSON object';
  return fault >= end - 1 && syntax.data[fault] <= 0x20
    ? 'it is not valid JSON: it is cut short'
    : `it is not valid JSON, from byte ${fault - start + 1} on`;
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

/** The length of the whole values at the start of the data. */
export function cutValues(data: Uint8Array, length: number): number {
  for (let at = skipSeparators(data, 0, length); ; ) {
    const end = valueEnd(data, at, length);
    if (end === undefined) return at;
    at = skipSeparators(data, end, length);
  }
}

/** The members of the objects in `cells`. */
export function splitNested(table: CellTable, cells: Cells, wanted: (name: string) => boolean): Map<string, Cells> {
  const members = new Map<string, Cells>();
  table.text.bytes(new Uint8Array(8));
  const scanner = new ObjectScanner(new JsonSyntax(table.text.data, true), table, (name) =>
    wanted(name) ? table.column(name, members) : table.unwanted,
  );
  for (let record = 0; record < table.count; record++) {
    if (cells.kinds[record] === NESTED) scanner.scan(cells.starts[record], record);
  }
  return members;
}
