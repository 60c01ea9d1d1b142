import { countByte, startsWith } from '../../base/bytes.js';
import { MillraceError } from '../../base/errors.js';
import { NEWLINE, RETURN } from '../constants.js';
import { sniffCsv } from '../csv/sniff.js';
import { kernel } from '../decoding/kernel.js';
import type { Dialect, JsonDialect, SniffedText } from '../dialect.js';
import { offsetMapper, skipBom, toUtf8 } from '../encoding.js';
import { looksLikePoints } from '../influx/records.js';
import { valueEnd } from '../json/bounds.js';
import { lineEnd } from '../lines.js';
import type { SniffHints } from './format-options.js';

const SAMPLE_BYTES = 65_536;
const OTHER_FILES: readonly (readonly [magic: string, remedy: string])[] = [
  ['PK\x03\x04', 'a zip archive or an Excel workbook. Unpack it, or save it as CSV'],
  ['\xd0\xcf\x11\xe0', 'an Excel workbook. Save it as CSV'],
  ['\x28\xb5\x2f\xfd', 'packed with Zstandard. Unpack it, or pack it with gzip'],
  ['\xfd7zXZ', 'packed with xz. Unpack it, or pack it with gzip'],
  ['BZh91AY', 'packed with bzip2. Unpack it, or pack it with gzip'],
  ['\x1f\x8b', 'packed with gzip twice. Unpack it once'],
  ['PAR1\x15', 'Parquet, which is read only from a plain file. Unpack or save it first'],
  ['SQLite format', 'an SQLite database. Export a table as CSV'],
];

export function isParquet(head: Uint8Array): boolean {
  // A first column could be called PAR1 too, but in text no control character follows.
  return startsWith(head, [0x50, 0x41, 0x52, 0x31]) && head[4] < 0x20 && ![0x09, NEWLINE, RETURN].includes(head[4]);
}

/** Detects the format and dialect of text from its first bytes. Unless they are `whole`, the last line may be cut. */
export function sniffText(head: Buffer, whole: boolean, hints: SniffHints): SniffedText {
  refuseBinary(head, hints.name);
  // A character that is cut in two would pass for another encoding.
  const text = whole ? head : head.subarray(0, head.findLastIndex((byte) => byte < 0x80) + 1);
  const utf8 = toUtf8(text);
  const sniffed = sniffUtf8(utf8, whole, hints);
  return utf8 === text ? sniffed : { ...sniffed, start: offsetMapper(text, utf8)(sniffed.start) };
}

function sniffUtf8(head: Buffer, whole: boolean, hints: SniffHints): SniffedText {
  const newline = head.includes(NEWLINE) || !head.subarray(0, -1).includes(RETURN) ? NEWLINE : RETURN;
  let from = skipBom(head, 0);
  for (let left = hints.skipLines ?? 0; left > 0 && from < head.length; left--)
    from = lineEnd(head, from, head.length, newline) + 1;
  const lines = whole ? head : head.subarray(0, head.lastIndexOf(newline) + 1);
  const dialect = sniffSelfDescribing(head.subarray(from), whole, newline, hints);
  const delimiter = hints.delimiter ?? (hints.format === 'tsv' ? '\t' : undefined);
  const sniffed = dialect ? { dialect, start: from } : sniffCsv(lines, from, newline, { ...hints, delimiter });
  const start = Math.min(sniffed.start, head.length);
  const skipsAll = whole && head.length > 0 && hints.skipLines !== undefined && from >= head.length;
  const notice = skipsAll ? `${hints.name}: nothing is left after the lines that are to be skipped.` : sniffed.notice;
  return { ...sniffed, notice, start, line: countByte(head, newline, 0, start) };
}

/** Detects JSON and line protocol, whose rows name their own fields. Undefined for CSV. */
function sniffSelfDescribing(head: Buffer, whole: boolean, newline: number, hints: SniffHints): Dialect | undefined {
  if (hints.format === 'influx') return { format: 'influx', newline };
  if (hints.format === 'csv' || hints.format === 'tsv') return undefined;
  const framing = jsonFraming(head, hints);
  if (framing) return { format: 'json', framing };
  const isTable = hints.columns !== undefined || hints.delimiter !== undefined;
  const sample = head.subarray(0, SAMPLE_BYTES);
  return !isTable && looksLikePoints(sample, whole && sample.length === head.length)
    ? { format: 'influx', newline }
    : undefined;
}

/** Input that is in no format that we read. */
export class UnknownFormat extends MillraceError {}

function refuseBinary(head: Buffer, name: string): void {
  const start = head.toString('latin1', 0, 2048);
  // A crash can leave a run of zeros in a log. That should cost one row and not the file, so a run counts once.
  const controls = start.match(/\0+|[^\s!-\xff]/g)?.length ?? 0;
  const recognised = OTHER_FILES.find(([magic]) => start.startsWith(magic))?.[1];
  if (!recognised && controls < 4 + start.length / 20) return;
  const remedy = recognised ?? 'not JSON, CSV or Parquet. Move it away, or choose files with a pattern such as "*.csv"';
  throw new UnknownFormat('UNREADABLE_INPUT', `${name}: this file is ${remedy}.`);
}

/** JSON that was copied from a web page may stand under comments, or in a Markdown fence. */
export function withoutComments(text: string): string {
  return text.replace(/^(?:(?:\/\/|\/\*|#|```).*\r?\n)+/, '');
}

/** Recognises nearly all JSON Lines cheaply, since a folder may have thousands of small files. */
export function startsWithJsonLines(head: Buffer): boolean {
  const first = /^\{"[^\r\n]*\}(?=\r?\n\{")/.exec(head.toString('latin1', 0, 1024));
  return first !== null && valueEnd(head, 0, first[0].length) === first[0].length;
}

function jsonFraming(head: Buffer, hints: SniffHints): JsonDialect['framing'] | undefined {
  if (startsWithJsonLines(head)) return 'lines';
  const text = head.toString('latin1', 0, SAMPLE_BYTES);
  const lines = text.split('\n', 100).filter((line) => line.trim() !== '');
  const objectLines = lines.filter((line) => /^\s*\{\s*"/.test(line)).length;
  // Comments above an array or an indented object do not hide it. They are rejected as rows later.
  if (/^\s*\[\s*(?:[[{\]]|$)/.test(text) || /^\s*(?:\[\s*\{|\{\s*\n\s*")/.test(withoutComments(text))) return 'values';
  if (!/^\s*\{\s*(?:["}]|$)/.test(text)) {
    if (objectLines * 2 >= lines.length && objectLines > 0)
      return /^\s*\[/.test(text) && /\},\s*\n/.test(text) ? 'values' : 'lines';
    const isValue = hints.columns === undefined && kernel().isJson(text);
    if (hints.format === undefined && !/^\s*\{/.test(text) && !isValue) return undefined;
    return /^\s*(?:\[|\{\s*\n)/.test(text) ? 'values' : 'lines';
  }
  if (hints.format === 'jsonl') return 'lines';
  // One broken first line must not decide, so the first two objects have to agree.
  const second =
    lines.length > 1 && /^\s*\{.*\}\s*$/.test(lines[1]) && kernel().isJson(lines[1]) && !/^\s/.test(lines[1]);
  const start = text.indexOf('{');
  const end = valueEnd(head, start, head.length) ?? head.length;
  const fillsLine =
    !head.subarray(start, end).includes(NEWLINE) && !/^[ \t\r]*[,{]/.test(head.toString('latin1', end, end + 20));
  return fillsLine || second ? 'lines' : 'values';
}
