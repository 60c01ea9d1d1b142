import { MillraceError } from '../../base/errors.js';
import type { Reject } from '../../contracts/context.js';
import type { Range } from '../../contracts/source.js';
import type { FileChunk, ReadContext, Reading } from './file-chunks.js';
import type { FileTree } from './file-tree.js';
import { Finder, type Found } from './finder.js';
import { parquetChunks } from './parquet-chunks.js';
import type { FilePosition, Spot } from './position.js';
import { textChunks } from './text-chunks.js';

export function chunksOf(reading: Reading, context: ReadContext): AsyncGenerator<FileChunk> {
  const { kind, size, listed } = reading.file;
  const isParquet = kind === 'parquet' || (context.hintsFor(listed.path).format === 'parquet' && size > 0);
  return isParquet ? parquetChunks(reading, context) : textChunks(reading, context);
}

/** Gives each range of a planned batch with its chunks, or with none if its input has gone. */
export async function* findRanges(
  ranges: readonly Range[],
  tree: FileTree,
  context: ReadContext,
): AsyncGenerator<[Range, AsyncIterable<FileChunk> | Iterable<FileChunk> | undefined]> {
  // A file that has the last of its ranges has them all, so packed text is checked once and unpacked in one pass.
  const furthest = new Map(ranges.map(({ split, to }) => [split, to as FilePosition]));
  let finder: Finder | undefined;
  let open: { split: string; found: Found } | undefined;
  try {
    for (const range of ranges) {
      const { split } = range;
      const from = range.from as Spot;
      const to = range.to as FilePosition;
      if (from.offset === to.offset) {
        yield [range, []];
        continue;
      }
      if (open?.split !== split || open.found.end < to.offset) {
        await open?.found.file.close();
        open = undefined;
        finder ??= new Finder(tree, context);
        const last = furthest.get(split) as FilePosition;
        const found = (await finder.find(last)) ?? (last === to ? undefined : await finder.find(to));
        open = found && { split, found };
      }
      const found = open?.found;
      yield [range, found && chunksOf({ file: found.file, split, ...found.place(from, to) }, context)];
    }
  } finally {
    await open?.found.file.close();
  }
}

export function gapOf(range: Range): Reject {
  const from = range.from as Spot;
  const to = range.to as FilePosition;
  return {
    kind: 'gap',
    reason: `lines ${from.line + 1} to ${to.line} were gone or changed when their batch was run again. What the file still has from there on is read in their place`,
    origin: { source: to.path, line: from.line + 1 },
  };
}

export function inputGone(range: Range): MillraceError {
  const from = range.from as Spot;
  const to = range.to as FilePosition;
  const lines = `${to.path}: lines ${from.line + 1} to ${Math.max(to.line, from.line + 1)}`;
  return new MillraceError(
    'INPUT_GONE',
    `${lines} belong to a batch that was planned but not finished, and have gone or changed since.\n` +
      'Put the file back as it was, or go on without them with --skip-missing (the option skipMissing).',
    { fault: lines },
  );
}
