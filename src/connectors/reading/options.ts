import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { checkChoice, checkCount, checkText, invalidOption } from '../../base/options.js';
import { type FormatOptions, INPUT_FORMATS, type SniffHints } from '../../formats/inference/format-options.js';
import type { SchemaInferrer } from '../../formats/inference/schema-inferrer.js';

export const FORMAT_OPTIONS = [
  'format',
  'delimiter',
  'decimal',
  'skipLines',
  'columns',
  'nullValues',
  'rowsAt',
] as const;

/** How much of a file's start is used to work out how it is written. */
export const HEAD_BYTES = 256 * 2 ** 10;

/** Whether a start of text shows how it is written: it is JSON, has a header and some rows, or is past all use. */
export function showsLayout(head: Buffer): boolean {
  // Anchored, and with no two ways to match, since a head may be megabytes of one character.
  const shows = (length: number): boolean =>
    /^[^\w[{]*[[{]|^[^\r\n]*(?:[\r\n]+[^\r\n]+(?=[\r\n]|$)){3}/.test(head.toString('latin1', 0, length));
  return head.length >= MAX_RECORD_BYTES || shows(1024) || shows(head.length);
}

export function checkFormatOptions({
  format,
  delimiter,
  decimal,
  skipLines,
  columns,
  nullValues,
  rowsAt,
}: FormatOptions): void {
  checkChoice('format', format, INPUT_FORMATS);
  checkChoice('decimal', decimal, ['.', ',']);
  checkCount('skipLines', skipLines, 0);
  if (rowsAt !== undefined) checkText('rowsAt', rowsAt);
  if (rowsAt !== undefined && format !== undefined && !format.startsWith('json'))
    throw invalidOption('format', format, "'json' or 'jsonl' where rowsAt (--rows-at) is given");
  if (delimiter !== undefined && !(typeof delimiter === 'string' && /^[^"\r\n\0\x7f-\uffff]$/.test(delimiter))) {
    throw invalidOption('delimiter', delimiter, 'one ASCII character that is no quote or line break');
  }
  for (const [name, list] of Object.entries({ columns, nullValues })) {
    if (list !== undefined && !(Array.isArray(list) && list.every((item) => typeof item === 'string'))) {
      throw invalidOption(name, list, 'an array of strings');
    }
  }
}

export function hintsFor(name: string, options: FormatOptions, inferrer: SchemaInferrer): SniffHints {
  return { ...options, name, wanted: inferrer.wanted, time: inferrer.timeNames };
}
