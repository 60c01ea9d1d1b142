import { resolve } from 'node:path';
import { NEWLINE } from '../../../formats/constants.js';
import { dialectAt } from '../../../formats/decoding/framing.js';
import type { Dialect } from '../../../formats/dialect.js';
import type { SniffHints } from '../../../formats/inference/format-options.js';
import type { TextChunk } from '../../reading/chunk-cutter.js';
import type { FileOffset, FilePosition } from '../stored-positions.js';
import type { FileChunk, ReadContext, ReadRequest } from './file-chunk.js';
import { layoutOf } from './file-layout.js';
import { FINGERPRINT_BYTES, fingerprintBefore, fingerprintOf, headOf } from './fingerprints.js';
import { parquetChunks } from './parquet-chunks.js';
import { RowDigester } from './row-digester.js';

const NO_FINGERPRINT = fingerprintOf(new Uint8Array(0));

/** The last chunk of a file has `unreadBytes`: the length of the unfinished line after it, or 0. */
type FileText = TextChunk & { readonly unreadBytes?: number };

export function readChunks(request: ReadRequest, context: ReadContext): AsyncGenerator<FileChunk> {
  const { file } = request;
  const isParquet = file.kind === 'parquet' || (context.hintsFor(file).format === 'parquet' && file.size > 0);
  return isParquet ? parquetChunks(request, context) : textChunks(request, context);
}

/**
 * A position inside the file has its offset, its line and its checksums. One at the end also has the file's stamp, and
 * if the last line had no line break, `unfinishedAt` (it waits), `torn` (it was a row) or `retry` (it was rejected).
 */
async function* textChunks(request: ReadRequest, context: ReadContext): AsyncGenerator<FileChunk> {
  const { file, split, previous, lastLine, end } = request;
  const { path, stamp } = file.stat;
  const { cutter, warn } = context;
  const hints = context.hintsFor(file);
  const { head, layout } = await layoutOf(file, hints, request.from, async () => lastLine?.mayBeWhole() ?? true);
  if (layout.notice && request.from.offset === 0) warn(`layout ${path}`, layout.notice);
  const from = request.from.offset >= layout.start ? request.from : { offset: layout.start, line: layout.line };
  const firstBytes = Buffer.from(head.subarray(0, FINGERPRINT_BYTES));
  const digester = lastLine && (await RowDigester.open(request, from, layout));
  const fileMembers = {
    path: resolve(path),
    flushesBlocks: lastLine?.flushesBlocks || undefined,
    renamedAt: previous?.renamedAt === stamp ? stamp : undefined,
  };
  const readsTo = Math.min(file.size, end ?? file.size);
  const expectedBytes = file.isSeekable ? Math.max(0, readsTo - from.offset) : file.size * 4;
  let next = from.offset;
  let mark = previous?.mark ?? NO_FINGERPRINT;
  if (mark[1] !== next) mark = next === 0 ? NO_FINGERPRINT : await fingerprintBefore(file, next);
  const chunks = cutter.cut(file.stream(from.offset, end), layout.dialect, { expectedBytes, torn: from.torn });
  for await (const chunk of withoutUnfinishedLine(chunks, request, hints)) {
    const { span, after, unreadBytes } = chunk;
    const offset = next;
    const isFirst = offset === from.offset;
    if (chunk.notice) warn(`layout ${path}`, `${path}: ${chunk.notice}`);
    next += span;
    if (span > 0) mark = fingerprintOf(chunk.lastBytes(), next);
    const endMark = mark;
    const digestsAfter = digester?.add(chunk, offset);
    const isTorn = span === 0 ? isFirst && from.torn : after === 'tail' && chunk.lastBytes().at(-1) !== NEWLINE;
    const endsFile = unreadBytes !== undefined;
    const isUnfinished = endsFile && (unreadBytes > 0 || file.hasUnwrittenEnd || file.truncation);
    const endMembers = endsFile && { stamp, unfinishedAt: isUnfinished ? next + unreadBytes : undefined };
    const offsetAt = (byte: number, line: number): FileOffset => offsetIn(dialectAt(chunk, byte), offset + byte, line);
    yield {
      ...chunk,
      split,
      source: path,
      offset,
      line: isFirst ? from.line : undefined,
      locate(slice) {
        const { startsChunk, endsChunk, baseLine } = slice;
        const bytes = endsChunk ? span : slice.endByte;
        const start = startsChunk
          ? { ...offsetAt(0, baseLine), torn: isFirst && from.torn }
          : offsetAt(slice.startByte, slice.startLine);
        const isTail = endsChunk && after === 'tail' && !start.torn;
        const isRejected = isTail && slice.footer?.isWholeChunk;
        const sliceEnd = { ...offsetAt(bytes, slice.endLine), torn: (endsChunk && isTorn && !isRejected) || undefined };
        const position: FilePosition = {
          ...fileMembers,
          ...sliceEnd,
          ...headOf(firstBytes.subarray(0, offset + bytes)),
          mark: endsChunk ? endMark : fingerprintOf(chunk.bytes().subarray(0, bytes), offset + bytes),
          ...digestsAfter?.(slice, sliceEnd),
          ...(endsChunk && endMembers),
          retry: isRejected ? offsetAt(0, baseLine) : undefined,
          lastLine: sliceEnd.torn && (isTail ? offsetAt(0, baseLine) : previous?.lastLine),
        };
        return { from: start, to: position };
      },
    };
  }
}

async function* withoutUnfinishedLine(
  chunks: AsyncIterable<TextChunk>,
  { lastLine }: ReadRequest,
  hints: SniffHints,
): AsyncGenerator<FileText> {
  let beforeTail: TextChunk | undefined;
  for await (const chunk of chunks) {
    if (chunk.after === 'tail-follows') beforeTail = chunk;
    else if (chunk.after !== 'tail') yield chunk.after === 'end' ? { ...chunk, unreadBytes: 0 } : chunk;
    else {
      const isWhole = (await lastLine?.isWhole(chunk, hints)) ?? true;
      if (beforeTail) yield isWhole ? beforeTail : { ...beforeTail, unreadBytes: chunk.span };
      if (isWhole) yield { ...chunk, unreadBytes: 0 };
    }
  }
}

/** An offset keeps the part of the dialect that the file's head does not show. */
function offsetIn(dialect: Dialect, offset: number, line: number): FileOffset {
  if (dialect.format === 'csv') return { offset, line, header: dialect.header };
  return { offset, line, rowsAt: dialect.format === 'json' ? dialect.rowsAt : undefined };
}
