import { CLOSE_ARRAY, NEWLINE } from '../../formats/constants.js';
import { chunkBytesOf } from '../../formats/decoding/chunk.js';
import { dialectAt, frameRecords } from '../../formats/decoding/framing.js';
import type { Dialect, SniffedText } from '../../formats/dialect.js';
import type { SniffHints } from '../../formats/inference/format-options.js';
import { sniffText } from '../../formats/inference/sniff.js';
import { type ByteStream, rewound } from '../reading/byte-stream.js';
import { HEAD_BYTES, showsLayout } from '../reading/options.js';
import { enterRows, findRowsAt, withRowsAt } from '../reading/wrapped-rows.js';
import type { InputFile } from './input-file.js';
import type { Spot } from './position.js';

/** What a spot keeps of the dialect there: all that the file's head does not show. */
export function spotIn(dialect: Dialect, offset: number, line: number): Spot {
  if (dialect.format === 'csv') return { offset, line, header: dialect.header };
  return { offset, line, rowsAt: dialect.format === 'json' ? dialect.rowsAt : undefined };
}

/** How to read a file from a spot on. Unless `isLastLineWhole`, a last line without a break shows nothing. */
export async function layoutOf(
  file: InputFile,
  from: Spot,
  hints: SniffHints,
  isLastLineWhole: () => Promise<boolean> = async () => true,
): Promise<{ head: Buffer; layout: SniffedText }> {
  const { head, isAll } = await readHead(file);
  const endsLine = head.length === 0 || [NEWLINE, CLOSE_ARRAY].includes(head[head.length - 1]);
  const sniffed = sniffText(head, isAll && (endsLine || (await isLastLineWhole())), hints);
  const layout = await layoutFrom(from, { file, head, sniffed, hints });
  return { head, layout: { ...layout, dialect: { ...layout.dialect, constants: hints.constants } } };
}

/** Enough of the start to hold a header, however long its lines are. */
async function readHead(file: InputFile): Promise<{ head: Buffer; isAll: boolean }> {
  for (let size = HEAD_BYTES; ; size *= 8) {
    const head = await file.peek(0, size);
    if (head.length < size || showsLayout(head)) return { head, isAll: head.length < size };
  }
}

async function layoutFrom(
  from: Spot,
  { file, head, sniffed, hints }: { file: InputFile; head: Buffer; sniffed: SniffedText; hints: SniffHints },
): Promise<SniffedText> {
  if (from.rowsAt !== undefined) return withRowsAt(sniffed, from.rowsAt);
  const { dialect, start } = sniffed;
  if (from.offset > start) return { ...sniffed, dialect: withHeader(dialect, from, head.subarray(start, from.offset)) };
  const reading = async <T>(use: (stream: ByteStream) => Promise<T>): Promise<T> => {
    const stream = rewound(file.stream(head.length), head.subarray(start));
    return use(stream).finally(() => stream.close());
  };
  const rowsAt = await reading((stream) => findRowsAt(stream, head, sniffed, hints));
  if (rowsAt === undefined) return sniffed;
  return (await reading((stream) => enterRows(stream, sniffed, rowsAt, hints.name))).layout;
}

/** Positions that version 0.1 stored have no header, so it is looked for in as much of `before` as the head holds. */
function withHeader(dialect: Dialect, { header }: Spot, before: Buffer): Dialect {
  if (dialect.format !== 'csv') return dialect;
  if (header) return { ...dialect, header };
  const { nonRowRanges } = frameRecords(chunkBytesOf(before, dialect), false);
  return dialectAt({ dialect, nonRowRanges }, before.length);
}
