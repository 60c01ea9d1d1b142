import { createHash } from 'node:crypto';
import { messageOf } from '../../base/errors.js';
import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { SqlError } from '../syntax/tokens.js';
import { BOOLEAN, INT, STRING } from '../values/types.js';
import type { CallBinding, Expression, SqlFunction } from './expression.js';
import { argumentsOf, cast, combine, literalOf, scalar, strict, typedArguments } from './expression.js';

const ANY_ONE = 0;
const ANY_RUN = 1;

/** SQL counts code points, and some of those are two units of a JavaScript string. */
const characters = (text: string): string[] | string => (/[\ud800-\udfff]/.test(text) ? [...text] : text);

function slice(text: string, from: number, to?: number): string {
  const part = characters(text).slice(from, to);
  return typeof part === 'string' ? part : part.join('');
}

function substring(text: string, position: number, length = Number.POSITIVE_INFINITY): string | null {
  const from = position > 0 ? position - 1 : position === 0 ? 0 : characters(text).length + position;
  return length < 0 ? null : from < 0 ? '' : slice(text, from, from + length);
}

function trim(side: string, text: string, unwanted = ' '): string {
  const all = characters(text);
  let from = 0;
  let to = all.length;
  while (side !== 'TRAILING' && from < to && unwanted.includes(all[from])) from++;
  while (side !== 'LEADING' && to > from && unwanted.includes(all[to - 1])) to--;
  return slice(text, from, to);
}

function pad(side: 'padStart' | 'padEnd'): SqlFunction {
  return scalar(STRING, [STRING, INT, STRING], (text: string, length: number, filler: string) => {
    if (length > MAX_RECORD_BYTES) throw new Error('the text would be longer than 16 MB, which is the limit');
    return length < 0 || filler === '' ? null : text.slice(0, length)[side](length, filler);
  });
}

function likePattern(pattern: string, escaper = '\\'): (string | number)[] {
  const parts: (string | number)[] = [];
  const all = [...pattern];
  for (let i = 0; i < all.length; i++) {
    if (all[i] === escaper && ['%', '_', escaper].includes(all[i + 1])) parts.push(all[++i]);
    else parts.push(all[i] === '%' ? ANY_RUN : all[i] === '_' ? ANY_ONE : all[i]);
  }
  return parts;
}

/** Backtracks only to the last %, so no pattern takes exponential time, as a regular expression could. */
function isLike(text: ArrayLike<string>, pattern: readonly (string | number)[]): boolean {
  let at = 0;
  let part = 0;
  let run = -1;
  let runEnd = 0;
  while (at < text.length) {
    if (pattern[part] === ANY_RUN) [run, runEnd] = [part++, at];
    else if (pattern[part] === ANY_ONE || pattern[part] === text[at]) [at, part] = [at + 1, part + 1];
    else if (run < 0) return false;
    else [at, part] = [++runEnd, run + 1];
  }
  return pattern.every((item, i) => i < part || item === ANY_RUN);
}

function like(call: CallBinding): Expression {
  const args = typedArguments(call, [STRING, STRING, STRING], 2);
  const given = args.slice(1).map((arg) => arg.constant);
  const compiled = given.every((value) => typeof value === 'string') ? likePattern(given[0], given[1]) : undefined;
  return strict(BOOLEAN, call.at, args, (text: string, pattern: string, escaper?: string) =>
    isLike(characters(text), compiled ?? likePattern(pattern, escaper)),
  );
}

/** The pattern must be a literal, so that data never chooses a regular expression. */
function patternOf(call: CallBinding, flags: string): RegExp {
  const text = String(literalOf(call, argumentsOf(call, 2, 3)[1]));
  try {
    return new RegExp(text.replace(/^\(\?i\)/, ''), text.startsWith('(?i)') ? `${flags}i` : flags);
  } catch (error) {
    throw new SqlError(call.args[1].at, `${messageOf(error)}.`);
  }
}

function withRegExp(flags: string, make: (pattern: RegExp) => SqlFunction): SqlFunction {
  return (call) => make(patternOf(call, flags))(call);
}

const textsOf = (call: CallBinding): Expression[] =>
  argumentsOf(call, 1, Number.POSITIVE_INFINITY).map((arg) => cast(arg, STRING, call.zone));
const concat: SqlFunction = (call) => strict(STRING, call.at, textsOf(call), (...texts: string[]) => texts.join(''));
const length = scalar(INT, [STRING], (text: string) => characters(text).length);
const hash = (name: string): SqlFunction =>
  scalar(STRING, [STRING], (text: string) => createHash(name).update(text).digest('hex'));

export const STRINGS: Record<string, SqlFunction> = {
  '||': concat,
  CONCAT: concat,
  CONCAT_WS: (call) =>
    combine(STRING, call.at, textsOf(call), (readers) => (row) => {
      const [separator, ...texts] = readers.map((read) => read(row));
      return separator === null ? null : texts.filter((text) => text !== null).join(separator as string);
    }),
  UPPER: scalar(STRING, [STRING], (text: string) => text.toUpperCase()),
  LOWER: scalar(STRING, [STRING], (text: string) => text.toLowerCase()),
  CHAR_LENGTH: length,
  CHARACTER_LENGTH: length,
  TRIM: scalar(STRING, [STRING, STRING, STRING], trim, 2),
  LTRIM: scalar(STRING, [STRING, STRING], (text: string, unwanted?: string) => trim('LEADING', text, unwanted), 1),
  RTRIM: scalar(STRING, [STRING, STRING], (text: string, unwanted?: string) => trim('TRAILING', text, unwanted), 1),
  SUBSTRING: scalar(STRING, [STRING, INT, INT], substring, 2),
  SUBSTR: scalar(STRING, [STRING, INT, INT], substring, 2),
  LEFT: scalar(STRING, [STRING, INT], (text: string, count: number) => slice(text, 0, Math.max(0, count))),
  RIGHT: scalar(STRING, [STRING, INT], (text: string, count: number) => (count > 0 ? slice(text, -count) : '')),
  LPAD: pad('padStart'),
  RPAD: pad('padEnd'),
  REPLACE: scalar(STRING, [STRING, STRING, STRING], (text: string, old: string, replacement: string) =>
    text.replaceAll(old, () => replacement),
  ),
  REVERSE: scalar(STRING, [STRING], (text: string) => [...text].reverse().join('')),
  POSITION: scalar(INT, [STRING, STRING], (part: string, text: string) =>
    text.includes(part) ? characters(text.slice(0, text.indexOf(part))).length + 1 : 0,
  ),
  SPLIT_INDEX: scalar(STRING, [STRING, STRING, INT], (text: string, separator: string, index: number) =>
    text === '' ? null : (text.split(separator)[index] ?? null),
  ),
  LIKE: like,
  REGEXP: withRegExp('', (pattern) => scalar(BOOLEAN, [STRING, STRING], (text: string) => pattern.test(text))),
  REGEXP_EXTRACT: withRegExp('', (pattern) =>
    scalar(
      STRING,
      [STRING, STRING, INT],
      (text: string, _: string, group = 0) => pattern.exec(text)?.[group] ?? null,
      2,
    ),
  ),
  REGEXP_REPLACE: withRegExp('g', (pattern) =>
    scalar(STRING, [STRING, STRING, STRING], (text: string, _: string, replacement: string) =>
      text.replace(pattern, () => replacement),
    ),
  ),
  MD5: hash('md5'),
  SHA1: hash('sha1'),
  SHA256: hash('sha256'),
};
