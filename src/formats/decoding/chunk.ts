import type { StartError } from '../../base/errors.js';
import type { Column, TextColumn } from '../../columns/batch.js';
import type { CsvHeader, DecimalMark, Dialect } from '../dialect.js';
import type { Profile } from '../inference/profile.js';
import type { InputColumn } from './input-column.js';

/** Zeros after a piece end every scan. */
export const PADDING = 8;

/** Bytes between records that are no rows: the header of another table, or JSON around an array of rows. */
export interface NonRowRange {
  readonly start: number;
  readonly end: number;
  readonly header?: CsvHeader;
}

/** Whole records. `buffer` is the piece's own, with at least PADDING bytes to spare, which a decoder may overwrite. */
export interface ChunkBytes {
  readonly buffer: Buffer;
  readonly length: number;
  readonly dialect: Dialect;
  /** Whether it starts in the middle of a line whose start has been read as a row. */
  readonly torn?: boolean;
  /** In order. */
  readonly nonRowRanges?: readonly NonRowRange[];
  /** For input that was too long to hold: its line breaks. The piece is then the start of that one row, or empty. */
  readonly skippedLines?: number;
  /** About how many records to decode at most. */
  readonly records?: number;
  /** Whether few records have a field. Undefined for one that is new. */
  isRare?(name: string): boolean | undefined;
}

/** The bytes `from` up to `to` of a piece that is too much to decode at once. */
export interface ByteRange extends Pick<ChunkBytes, 'records'> {
  readonly from: number;
  readonly to: number;
}

export function chunkBytesOf(bytes: Uint8Array, dialect: Dialect): ChunkBytes {
  const buffer = Buffer.allocUnsafeSlow(bytes.length + PADDING);
  buffer.set(bytes);
  return { buffer, length: bytes.length, dialect };
}

/** What to make of the records. */
export interface DecodeSpec {
  readonly columns: readonly InputColumn[];
  /** Whether to profile the fields that no column reads. */
  readonly infersColumns: boolean;
  /** Nested fields to profile as well. */
  readonly nestedPaths: readonly string[];
  /** A header must hold one name of each list. */
  readonly requiredNames: readonly (readonly string[])[];
  readonly nullValues: readonly string[];
  /** Whether Parquet is read without its logical types, as it was when the job began: its state and its output have those values. */
  readonly legacyParquet?: boolean;
}

export interface RecordMessage {
  readonly record: number;
  readonly message: string;
}

/** About how much of the heap a rejected record takes. */
export function rejectHeapBytes({ message, raw }: DecodedChunk['rejects'][number]): number {
  return REJECT_BYTES + message.length + raw.length;
}

export const REJECT_BYTES = 128;

/** What the dates of a piece say about the order of day and month. */
export interface DateEvidence {
  dayFirst: number;
  monthFirst: number;
  /** Whether some could be either. */
  hasAmbiguous?: boolean;
}

/** A piece as columns. Rejected records keep their place in them. */
export interface DecodedChunk {
  readonly count: number;
  /** Whether it stops before the end of the piece, at the last of `starts`. */
  readonly isPartial?: boolean;
  /** Whether every record has the same fields, so that a name in another letter case is the same field. */
  readonly hasHeader: boolean;
  /** In the order of the plan, which may have grown since. A sparse one that no record has is undefined. */
  readonly columns: readonly (Column | undefined)[];
  /** By name, for the sparse columns that have only these records' values. Their words are as short. */
  readonly sparseRows: ReadonlyMap<string, Uint32Array>;
  /** By column name: the values that did not fit an inferred type. */
  readonly words: ReadonlyMap<string, TextColumn>;
  /** By column name: the units of its numbers, if any has one. */
  readonly units: ReadonlyMap<string, TextColumn>;
  /** The bytes and the lines before each record, and last those of the whole piece. */
  readonly starts: Uint32Array;
  readonly lines: Uint32Array;
  readonly rejects: readonly (RecordMessage & {
    readonly raw: string;
    readonly startError?: StartError;
    readonly isGap?: boolean;
  })[];
  /** By topic. */
  readonly warnings: ReadonlyMap<string, RecordMessage>;
  /** By column name and record: how much later a local time is if it belongs to the second run of a repeated hour. */
  readonly dstShifts: ReadonlyMap<string, ReadonlyMap<number, number>>;
  /** What the plan does not cover. A piece with any is decoded again once it does. */
  readonly profiles: ReadonlyMap<string, Profile>;
  readonly dateEvidence: ReadonlyMap<string, DateEvidence>;
  /** For columns with no mark in the plan: the one that the piece shows, or null if it rejects numbers for lack of one. */
  readonly decimalMarks: ReadonlyMap<string, DecimalMark | null>;
}
