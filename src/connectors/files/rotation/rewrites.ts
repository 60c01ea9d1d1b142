// Compares a file that may have been written anew with the rows that were read up to a position.

import { checksum } from '../../../base/hash.js';
import { CLOSE_ARRAY, CLOSE_OBJECT, SPACE } from '../../../formats/constants.js';
import type { ReadContext } from '../chunks/file-chunk.js';
import { layoutOf } from '../chunks/file-layout.js';
import { crcIn, FINGERPRINT_BYTES, fingerprintBefore, hashHeader, headOf, scanText } from '../chunks/fingerprints.js';
import type { InputFile } from '../chunks/input-file.js';
import { HASH_DIGITS, HASHED_BYTES, HASHED_LINES, hashedLength, hashLines, lineEndOf } from '../chunks/line-hashes.js';
import { digestParquet, identifyParquet } from '../chunks/parquet-chunks.js';
import { hasSameInode, parseStamp } from '../discovery/file-stat.js';
import { FILE_START, type FileOffset, type FilePosition, type RowDigest, toFileOffset } from '../stored-positions.js';
import { isJsonObject } from '../tailing/last-line.js';
import type { WriterDetector, WriterSign } from '../tailing/writer-detector.js';

const REWRITTEN = 'it starts as it did when it was read, but is shorter, and may still be being written again';

/**
 * For a file that has a position's fingerprints: whether the rows between them are the same too. A large file that
 * has only grown is not checked, or a log would be read whole at every trigger.
 */
export async function isUnedited(file: InputFile, position: FilePosition, context: ReadContext): Promise<boolean> {
  const { rows, stamp, offset } = position;
  if (!rows || stamp === file.stat.stamp) return true;
  if (file.kind === 'parquet') {
    const now = await digestParquet(file, offset, context);
    return now?.columns !== rows.columns || now?.sum === rows.sum;
  }
  const sizeBefore = file.kind === 'plain' || !stamp ? offset : parseStamp(stamp).size;
  const hasGrown = hasSameInode(file.stat, stamp) && (file.size > sizeBefore || file.hasUnwrittenEnd);
  if (hasGrown && offset > HASHED_BYTES) return true;
  return (await crcIn(file, rows.start[0], (rows.end ?? position).offset)) === rows.sum;
}

/** If the file starts with the rows that were read, under whatever title, gives its position after them. */
export async function findRows(
  file: InputFile,
  position: FilePosition,
  context: ReadContext,
): Promise<FilePosition | undefined> {
  const { rows, path, offset, line, lastLine } = position;
  if (!rows) return undefined;
  if (file.kind === 'parquet') {
    const now = await digestParquet(file, offset, context);
    const isSame = now?.columns === rows.columns && now?.sum === rows.sum;
    return isSame ? { ...(await identifyParquet(file)), offset, line, rows } : undefined;
  }
  const { head, layout } = await layoutOf(file, context.hintsFor(file));
  const start = [layout.start, layout.line] as const;
  const end = shiftOffset(rows.end ?? position, rows.start, start);
  if (end.offset === layout.start)
    return { path, ...FILE_START, ...headOf(new Uint8Array(0)), mark: await fingerprintBefore(file, 0) };
  if (rows.columns !== hashHeader(layout.dialect)) return undefined;
  if ((await crcIn(file, layout.start, end.offset)) !== rows.sum) return undefined;
  return {
    path,
    ...end,
    ...headOf(head.subarray(0, Math.min(FINGERPRINT_BYTES, end.offset))),
    mark: await fingerprintBefore(file, end.offset),
    rows: { ...rows, start, end: undefined },
    lastLine: lastLine && shiftOffset(lastLine, rows.start, start),
  };
}

/** Where an offset lies once the start of the rows has moved. */
export function shiftOffset(at: FileOffset, from: RowDigest['start'], to: RowDigest['start']): FileOffset {
  return { ...toFileOffset(at), offset: at.offset + to[0] - from[0], line: at.line + to[1] - from[1] };
}

