import { resolve } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import type { Warn } from '../../contracts/context.js';
import { dialectAt } from '../../formats/framing.js';
import { type Hints, sniffText } from '../../formats/sniff.js';
import { CutShort } from '../reading/byte-stream.js';
import { HEAD_BYTES, showsLayout } from '../reading/options.js';
import type { Part } from '../reading/parts.js';
import type { PieceCutter } from '../reading/pieces.js';
import type { Chunk } from '../reading/read-ahead.js';
import { layoutFrom, spotIn } from './file-layout.js';
import type { InputFile } from './input-file.js';
import { type FilePosition, headOf, PRINT_BYTES, printOf, type Spot } from './position.js';

export interface FileChunk extends Chunk {
  /** Where it starts in its file. */
  readonly offset: number;
  /** Where a part of it starts, and the file's position after that part. */
  locate(part: Part<FileChunk>): { from: Spot; to: FilePosition };
}

export interface Reading {
  readonly file: InputFile;
  readonly split: string;
  readonly from: Spot;
  readonly end?: number;
  /** The position that it goes on from. */
  readonly known?: FilePosition;
  readonly hints: Hints;
  readonly cutter: PieceCutter;
  readonly warn: Warn;
  /** Whether the file has stopped changing, so that a last line with no line break is complete. */
  isSettled(): Promise<boolean>;
}

export function chunksOf(reading: Reading): AsyncGenerator<FileChunk> {
  const { file, hints } = reading;
  const isParquet = file.kind === 'parquet' || (hints.format === 'parquet' && file.listed.size > 0);
  return isParquet ? parquetChunks(reading) : textChunks(reading);
}

/** Enough of the start to hold a header, however long its lines are. */
export async function readHead(file: InputFile): Promise<{ head: Buffer; whole: boolean }> {
  for (let size = HEAD_BYTES; ; size *= 8) {
    const head = await file.bytes(0, size);
    if (head.length < size || showsLayout(head)) return { head, whole: head.length < size };
  }
}

/**
 * A position inside the file has its offset, its line and its prints. One at the end also has the file's stamp, and
 * if the last line had no line break, either `torn` (it was a row) or `retry` (it was rejected).
 */
async function* textChunks(reading: Reading): AsyncGenerator<FileChunk> {
  const { file, split, hints, cutter, warn, known } = reading;
  const { path, size, stamp } = file.listed;
  const { head, whole } = await readHead(file);
  const isComplete = async (): Promise<boolean> => file.kind === 'gzip' || reading.isSettled();
  const endsLine = head.length === 0 || [0x0a, 0x5d].includes(head[head.length - 1]);
  const sniffed = sniffText(head, whole && (endsLine || (await isComplete())), hints);
  const layout = await layoutFrom(reading.from, { file, head, sniffed, hints });
  if (layout.notice && reading.from.offset === 0) warn(`layout ${hints.name}`, layout.notice);
  const from = reading.from.offset >= layout.start ? reading.from : { offset: layout.start, line: layout.line };
  const firstBytes = Buffer.from(head.subarray(0, PRINT_BYTES));
  const stream = file.stream(from.offset, reading.end);
  const expected = file.isUnpacked ? Math.max(0, size - from.offset) : size * 4;
  let next = from.offset;
  let mark = known?.mark[1] === next ? known.mark : printOf(head.subarray(0, next), Math.min(next, head.length));
  try {
    for await (const cut of cutter.cut(stream, layout.dialect, {
      expected,
      cellsPerByte: layout.cellsPerByte,
      torn: from.torn,
    })) {
      if (cut.after === 'tail' && !(await isComplete())) return;
      const offset = next;
      const isFirst = offset === from.offset;
      if (cut.notice) warn(`layout ${hints.name}`, `${hints.name}: ${cut.notice}`);
      next += cut.span;
      if (cut.span > 0) mark = printOf(cut.ending(), next);
      const endMark = mark;
      const isTorn = cut.span === 0 ? isFirst && from.torn : cut.after === 'tail' && cut.ending().at(-1) !== 0x0a;
      const spotAt = (bytes: number, line: number): Spot => spotIn(dialectAt(cut, bytes), offset + bytes, line);
      yield {
        ...cut,
        split,
        source: path,
        offset,
        line: isFirst ? from.line : undefined,
        locate({ decoded, from: first, to, line }) {
          const atEnd = to === decoded.count;
          const bytes = atEnd ? cut.span : decoded.starts[to];
          const start =
            first === 0
              ? { ...spotAt(0, line), torn: isFirst && from.torn }
              : spotAt(decoded.starts[first], line + decoded.lines[first]);
          const refused = atEnd && cut.after === 'tail' && decoded.rejects.length === decoded.count && !start.torn;
          const position: FilePosition = {
            path: resolve(path),
            ...spotAt(bytes, line + decoded.lines[to]),
            ...headOf(firstBytes.subarray(0, offset + bytes)),
            mark: atEnd ? endMark : printOf(cut.bytes().subarray(0, bytes), offset + bytes),
            stamp: atEnd && (cut.after === 'end' || cut.after === 'tail') ? stamp : undefined,
            ...(refused ? { retry: spotAt(0, line) } : { torn: (atEnd && isTorn) || undefined }),
          };
          return { from: start, to: position };
        },
      };
    }
  } finally {
    await stream.close();
  }
}

async function* parquetChunks({ file, split, from, end }: Reading): AsyncGenerator<FileChunk> {
  const { path, size, stamp } = file.listed;
  if (file.kind !== 'parquet')
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${path}: this file is not Parquet. Leave the format out to have it detected.`,
    );
  const last = await file.bytes(Math.max(0, size - PRINT_BYTES), size);
  if (size < 12 || last.toString('latin1', last.length - 4) !== 'PAR1') {
    throw new CutShort(
      'UNREADABLE_INPUT',
      `${path}: this Parquet file has no footer. If it is still being written, wait for that. Else write it again.`,
    );
  }
  const identity = {
    path: resolve(path),
    ...headOf(await file.bytes(0, PRINT_BYTES)),
    mark: printOf(last, size),
  };
  const { parquetSpans } = await import('../../formats/parquet/read.js');
  const spans = await parquetSpans(
    path,
    size,
    (start, stop) => file.bytes(start, stop),
    from.offset,
    end ?? Number.POSITIVE_INFINITY,
  );
  for (const span of spans) {
    const spot = (row: number): Spot => ({ offset: span.start + row, line: span.start + row });
    yield {
      split,
      source: path,
      offset: span.start,
      line: span.start,
      size: span.size,
      decode: await span.load(),
      locate: (part) => ({
        from: spot(part.from),
        to: {
          ...identity,
          ...spot(part.to),
          stamp: span === spans.at(-1) && part.to === part.decoded.count ? stamp : undefined,
        },
      }),
    };
  }
}
