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

export function checkFormatOptions(options: FormatOptions): void {
  const { format, delimiter, decimal, skipLines, columns, nullValues, rowsAt } = options;
  checkChoice('format', format, INPUT_FORMATS);
  checkChoice('decimal', decimal, ['.', ',']);
  checkCount('skipLines', skipLines, 0);
  if (rowsAt !== undefined) checkText('rowsAt', rowsAt);
  if (rowsAt !== undefined && format !== undefined && !format.startsWith('json'))
    throw invalidOption('format', format, "'json' or 'jsonl' where rowsAt (--rows-at) is given");
  if (delimiter !== undefined && !(typeof delimiter === 'string' && /^[^"\r\n\0\x7f-\uffff]$/.test(delimiter)))
    throw invalidOption('delimiter', delimiter, 'one ASCII character that is no quote or line break');
  for (const [name, list] of Object.entries({ columns, nullValues }))
    if (list !== undefined && !(Array.isArray(list) && list.every((item) => typeof item === 'string')))
      throw invalidOption(name, list, 'an array of strings');
}

export function hintsFor(name: string, options: FormatOptions, inferrer: SchemaInferrer): SniffHints {
  return { ...options, name, wanted: inferrer.wanted, time: inferrer.timeNames };
}
