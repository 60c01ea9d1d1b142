import type { StartError } from '../../base/errors.js';
import type { Column, TextColumn } from '../../columns/batch.js';
import type { CsvHeader, DecimalMark, Dialect } from '../dialect.js';
import type { Profile } from '../inference/profile.js';
import type { InputColumn } from './input-column.js';

/** A chunk is followed by this many zeros, which end every scan. */
export const PADDING = 8;

/** Bytes between records that are not rows: the header of another CSV table, or JSON around an array of rows. */
export interface NonRowRange {
  readonly start: number;
  readonly end: number;
  readonly header?: CsvHeader;
}

/** Whole records, not yet decoded. `buffer` has at least PADDING bytes after them, which a decoder may overwrite. */
export interface ChunkBytes<D extends Dialect = Dialect> {
  readonly buffer: Buffer;
  readonly length: number;
  readonly dialect: D;
  /** Whether the chunk starts in the middle of a line whose start has already been read as a row. */
  readonly torn?: boolean;
  /** Sorted by offset. */
  readonly nonRowRanges?: readonly NonRowRange[];
  /** The line breaks in input that was too long to hold. The chunk is then the start of that row, or empty. */
  readonly skippedLines?: number;
  /** An approximate limit on the number of records to decode. */
  readonly records?: number;
  /** Shared memory for the columns. Arrays that a thread transfers would make the receiver collect garbage all the time. */
  readonly resultBuffer?: Buffer;
  /** Whether few records have this field. Undefined for a new field. */
  isRare?(name: string): boolean | undefined;
}

/** The bytes `from` up to `to` of a chunk that is too large to decode at once. */
export interface ByteRange extends Pick<ChunkBytes, 'records'> {
  readonly from: number;
  readonly to: number;
}

export function chunkBytesOf(bytes: Uint8Array, dialect: Dialect): ChunkBytes {
  const buffer = Buffer.allocUnsafeSlow(bytes.length + PADDING);
  buffer.set(bytes);
  return { buffer, length: bytes.length, dialect };
}

/** Tells the decoder which columns to make of the records. */
export interface DecodeSpec {
  readonly columns: readonly InputColumn[];
  /** Whether to profile the fields that no column reads yet. */
  readonly infersColumns: boolean;
  /** The paths of nested fields to profile as well. */
  readonly nestedPaths: readonly string[];
  /** A header must hold one name of each list. */
  readonly requiredNames: readonly (readonly string[])[];
  /** The key columns of the job's first stateful step. */
  readonly key?: readonly string[];
  readonly nullValues: readonly string[];
  /** Whether to ignore Parquet's logical types, for a job whose state and output began without them. */
  readonly legacyParquet?: boolean;
  readonly tombstones?: Tombstones;
}

/** The records of one chunk that only delete their key, and so may lack any column. */
export interface Tombstones {
  /** The boolean column that marks them. */
  readonly flag: string;
  readonly eventTime: string | undefined;
  /** By record: the time for the `eventTime` column, and for other times that cannot be null. */
  readonly timestamps: ReadonlyMap<number, number>;
}

export interface RecordMessage {
  readonly record: number;
  readonly message: string;
}

export function rejectHeapBytes({ message, raw }: DecodedChunk['rejects'][number]): number {
  return REJECT_BYTES + message.length + raw.length;
}

export const REJECT_BYTES = 128;

/** Counts the dates of a chunk that can only be read with the day first, or only with the month first. */
export interface DateEvidence {
  dayFirst: number;
  monthFirst: number;
  /** Whether some dates could be read either way. */
  hasAmbiguous?: boolean;
}

/** A chunk as columns. A rejected record still takes up a row in them. */
export interface DecodedChunk {
  readonly count: number;
  /** Whether decoding stopped before the end of the chunk, at the last of `starts`. */
  readonly isPartial?: boolean;
  /** Lets the memory of `columns` be used again. */
  release?(): void;
  /** Whether every record has the same fields, so that a name in another letter case is the same field. */
  readonly hasHeader: boolean;
  /** In the order of the spec, which may have grown since. A sparse column that no record has is undefined. */
  readonly columns: readonly (Column | undefined)[];
  /** For each sparse column, the records that have a value. The column and its `words` hold only those. */
  readonly sparseRows: ReadonlyMap<string, Uint32Array>;
  /** By column name: the values that did not fit an inferred type. */
  readonly words: ReadonlyMap<string, TextColumn>;
  /** By column name: the units of its numbers, if any has one. */
  readonly units: ReadonlyMap<string, TextColumn>;
  /** The numbers of bytes and of lines before each record. One more entry has those of all that was decoded. */
  readonly starts: Uint32Array;
  readonly lines: Uint32Array;
  readonly rejects: readonly (RecordMessage & {
    readonly raw: string;
    readonly startError?: StartError;
    readonly isGap?: boolean;
  })[];
  /** The first warning on each topic. */
  readonly warnings: ReadonlyMap<string, RecordMessage>;
  /** By column and record: how much later a local time is if it lies in the second run of a repeated hour. */
  readonly dstShifts: ReadonlyMap<string, ReadonlyMap<number, number>>;
  /** The fields that the spec lacks. A chunk that has any is decoded again once the spec has them. */
  readonly profiles: ReadonlyMap<string, Profile>;
  readonly dateEvidence: ReadonlyMap<string, DateEvidence>;
  /** By column without a known decimal mark: the chunk's mark, or null if numbers were rejected for lack of it. */
  readonly decimalMarks: ReadonlyMap<string, DecimalMark | null>;
}
