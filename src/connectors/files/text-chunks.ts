import { resolve } from 'node:path';
import { NEWLINE } from '../../formats/constants.js';
import { dialectAt } from '../../formats/decoding/framing.js';
import type { SniffHints } from '../../formats/inference/format-options.js';
import type { TextChunk } from '../reading/chunk-cutter.js';
import type { FileChunk, ReadContext, Reading } from './file-chunks.js';
import { layoutOf, spotIn } from './file-layout.js';
import { type FilePosition, headOf, markAt, PRINT_BYTES, printOf, type Spot } from './position.js';
import { RowTracker } from './row-tracker.js';

const NO_MARK = printOf(new Uint8Array(0), 0);

/** A cut, and for the file's last one the length of a line that follows it and is left unread. */
type FileCut = TextChunk & { readonly leaves?: number };

/** Leaves out a last line that is not whole. */
async function* wholeCuts(
  cuts: AsyncIterable<TextChunk>,
  { lastLine }: Reading,
  hints: SniffHints,
): AsyncGenerator<FileCut> {
  let beforeTail: TextChunk | undefined;
  for await (const cut of cuts) {
    if (cut.after === 'tail-follows') beforeTail = cut;
    else if (cut.after !== 'tail') yield cut.after === 'end' ? { ...cut, leaves: 0 } : cut;
    else {
      const isWhole = (await lastLine?.isWhole(cut, hints)) ?? true;
      if (beforeTail) yield isWhole ? beforeTail : { ...beforeTail, leaves: cut.span };
      if (isWhole) yield { ...cut, leaves: 0 };
    }
  }
}

/**
 * A position inside the file has its offset, its line and its prints. One at the end also has the file's stamp, and
 * if the last line had no line break, `unfinishedAt` (it waits), `torn` (it was a row) or `retry` (it was rejected).
 */
export async function* textChunks(reading: Reading, context: ReadContext): AsyncGenerator<FileChunk> {
  const { file, split, known, lastLine } = reading;
  const { path, stamp } = file.listed;
  const { cutter, warn } = context;
  const hints = context.hintsFor(path);
  const { head, layout } = await layoutOf(file, reading.from, hints, async () => lastLine?.mayBeWhole() ?? true);
  if (layout.notice && reading.from.offset === 0) warn(`layout ${path}`, layout.notice);
  const from = reading.from.offset >= layout.start ? reading.from : { offset: layout.start, line: layout.line };
  const firstBytes = Buffer.from(head.subarray(0, PRINT_BYTES));
  const tracker = lastLine && (await RowTracker.from(reading, from, layout));
  const life = {
    path: resolve(path),
    flushesBlocks: lastLine?.flushesBlocks || undefined,
    renamedAt: known?.renamedAt === stamp ? stamp : undefined,
  };
  const expected = file.isUnpacked
    ? Math.max(0, Math.min(file.size, reading.end ?? file.size) - from.offset)
    : file.size * 4;
  const cutting = { expectedBytes: expected, torn: from.torn };
  let next = from.offset;
  let mark = known?.mark[1] === next ? known.mark : next === 0 ? NO_MARK : await markAt(file, next);
  for await (const cut of wholeCuts(
    cutter.cut(file.stream(from.offset, reading.end), layout.dialect, cutting),
    reading,
    hints,
  )) {
    const offset = next;
    const isFirst = offset === from.offset;
    if (cut.notice) warn(`layout ${path}`, `${path}: ${cut.notice}`);
    next += cut.span;
    if (cut.span > 0) mark = printOf(cut.lastBytes(), next);
    const endMark = mark;
    const digest = tracker?.add(cut, offset);
    const isTorn = cut.span === 0 ? isFirst && from.torn : cut.after === 'tail' && cut.lastBytes().at(-1) !== NEWLINE;
    const isUnfinished = cut.leaves !== undefined && (cut.leaves > 0 || file.hasUnwrittenEnd || file.cutShort);
    const atFileEnd =
      cut.leaves === undefined ? {} : { stamp, unfinishedAt: isUnfinished ? next + cut.leaves : undefined };
    const spotAt = (bytes: number, line: number): Spot => spotIn(dialectAt(cut, bytes), offset + bytes, line);
    yield {
      ...cut,
      split,
      source: path,
      offset,
      line: isFirst ? from.line : undefined,
      locate(slice) {
        const { startsChunk, endsChunk, baseLine } = slice;
        const bytes = endsChunk ? cut.span : slice.endByte;
        const start = startsChunk
          ? { ...spotAt(0, baseLine), torn: isFirst && from.torn }
          : spotAt(slice.startByte, slice.startLine);
        const isTail = endsChunk && cut.after === 'tail' && !start.torn;
        const isRejected = isTail && slice.footer?.isWholeChunk;
        const spot = { ...spotAt(bytes, slice.endLine), torn: (endsChunk && isTorn && !isRejected) || undefined };
        const position: FilePosition = {
          ...life,
          ...spot,
          ...headOf(firstBytes.subarray(0, offset + bytes)),
          mark: endsChunk ? endMark : printOf(cut.bytes().subarray(0, bytes), offset + bytes),
          ...digest?.(slice, spot),
          ...(endsChunk && atFileEnd),
          retry: isRejected ? spotAt(0, baseLine) : undefined,
          lastLine: spot.torn && (isTail ? spotAt(0, baseLine) : known?.lastLine),
        };
        return { from: start, to: position };
      },
    };
  }
}
