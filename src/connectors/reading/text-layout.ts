// Works out how the text of a file or a pipe is written, and where its rows start.

import { countByte } from '../../base/bytes.js';
import { MillraceError } from '../../base/errors.js';
import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { listOf, quote } from '../../base/text.js';
import { NEWLINE } from '../../formats/constants.js';
import type { SniffedText } from '../../formats/dialect.js';
import type { SniffHints } from '../../formats/inference/format-options.js';
import { startsWithJsonLines, withoutComments } from '../../formats/inference/sniff.js';
import { ArraySearch } from '../../formats/json/document.js';
import { RowSurvey } from '../../formats/json/survey.js';
import { type ByteStream, STALLED } from './byte-stream.js';
import { TruncatedInput } from './unpack.js';

const READ_BYTES = 2 ** 16;
/** How much of a file's start is used to work out how it is written. */
export const HEAD_BYTES = 256 * 2 ** 10;

/** Whether a head is enough to sniff: it is JSON, has a header and some rows, or is as long as a row may be. */
export function showsLayout(head: Buffer): boolean {
  // The pattern is anchored and unambiguous, since a head may be megabytes of one character.
  const shows = (length: number): boolean =>
    /^[^\w[{]*[[{]|^[^\r\n]*(?:[\r\n]+[^\r\n]+(?=[\r\n]|$)){3}/.test(head.toString('latin1', 0, length));
  return head.length >= MAX_RECORD_BYTES || shows(1024) || shows(head.length);
}

/**
 * The path of the rows, if the text is a JSON document that wraps them. They may lie far past `head`, so this reads
 * `stream`, which is at the layout's start.
 */
export async function findRowsAt(
  stream: ByteStream,
  head: Buffer,
  { dialect, start }: SniffedText,
  hints: SniffHints,
): Promise<string | undefined> {
  if (dialect.format !== 'json') return undefined;
  if (hints.rowsAt !== undefined) return hints.rowsAt;
  const text = head.toString('latin1', start, start + 1024);
  if (hints.wanted.length === 0 || !/^\s*(?:\[\s*)?\{/.test(withoutComments(text))) return undefined;
  // Each of several documents is a row itself.
  if (startsWithJsonLines(head.subarray(start))) return undefined;
  const survey = new RowSurvey(hints.wanted);
  const buffer = Buffer.allocUnsafe(READ_BYTES);
  for (let count = await stream.read(buffer); count !== 0; count = await stream.read(buffer)) {
    // A slow pipe may never end its document.
    const isEnough =
      count === STALLED
        ? !survey.walker.isInDocument || survey.best.length > 0
        : survey.walker.walk(buffer.subarray(0, count)) !== undefined;
    if (isEnough || survey.isRows) break;
  }
  return survey.choose(hints.name);
}

export function withRowsAt(layout: SniffedText, rowsAt: string): SniffedText {
  return { ...layout, dialect: { format: 'json', framing: 'values', rowsAt } };
}

/** Reads from the layout's start into the array at `rowsAt`. `rest` is what was read past the array's bracket. */
export async function enterRows(
  stream: ByteStream,
  layout: SniffedText,
  rowsAt: string,
  name: string,
): Promise<{ layout: SniffedText; rest: Buffer }> {
  const search = new ArraySearch(rowsAt, false);
  const survey = new RowSurvey([]);
  const buffer = Buffer.allocUnsafe(READ_BYTES);
  let { start, line } = layout;
  for (let count = await stream.read(buffer); count !== 0; count = await stream.read(buffer)) {
    const bytes = buffer.subarray(0, Math.max(0, count));
    const end = search.walker.walk(bytes);
    start += end ?? bytes.length;
    line += countByte(bytes, NEWLINE, 0, end ?? bytes.length);
    if (end !== undefined) {
      const notice = search.notice && `${name}: ${search.notice}`;
      return { layout: withRowsAt({ ...layout, start, line, notice }, rowsAt), rest: bytes.subarray(end) };
    }
    survey.walker.walk(bytes);
  }
  if (search.walker.isInDocument)
    throw new TruncatedInput(
      'UNREADABLE_INPUT',
      `${name}: this JSON document is cut short before ${quote(rowsAt)}. If it is still being written, wait for that. Else write it again.`,
    );
  throw new MillraceError(
    'UNREADABLE_INPUT',
    `${name}: there is no array at ${quote(rowsAt)}.\nCorrect --rows-at (the option rowsAt). The arrays of objects are ${listOf(survey.paths)}.`,
  );
}
