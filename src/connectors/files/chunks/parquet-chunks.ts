import { resolve } from 'node:path';
import { MillraceError } from '../../../base/errors.js';
import type { DecodedSpan, RowSpan } from '../../../formats/parquet/read.js';
import { TruncatedInput } from '../../reading/unpack.js';
import type { FilePosition, RowDigest } from '../stored-positions.js';
import type { FileChunk, ReadContext, ReadRequest } from './file-chunk.js';
import { FINGERPRINT_BYTES, fingerprintBefore, headOf } from './fingerprints.js';
import type { InputFile } from './input-file.js';

const NO_ROWS = { start: [0, 0], sum: 0 } as const;

/** The rows from `from` up to `to`, as one span for each row group. */
export async function spansOf(file: InputFile, context: ReadContext, from: number, to = Infinity): Promise<RowSpan[]> {
  const { path, size } = file.stat;
  if (file.kind !== 'parquet')
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${path}: this file is not Parquet. Leave the format out to have it detected.`,
    );
  if (size < 12 || (await file.bytes(size - 4, size)).toString('latin1') !== 'PAR1')
    throw new TruncatedInput(
      'UNREADABLE_INPUT',
      `${path}: this Parquet file has no footer. If it is still being written, wait for that. Else write it again.`,
    );
  const { parquetSpans } = await import('../../../formats/parquet/read.js');
  return parquetSpans(context.hintsFor(file), size, (start, stop) => file.bytes(start, stop), from, to);
}

export async function identifyParquet(file: InputFile): Promise<Pick<FilePosition, 'path' | 'head' | 'lead' | 'mark'>> {
  const head = headOf(await file.bytes(0, FINGERPRINT_BYTES));
  return { path: resolve(file.stat.path), ...head, mark: await fingerprintBefore(file, file.stat.size) };
}

/** Extends a digest by the first `count` rows of a span. Undefined if the two cover different columns. */
function extendDigest(before: RowDigest | undefined, { digests }: DecodedSpan, count: number): RowDigest | undefined {
  if (!before || (before.columns ?? digests.columns) !== digests.columns) return undefined;
  return { ...NO_ROWS, sum: (before.sum + digests.sums[count]) | 0, columns: digests.columns };
}

/** The digest of the first `count` rows. Undefined if the file has fewer. */
export async function digestParquet(
  file: InputFile,
  count: number,
  context: ReadContext,
): Promise<RowDigest | undefined> {
  const spans = await spansOf(file, context, 0, count);
  if ((spans.at(-1)?.end ?? 0) < count) return undefined;
  let digest: RowDigest | undefined = NO_ROWS;
  for (const span of spans)
    digest = extendDigest(digest, await (await span.load())(context.currentSpec()), span.end - span.start);
  return digest;
}

/** A chunk is a row group, and each row counts as one line. */
export async function* parquetChunks(request: ReadRequest, context: ReadContext): AsyncGenerator<FileChunk> {
  const { file, split, from, end, previous } = request;
  const { path, stamp } = file.stat;
  const spans = await spansOf(file, context, from.offset, end);
  const identity = await identifyParquet(file);
  // The digest of the rows before the span that slices have reached.
  let before: RowDigest | undefined = from.offset === 0 ? NO_ROWS : previous?.rows;
  for (const span of spans) {
    const decode = await span.load();
    // The first decoding happens here, so that a damaged page fails only this file, and not the batch.
    let last = { spec: context.currentSpec(), decoded: await decode(context.currentSpec()) };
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
        const rows = extendDigest(before, last.decoded, endLine - span.start);
        if (endsChunk) before = rows;
        const endsFile = endsChunk && span === spans.at(-1);
        const to = { ...identity, offset: endLine, line: endLine, rows, stamp: endsFile ? stamp : undefined };
        return { from: { offset: startLine, line: startLine }, to };
      },
    };
  }
}
