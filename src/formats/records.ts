// Finds and splits the records of text, in whichever dialect it is written.

import type { CellTable } from './cells.js';
import { NEWLINE, SPACE } from './constants.js';
import { cutCsv, splitCsv } from './csv/records.js';
import type { TableTraits } from './decode.js';
import type { Dialect } from './dialect.js';
import { decodeText, mendEncoding } from './encoding.js';
import { cutValues, skipSeparators } from './json/bounds.js';
import { splitJson } from './json/records.js';
import { lineEnd } from './lines.js';
import type { Piece } from './piece.js';

function newlineOf(dialect: Dialect): number {
  return dialect.format === 'csv' ? dialect.newline : NEWLINE;
}

/** The length of the whole records at the start of the data. */
export function cutRecords(data: Buffer, length: number, dialect: Dialect): number {
  if (dialect.format === 'csv') return cutCsv(data, length, dialect);
  return dialect.framing === 'values' ? cutValues(data, length) : data.subarray(0, length).lastIndexOf(NEWLINE) + 1;
}

/** Whether these bytes hold more than what stands between records. */
export function holdsRecord(data: Buffer, dialect: Dialect): boolean {
  const isValues = dialect.format === 'json' && dialect.framing === 'values';
  return isValues ? skipSeparators(data, 0, data.length) < data.length : data.some((byte) => byte > SPACE);
}

/** Splits a piece into untyped cells, keeping the fields that are `wanted`. */
export function splitRecords(
  piece: Piece,
  wanted: (name: string) => boolean,
): { table: CellTable; traits: TableTraits } {
  const { dialect, buffer, length } = piece;
  const lead = (table: CellTable): number => (piece.torn ? rejectTornEnd(piece, table) : 0);
  const table =
    dialect.format === 'csv' ? splitCsv(piece, dialect, wanted, lead) : splitJson(piece, dialect, wanted, lead);
  mendEncoding(table, length);
  const traits: TableTraits = {
    hasHeader: dialect.format === 'csv',
    unnamed: dialect.format === 'csv' ? dialect.unnamed : [],
    rawOf: (record) => decodeText(buffer, table.starts[record], table.ends[record]).replace(/\r$/, ''),
  };
  return { table, traits };
}

function rejectTornEnd({ buffer, length, dialect }: Piece, table: CellTable): number {
  const end = lineEnd(buffer, 0, length, newlineOf(dialect));
  if (buffer.toString('latin1', 0, end).trim() === '') return end;
  table.begin(0, 0);
  table.refuse(end, 'it was added to a line that had already been read');
  table.warn(
    'torn',
    0,
    'this line has grown since it was read without a line break. Its start stands as a row, and the rest is rejected.',
  );
  return end;
}
