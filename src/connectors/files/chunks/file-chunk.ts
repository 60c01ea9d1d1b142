import type { Warn } from '../../../contracts/context.js';
import type { DecodeSpec } from '../../../formats/decoding/chunk.js';
import type { ConstantColumns } from '../../../formats/dialect.js';
import type { SniffHints } from '../../../formats/inference/format-options.js';
import type { Chunk, ChunkSlice } from '../../reading/chunk.js';
import type { ChunkCutter } from '../../reading/chunk-cutter.js';
import type { FileOffset, FilePosition } from '../stored-positions.js';
import type { LastLineRule } from '../tailing/last-line.js';
import type { InputFile } from './input-file.js';

export interface FileChunk extends Chunk {
  /** Where the chunk starts in its file. */
  readonly offset: number;
  /** Gives the start of a slice of this chunk, and the file's position after it. Slices must come in order. */
  locate(slice: ChunkSlice): { from: FileOffset; to: FilePosition };
}

/** What it takes to read any file of one source. */
export interface ReadContext {
  readonly cutter: ChunkCutter;
  readonly warn: Warn;
  hintsFor(file: InputFile): SniffHints;
  currentSpec(): DecodeSpec;
}

/** For a file whose partition values come from a Delta log, and not from the names of its folders. */
export function withConstants(context: ReadContext, constants: ConstantColumns | undefined): ReadContext {
  return constants ? { ...context, hintsFor: (file) => ({ ...context.hintsFor(file), constants }) } : context;
}

export interface ReadRequest {
  readonly file: InputFile;
  readonly split: string;
  readonly from: FileOffset;
  /** Only for a range that is read again. */
  readonly end?: number;
  /** Only for a first read: the position that it goes on from, if any, and the rule for the file's last line. */
  readonly previous?: FilePosition;
  readonly lastLine?: LastLineRule;
}
