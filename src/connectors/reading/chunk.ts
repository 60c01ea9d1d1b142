// A `Chunk` of input is decoded into a `DecodedChunk`, and a batch is made of `ChunkSlice`s of those.
// `ChunkCutter` cuts text into chunks, `ReadAhead` decodes a window of them, and `Batcher` takes slices and joins them.

import type { ColumnBatch, RowOrigin } from '../../columns/batch.js';
import type { Reject } from '../../contracts/context.js';
import type { ByteRange, DecodedChunk, DecodeSpec } from '../../formats/decoding/chunk.js';
import type { DstState, RepeatedHour } from '../../formats/values/repeated-hour.js';

/** Whole records of one split, as bytes. */
export interface Chunk {
  readonly split: string;
  /** The input's name, for messages. */
  readonly source: string;
  /** The number of lines before the chunk. Absent if the chunk directly follows the previous one. */
  readonly line?: number;
  readonly size: number;
  /** For a chunk that is read a second time: the daylight saving state that the first read began with. */
  readonly repeatedHour?: RepeatedHour;
  readonly envelopeAt?: RowOrigin['envelopeAt'];
  /** A `range` is passed only after the chunk has given a partial result. */
  decode(spec: DecodeSpec, range?: ByteRange): Promise<DecodedChunk>;
  /** Frees the bytes. The chunk will not be decoded again. */
  release?(): void;
}

/** Stands between chunks when no more input is at hand, so that a batch does not wait for it. */
export const PAUSE = 'pause';
export type Chunks<C> = AsyncIterator<C | typeof PAUSE> | Iterator<C | typeof PAUSE>;

/** The rejected records at the end of a `DecodedChunk`. There may be none. */
export interface Footer {
  readonly startByte: number;
  readonly startLine: number;
  /** False if the `DecodedChunk` has no row. Then the footer may have begun in an earlier range of the chunk. */
  readonly followsRow: boolean;
  readonly isWholeChunk: boolean;
}

/** Consecutive records of one chunk. Bytes count from the start of the chunk, and lines from the start of its split. */
export interface ChunkSlice<C = Chunk> {
  readonly chunk: C;
  readonly startByte: number;
  readonly endByte: number;
  readonly startLine: number;
  readonly endLine: number;
  /** The line at which decoding began. If `startsChunk`, only lines without a record lie between it and `startLine`. */
  readonly baseLine: number;
  readonly startsChunk: boolean;
  readonly endsChunk: boolean;
  /** Present if the slice takes the last record of its `DecodedChunk`. */
  readonly footer?: Footer;
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
  /** The slice's weight against `BatchLimits.inputBytes`. */
  readonly inputBytes: number;
  /** The daylight saving state of the slice's keys before it. Absent if no row is near a repeated hour. */
  readonly dstState: DstState | undefined;
  /** On the last slice of a `DecodedChunk`. Call it at most once, when the rows of all its slices have been copied. */
  readonly release?: () => void;
  /** The line of a row's origin, without making the origin. */
  lineOf(row: number): number;
}