/**
 * Whether a file has nothing but the first of the rows that were read. Only the first lines are hashed, so a shorter
 * file must also be older than the last change that was read: a later one may be another export.
 */
export async function hasOnlyReadRows(file: InputFile, position: FilePosition, context: ReadContext): Promise<boolean> {
  const { rows, stamp } = position;
  const { start, lineEnd, text, isAll } = await readFirstRows(file, context);
  if (!rows?.prints?.startsWith(hashLines(text, lineEnd, lineEnd !== CLOSE_OBJECT && isAll))) return false;
  const end = start + (rows.end ?? position).offset - rows.start[0];
  const rest = await file.bytes(end - 1, end + FINGERPRINT_BYTES);
  if (rest.length > 0) return hasNoRow(rest.subarray(1), lineEnd) && (await crcIn(file, start, end)) === rows.sum;
  const isAllHashed = isAll && hashedLength(text, lineEnd) === text.length;
  return isAllHashed || (stamp !== undefined && file.stat.changedAt <= parseStamp(stamp).changedAt);
}

/**
 * For a file that lacks some of the rows that were read: why it may yet get them, or `'empty'` if it has no row at all.
 * Undefined if it has other content.
 */
export async function detectRewrite(
  file: InputFile,
  position: FilePosition,
  context: ReadContext,
  writers: WriterDetector,
): Promise<WriterSign | 'empty' | undefined> {
  if (file.kind === 'parquet') return undefined;
  const { start, lineEnd, text, isAll } = await readFirstRows(file, context);
  if (hasNoRow(text, lineEnd)) return 'empty';
  const { rows } = position;
  const end = rows?.end ?? position;
  const endNow = rows ? start + end.offset - rows.start[0] : position.offset;
  if (endNow === 0 || (await file.bytes(endNow - 1, endNow)).length > 0) return undefined;
  const startsAlike = (withLastLine: boolean): boolean =>
    rows?.prints?.startsWith(hashLines(text, lineEnd, withLastLine)) ?? true;
  if (!startsAlike(isAll && isJsonObject(text.subarray(text.lastIndexOf(lineEnd) + 1)))) return undefined;

  const sign = writers.forAnHour(file, REWRITTEN);
  const writer = sign && (await writers.anySign(file));
  if (!sign || writer) return writer && { reason: REWRITTEN, until: writer.until };
  if (file.truncation) return sign;
  if (!rows) return undefined;
  const isAllHashed = isAll && hashLines(text, lineEnd, true).length < HASHED_LINES * HASH_DIGITS;
  if (isAllHashed && startsAlike(true)) return sign;
  // The hashes do not cover the file. An edit or another export has as many lines, or the same end, or a new inode.
  if (!hasSameInode(file.stat, position.stamp)) return undefined;
  const { lines, last } = await scanText(file, start);
  const [markStart, markEnd, markSum] = position.mark;
  const isOpenArray = lineEnd === CLOSE_OBJECT && !last.subarray(-256).includes(CLOSE_ARRAY);
  const hasSameEnd = checksum(last.subarray(markStart - markEnd)) === markSum;
  return (lines < end.line - rows.start[1] || isOpenArray) && !hasSameEnd ? sign : undefined;
}

async function readFirstRows(
  file: InputFile,
  context: ReadContext,
): Promise<{ start: number; lineEnd: number; text: Buffer; isAll: boolean }> {
  const { start, dialect } = (await layoutOf(file, context.hintsFor(file))).layout;
  const text = await file.bytes(start, start + HASHED_BYTES);
  return { start, lineEnd: lineEndOf(dialect), text, isAll: text.length < HASHED_BYTES };
}

/** `text` is what follows a row or a header. */
function hasNoRow(text: Buffer, lineEnd: number): boolean {
  const first = text.find((byte) => byte > SPACE);
  return first === undefined || (lineEnd === CLOSE_OBJECT && first === CLOSE_ARRAY);
}
