// Finds where text can be cut into chunks: whole records, the ranges between them, and the end of an oversized row.

import { CLOSE_ARRAY, SPACE } from '../constants.js';
import { findHeaders, lastBlankLine } from '../csv/later-tables.js';
import type { CsvDialect, Dialect } from '../dialect.js';
import { skipCommas, skipSeparators, ValueBounds, valueEnd } from '../json/bounds.js';
import { ArraySearch } from '../json/document.js';
import { lineEnd } from '../lines.js';
import type { ChunkBytes, NonRowRange } from './chunk.js';
import { cutRecords, newlineOf } from './records.js';

/** The part at the start of some bytes that can be decoded on its own. */
interface Frame {
  readonly length: number;
  readonly nonRowRanges?: readonly NonRowRange[];
  /** Tells the user what was skipped. */
  readonly notice?: string;
}

/** Finds the whole records at the start of a chunk. If the chunk `isLast`, its end also ends a record. */
export function frameRecords(chunk: ChunkBytes, isLast: boolean): Frame {
  const { buffer, length, dialect, torn } = chunk;
  if (dialect.format === 'json' && dialect.rowsAt !== undefined)
    return frameArrays(buffer.subarray(0, length), dialect.rowsAt, isLast);
  const whole = isLast ? length : cutRecords(buffer, length, dialect);
  if (dialect.format !== 'csv' || dialect.headerless) return { length: whole };
  const from = torn ? Math.min(whole, lineEnd(buffer, 0, whole, dialect.newline) + 1) : 0;
  return frameTables(buffer.subarray(0, whole), from, dialect, isLast);
}

/** Annotations stay unread until their header comes. So does a last blank line, which may announce a header. */
function frameTables(text: Buffer, from: number, dialect: CsvDialect, isLast: boolean): Frame {
  const nonRowRanges = findHeaders(text, from, dialect);
  const last = nonRowRanges.at(-1);
  if (isLast) return { length: text.length, nonRowRanges };
  if (last?.end === text.length && !last.header) return { length: last.start, nonRowRanges: nonRowRanges.slice(0, -1) };
  const blank = lastBlankLine(text.subarray(from), dialect);
  return { length: blank === undefined ? text.length : from + blank, nonRowRanges };
}

/** The JSON after the last array stays unread, since a longer export has more rows in its place. */
function frameArrays(text: Buffer, rowsAt: string, isLast: boolean): Frame {
  const nonRowRanges: NonRowRange[] = [];
  let notice: string | undefined;
  for (let at = 0; ; ) {
    const start = skipCommas(text, at, text.length);
    const search = text[start] === CLOSE_ARRAY ? new ArraySearch(rowsAt, true) : undefined;
    const end = search ? search.walker.walk(text, start) : valueEnd(text, start, text.length);
    if (search && (end !== undefined || isLast)) nonRowRanges.push({ start, end: end ?? text.length });
    notice ??= search?.notice;
    if (end === undefined) return { length: isLast ? text.length : at, nonRowRanges, notice };
    at = end;
  }
}

/** The dialect in force at an offset of a chunk, which has the last CSV header before that offset. */
export function dialectAt(chunk: Pick<ChunkBytes, 'dialect' | 'nonRowRanges'>, offset: number): Dialect {
  const { dialect, nonRowRanges = [] } = chunk;
  const header = nonRowRanges.findLast((range) => range.header && range.end <= offset)?.header;
  return header && dialect.format === 'csv' ? { ...dialect, header } : dialect;
}

export function firstRecordOffset(data: Buffer, dialect: Dialect): number {
  if (dialect.format === 'json' && dialect.framing === 'values')
    return (dialect.rowsAt === undefined ? skipSeparators : skipCommas)(data, 0, data.length);
  const text = data.findIndex((byte) => byte > SPACE);
  return text < 0 ? data.lastIndexOf(newlineOf(dialect)) + 1 : data.lastIndexOf(newlineOf(dialect), text) + 1;
}

/** Whether a chunk holds more than blanks, separators and `nonRowRanges`. */
export function holdsRecord({ buffer, length, dialect, nonRowRanges = [] }: ChunkBytes): boolean {
  const isValues = dialect.format === 'json' && dialect.framing === 'values';
  return [...nonRowRanges, { start: length }].some(({ start }, i) => {
    const bytes = buffer.subarray(nonRowRanges[i - 1]?.end ?? 0, start);
    return isValues ? firstRecordOffset(bytes, dialect) < bytes.length : bytes.some((byte) => byte > SPACE);
  });
}

/** Finds the end of input that is too long to hold, as its bytes stream by. */
interface OversizedScanner {
  /** False for the JSON between two arrays of rows. */
  readonly isRow: boolean;
  /** Takes the next bytes, and returns the offset at which the input ends, if it ends in them. */
  endIn(bytes: Buffer): number | undefined;
  notice?(): string | undefined;
}

/** `start` has the first bytes of the oversized input, which does not end in them. */
export function oversizedScanner(start: Buffer, dialect: Dialect): OversizedScanner {
  if (dialect.format !== 'json' || dialect.framing === 'lines')
    return { isRow: true, endIn: (bytes) => bytes.indexOf(newlineOf(dialect)) + 1 || undefined };
  const { rowsAt } = dialect;
  if (rowsAt !== undefined && start[0] === CLOSE_ARRAY) {
    const search = new ArraySearch(rowsAt, true);
    search.walker.walk(start);
    return { isRow: false, endIn: (bytes) => search.walker.walk(bytes), notice: () => search.notice };
  }
  const bounds = new ValueBounds();
  bounds.endOf(start, 0, start.length);
  return { isRow: true, endIn: (bytes) => bounds.endIn(bytes) };
}
