import { resolve } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import type { SniffHints } from '../../formats/inference/format-options.js';
import type { DecodedSpan, RowSpan } from '../../formats/parquet/read.js';
import { CutShort } from '../reading/gunzip.js';
import type { FileChunk, ReadContext, Reading } from './file-chunks.js';
import type { InputFile } from './input-file.js';
import { type FilePosition, headOf, markAt, PRINT_BYTES, type RowDigest } from './position.js';

const NO_ROWS = { start: [0, 0], sum: 0 } as const;

/** The rows from `from` up to `to`, a row group at a time. */
export async function spansOf(
  file: InputFile,
  hints: SniffHints,
  from: number,
  to = Number.POSITIVE_INFINITY,
): Promise<RowSpan[]> {
  const { path, size } = file.listed;
  if (file.kind !== 'parquet')
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${path}: this file is not Parquet. Leave the format out to have it detected.`,
    );
  if (size < 12 || (await file.bytes(size - 4, size)).toString('latin1') !== 'PAR1') {
    throw new CutShort(
      'UNREADABLE_INPUT',
      `${path}: this Parquet file has no footer. If it is still being written, wait for that. Else write it again.`,
    );
  }
  const { parquetSpans } = await import('../../formats/parquet/read.js');
  return parquetSpans(hints, size, (start, stop) => file.bytes(start, stop), from, to);
}

/** A Parquet file's mark is its footer. */
export async function identityOf(file: InputFile): Promise<Pick<FilePosition, 'path' | 'head' | 'lead' | 'mark'>> {
  const { path, size } = file.listed;
  return { path: resolve(path), ...headOf(await file.bytes(0, PRINT_BYTES)), mark: await markAt(file, size) };
}

/** `before` with the first `count` rows of a span. Undefined if the two are not of the same columns. */
function withRows(before: RowDigest | undefined, { digests }: DecodedSpan, count: number): RowDigest | undefined {
  if (!before || (before.columns ?? digests.columns) !== digests.columns) return undefined;
  return { ...NO_ROWS, sum: (before.sum + digests.sums[count]) | 0, columns: digests.columns };
}

/** Of the first `count` rows. Undefined if the file has fewer. */
export async function digestOf(file: InputFile, count: number, context: ReadContext): Promise<RowDigest | undefined> {
  const spans = await spansOf(file, context.hintsFor(file.listed.path), 0, count);
  if ((spans.at(-1)?.end ?? 0) < count) return undefined;
  let digest: RowDigest | undefined = NO_ROWS;
  for (const span of spans)
    digest = withRows(digest, await (await span.load())(context.currentSpec()), span.end - span.start);
  return digest;
}

export async function* parquetChunks(
  reading: Reading,
  { hintsFor, currentSpec }: ReadContext,
): AsyncGenerator<FileChunk> {
  const { file, split, from, known } = reading;
  const { path, stamp } = file.listed;
  const spans = await spansOf(file, hintsFor(path), from.offset, reading.end);
  const identity = await identityOf(file);
  // Of the rows before the span that parts have reached.
  let before: RowDigest | undefined = from.offset === 0 ? NO_ROWS : known?.rows;
  for (const span of spans) {
    const decode = await span.load();
    // Decoded here, a damaged page fails this file alone, and not the batch.
    let last = { spec: currentSpec(), decoded: await decode(currentSpec()) };
    yield {
      split,
      source: path,
      offset: span.start,
      line: span.start,
      size: span.size,
      async decode(spec) {
        if (spec !== last.spec) last = { spec, decoded: await decode(spec) };
        return last.decoded;
      },
      locate({ startLine, endLine, endsChunk }) {
        const rows = withRows(before, last.decoded, endLine - span.start);
        if (endsChunk) before = rows;
        const endsFile = endsChunk && span === spans.at(-1);
        return {
          from: { offset: startLine, line: startLine },
          to: { ...identity, offset: endLine, line: endLine, rows, stamp: endsFile ? stamp : undefined },
        };
      },
    };
  }
}
