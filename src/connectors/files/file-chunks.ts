import type { Warn } from '../../contracts/context.js';
import type { DecodeSpec } from '../../formats/decoding/chunk.js';
import type { SniffHints } from '../../formats/inference/format-options.js';
import type { Chunk, ChunkSlice } from '../reading/chunk.js';
import type { ChunkCutter } from '../reading/chunk-cutter.js';
import type { InputFile } from './input-file.js';
import type { LastLine } from './last-line.js';
import type { FilePosition, Spot } from './position.js';

export interface FileChunk extends Chunk {
  /** Where it starts in its file. */
  readonly offset: number;
  /** Where a part of it starts, and the file's position after that part. Parts have to come in order. */
  locate(slice: ChunkSlice): { from: Spot; to: FilePosition };
}

/** What it takes to read any file of one source. */
export interface ReadContext {
  readonly cutter: ChunkCutter;
  readonly warn: Warn;
  hintsFor(path: string): SniffHints;
  currentSpec(): DecodeSpec;
}

/** A stretch of one file to read. */
export interface Reading {
  readonly file: InputFile;
  readonly split: string;
  readonly from: Spot;
  /** Only for a range that is read again. */
  readonly end?: number;
  /** For one that is read for the first time: the position that it goes on from, and the rule for its last line. */
  readonly known?: FilePosition;
  readonly lastLine?: LastLine;
}
