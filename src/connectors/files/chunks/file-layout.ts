import { CLOSE_ARRAY, NEWLINE } from '../../../formats/constants.js';
import { chunkBytesOf } from '../../../formats/decoding/chunk.js';
import { dialectAt, frameRecords } from '../../../formats/decoding/framing.js';
import type { Dialect, SniffedText } from '../../../formats/dialect.js';
import type { SniffHints } from '../../../formats/inference/format-options.js';
import { sniffText } from '../../../formats/inference/sniff.js';
import { type ByteStream, pushBack } from '../../reading/byte-stream.js';
import { enterRows, findRowsAt, HEAD_BYTES, showsLayout, withRowsAt } from '../../reading/text-layout.js';
import { FILE_START, type FileOffset } from '../stored-positions.js';
import type { InputFile } from './input-file.js';

/** Works out how a text file is written from `from` on. A last line without a break counts only if `isLastLineWhole`. */
export async function layoutOf(
  file: InputFile,
  hints: SniffHints,
  from = FILE_START,
  isLastLineWhole: () => Promise<boolean> = async () => true,
): Promise<{ head: Buffer; layout: SniffedText }> {
  let size = HEAD_BYTES;
  let head = await file.peek(0, size);
  while (head.length >= size && !showsLayout(head)) {
    size *= 8;
    head = await file.peek(0, size);
  }
  const endsLine = head.length === 0 || [NEWLINE, CLOSE_ARRAY].includes(head[head.length - 1]);
  let layout = sniffText(head, head.length < size && (endsLine || (await isLastLineWhole())), hints);
  const { dialect, start } = layout;
  if (from.rowsAt !== undefined) layout = withRowsAt(layout, from.rowsAt);
  else if (from.offset > start)
    layout = { ...layout, dialect: withHeader(dialect, from, head.subarray(start, from.offset)) };
  else {
    const openText = (): ByteStream => pushBack(file.stream(head.length), head.subarray(start));
    const rowsAt = await findRowsAt(openText(), head, layout, hints);
    if (rowsAt !== undefined) layout = (await enterRows(openText(), layout, rowsAt, hints.name)).layout;
  }
  return { head, layout: { ...layout, dialect: { ...layout.dialect, constants: hints.constants } } };
}

/** Positions that version 0.1 stored have no header, so it is looked for in the bytes `before` the offset. */
function withHeader(dialect: Dialect, { header }: FileOffset, before: Buffer): Dialect {
  if (dialect.format !== 'csv') return dialect;
  if (header) return { ...dialect, header };
  const { nonRowRanges } = frameRecords(chunkBytesOf(before, dialect), false);
  return dialectAt({ dialect, nonRowRanges }, before.length);
}
