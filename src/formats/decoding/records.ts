// Finds and splits the records of text, in whichever dialect it is written.

import { isUtf8 } from 'node:buffer';
import { NEWLINE } from '../constants.js';
import { splitCsv } from '../csv/records.js';
import { cutCsv } from '../csv/scanner.js';
import type { Dialect } from '../dialect.js';
import { offsetMapper, toUtf8 } from '../encoding.js';
import { splitPoints } from '../influx/records.js';
import { cutValues } from '../json/bounds.js';
import { splitJson } from '../json/records.js';
import { lineEnd } from '../lines.js';
import { addConstants, CellTable, type FormatTraits, type NameFilter } from './cell-table.js';
import { type ChunkBytes, chunkBytesOf } from './chunk.js';

interface SplitChunk {
  readonly table: CellTable;
  readonly traits: FormatTraits;
}

const NOT_UTF8 =
  'this line is not UTF-8, so the text around it is read as Windows-1252. If that is wrong, save the file as UTF-8.';
const TORN_LINE =
  'this line has grown since it was read without a line break. Its start stands as a row, and the rest is rejected.';

export function newlineOf(dialect: Dialect): number {
  return dialect.format === 'json' ? NEWLINE : dialect.newline;
}

/** The length of the whole records at the start of the data. */
export function cutRecords(data: Buffer, length: number, dialect: Dialect): number {
  if (dialect.format === 'csv') return cutCsv(data, length, dialect);
  if (dialect.format === 'json' && dialect.framing === 'values') return cutValues(data, length);
  return data.subarray(0, length).lastIndexOf(newlineOf(dialect)) + 1;
}

/** Splits a chunk into untyped cells, keeping the fields that are `wanted`. Cells are always valid UTF-8. */
export function splitRecords(chunk: ChunkBytes, wanted: NameFilter): SplitChunk {
  const raw = chunk.buffer.subarray(0, chunk.length);
  const utf8 = toUtf8(raw);
  if (utf8 === raw) return splitUtf8(chunk, wanted);
  const inUtf8 = offsetMapper(utf8, raw);
  const nonRowRanges = chunk.nonRowRanges?.map((old) => ({ ...old, start: inUtf8(old.start), end: inUtf8(old.end) }));
  const { table, traits } = splitUtf8({ ...chunk, ...chunkBytesOf(utf8, chunk.dialect), nonRowRanges }, wanted);
  // Record offsets become source positions, so they must count the bytes of the original input.
  const inRaw = offsetMapper(raw, utf8);
  const { starts, ends, count } = table;
  table.starts = starts.slice();
  table.ends = ends.slice();
  for (let record = 0; record <= count; record++) {
    table.starts[record] = inRaw(starts[record]);
    if (record < count) table.ends[record] = inRaw(ends[record]);
  }
  const affected = table.ends.subarray(0, count).findIndex((end, i) => !isUtf8(raw.subarray(table.starts[i], end)));
  if (affected >= 0) table.warn('encoding', affected, NOT_UTF8);
  return { table, traits };
}

function splitUtf8(chunk: ChunkBytes, wanted: NameFilter): SplitChunk {
  const { dialect, buffer, nonRowRanges = [] } = chunk;
  const table = splitTable(chunk, wanted);
  if (dialect.constants) addConstants(table, dialect.constants, wanted);
  const { starts, ends } = table;
  const headers =
    dialect.format === 'csv' ? [dialect.header ?? dialect, ...nonRowRanges.map(({ header }) => header)] : [];
  const traits: FormatTraits = {
    // In a file of several tables, one table may lack a column, as a row of JSON may.
    hasHeader: dialect.format === 'csv' && !dialect.header && nonRowRanges.length === 0,
    unnamed: [...new Set(headers)].flatMap((header) => header?.unnamed ?? []),
    rawOf: (record) => buffer.toString('utf8', starts[record], ends[record]).replace(/\r$/, ''),
  };
  return { table, traits };
}

function splitTable(chunk: ChunkBytes, wanted: NameFilter): CellTable {
  const { buffer, length, dialect, skippedLines } = chunk;
  if (skippedLines !== undefined) return rejectTooLong(chunk, skippedLines);
  const table = new CellTable(buffer, length, estimateRecords(buffer, length, newlineOf(dialect)), chunk.records);
  const from = chunk.torn ? rejectTornEnd(chunk, table) : 0;
  if (dialect.format === 'csv') splitCsv(table, { ...chunk, dialect }, wanted, from);
  else if (dialect.format === 'json') splitJson(table, { ...chunk, dialect }, wanted, from);
  else splitPoints(table, { ...chunk, dialect }, wanted, from);
  return table;
}

/** Estimates the number of records from the first line breaks. */
function estimateRecords(data: Buffer, length: number, newline: number): number {
  let lines = 1;
  let at = data.indexOf(newline);
  for (; at >= 0 && at < length && lines < 64; at = data.indexOf(newline, at + 1)) lines++;
  return at < 0 || at >= length ? lines + 1 : Math.ceil(Math.min(length / 16, (1.1 * length * lines) / at)) + 64;
}

function rejectTooLong({ buffer, length, dialect }: ChunkBytes, lines: number): CellTable {
  const mayWrap = dialect.format === 'json' && dialect.rowsAt === undefined;
  const hint = mayWrap
    ? '\nIf it is a document that wraps its rows, name their array with --rows-at (the option rowsAt).'
    : '';
  const table = new CellTable(buffer, length, 2);
  if (length > 0)
    table.rejectUnsplit(length, 'it is longer than 16 MB, which is the limit. Only its start is kept here', {
      code: 'LIMIT_EXCEEDED',
      message: `this row is longer than 16 MB, which is the limit. Shorten or remove it, and run again.${hint}`,
    });
  table.begin(length, lines);
  return table;
}

function rejectTornEnd({ buffer, length, dialect }: ChunkBytes, table: CellTable): number {
  const end = lineEnd(buffer, 0, length, newlineOf(dialect));
  if (buffer.toString('latin1', 0, end).trim() === '') return end;
  table.begin(0, 0);
  table.rejectUnsplit(end, 'it was added to a line that had already been read');
  table.warn('torn', 0, TORN_LINE);
  return end;
}
