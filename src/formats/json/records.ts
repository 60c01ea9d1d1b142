import { countByte } from '../../base/bytes.js';
import { MAX_NESTING } from '../../base/limits.js';
import { NEWLINE, OPEN_OBJECT, SPACE } from '../constants.js';
import type { CellTable, NameFilter } from '../decoding/cell-table.js';
import type { ChunkBytes } from '../decoding/chunk.js';
import type { JsonDialect } from '../dialect.js';
import { skipBom } from '../encoding.js';
import { lineEnd } from '../lines.js';
import { isSpace, valueEnd, valueStarts } from './bounds.js';
import { ObjectScanner } from './object-scanner.js';

const USUAL_FIELDS = 32;

/** Splits JSON into the table's cells, from the offset `from` on. */
export function splitJson(table: CellTable, chunk: ChunkBytes<JsonDialect>, wanted: NameFilter, from: number): void {
  const { buffer, length, dialect } = chunk;
  const firstLineEnd = lineEnd(buffer, 0, length, NEWLINE);
  const scanner = new ObjectScanner(table, dialect.framing === 'values', (name, offset) => {
    table.listName(name);
    if (!wanted(name)) return undefined;
    // A new field is taken to be rare if it turns up late.
    const isLate = table.columns.size >= USUAL_FIELDS && (offset > firstLineEnd || dialect.framing === 'values');
    return table.field(name, chunk.isRare !== undefined && (chunk.isRare(name) ?? isLate));
  });
  if (dialect.framing === 'lines') splitLines(table, scanner, from, length);
  else splitValues(table, scanner, from, length, valueStarts(chunk));
  scanner.finish();
}

function skipSpace(data: Uint8Array, from: number): number {
  let at = from;
  while (data[at] !== NEWLINE && isSpace(data[at])) at++;
  return at;
}

function splitLines(table: CellTable, scanner: ObjectScanner, from: number, length: number): void {
  const { data } = table.text;
  let line = countByte(data, NEWLINE, 0, from);
  let at = from;
  while (at < length && !table.isFull) {
    const before = table.count;
    if (data[at] === OPEN_OBJECT) at = scanner.scanLines(at, line);
    line += table.count - before;
    if (table.count > before) continue;
    const end = splitUnusualLine(table, scanner, at, length, line);
    if (end < length) line++;
    at = end + 1;
  }
  table.begin(Math.min(at, length), line);
}

/** Splits a line that is blank, indented, broken or the last. Returns where it ends. */
function splitUnusualLine(table: CellTable, scanner: ObjectScanner, at: number, length: number, line: number): number {
  const { data } = table.text;
  const start = skipSpace(data, skipBom(data, at));
  if (start >= length || data[start] === NEWLINE) return start;
  table.begin(at, line);
  const scanned = scanner.scan(start, table.count);
  const reached = scanned < 0 ? ~scanned : skipSpace(data, scanned);
  const end = lineEnd(data, reached, length, NEWLINE);
  if (scanned >= 0 && end === reached) table.accept(end);
  else rejectBroken(table, scanner, start, reached, end);
  return end;
}

function splitValues(
  table: CellTable,
  scanner: ObjectScanner,
  from: number,
  length: number,
  nextValue: (from: number) => number,
): void {
  const { data } = table.text;
  let line = 0;
  let counted = 0;
  let at = nextValue(from);
  while (at < length && !table.isFull) {
    line += countByte(data, NEWLINE, counted, at);
    counted = at;
    table.begin(at, line);
    let end = scanner.scan(at, table.count);
    if (end >= 0) table.accept(end);
    else {
      const fault = ~end;
      end = valueEnd(data, at, length) ?? length;
      rejectBroken(table, scanner, at, fault, end);
    }
    at = nextValue(end);
  }
  at = Math.min(at, length);
  table.begin(at, line + countByte(data, NEWLINE, counted, at));
}

function rejectBroken(table: CellTable, scanner: ObjectScanner, start: number, fault: number, end: number): void {
  scanner.flush(table.count, true);
  if (scanner.wasTooDeep()) table.rejectUnsplit(end, `it is nested more than ${MAX_NESTING} deep, which is the limit`);
  else if (fault === start) table.rejectUnsplit(end, 'it is not a JSON object');
  else if (fault >= end - 1 && table.text.data[fault] <= SPACE)
    table.rejectUnsplit(end, 'it is not valid JSON: it is cut short');
  else table.rejectUnsplit(end, `it is not valid JSON, from byte ${fault - start + 1} on`);
}
