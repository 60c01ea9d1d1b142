import { MillraceError, messageOf } from '../../base/errors.js';
import { lazyModule } from '../../base/lazy.js';
import { checkText } from '../../base/options.js';
import { quote } from '../../base/text.js';
import type { WallTime } from './calendar.js';
import { compilePattern } from './time-compiler.js';
import { microsOf } from './time-spellings.js';

const parsing = lazyModule<typeof import('date-fns/parse')>('date-fns/parse');
const formatting = lazyModule<typeof import('date-fns/format')>('date-fns/format');
const utc = lazyModule<typeof import('@date-fns/utc/utc')>('@date-fns/utc/utc');

// Both date-fns and the search for a fraction take more than linear time.
const MAX_TIME_LENGTH = 500;

const tokensOf = (pattern: string): string => pattern.replace(/'[^']*'/g, '');

/** Gives a reader of times in a date-fns pattern, which ignores the machine's own zone and date. */
export function patternReader(pattern: string): (text: string) => WallTime | undefined {
  const tokens = tokensOf(pattern);
  const offset = /[XxTt]/.test(tokens) ? 0 : Number.NaN;
  // Two-digit years run from 1970 to 2069, and a time with no year is in 1970.
  const reference = Date.UTC(/[yP]/.test(tokens) ? 2020 : 1970, 0, 1);
  const millisOf = (text: string, by: string): number =>
    // date-fns is loaded only here, since a compiled pattern may leave it no cell.
    parsing().parse(text, by, reference, { in: utc().utc, useAdditionalDayOfYearTokens: true }).getTime();
  const fraction = longFractionOf(pattern);
  return (cell) => {
    if (cell.length > MAX_TIME_LENGTH) return undefined;
    // Newer systems put a narrow space before AM and PM.
    const text = cell.replace(/[\u00a0\u202f]/g, ' ').trim();
    if (!fraction) {
      const millis = millisOf(text, pattern);
      return Number.isNaN(millis) ? undefined : { millis, micros: 0, offset };
    }
    // date-fns stops at milliseconds, and does not tell where the fraction is. It is the one whose cut leaves a time.
    for (const { 1: digits, index } of [...text.matchAll(fraction.candidates)].reverse()) {
      const three = digits.padEnd(3, '0').slice(0, 3);
      const millis = millisOf(text.slice(0, index) + three + text.slice(index + digits.length), fraction.pattern);
      if (((millis % 1000) + 1000) % 1000 === Number(three)) return { millis, micros: microsOf(digits) % 1000, offset };
    }
    return undefined;
  };
}

/** For a fraction of more than three digits: the pattern with only three, and what in a text may be the fraction. */
function longFractionOf(pattern: string): { pattern: string; candidates: RegExp } | undefined {
  const found = /S{4,}/.exec(pattern.replace(/'[^']*'/g, (quoted) => "'".repeat(quoted.length)));
  if (!found) return undefined;
  const { index, 0: token } = found;
  const mark = /[.,:]/.exec(pattern[index - 1] ?? '')?.[0];
  return {
    pattern: `${pattern.slice(0, index)}SSS${pattern.slice(index + token.length)}`,
    candidates: new RegExp(mark ? `(?<=[${mark}])(\\d{1,${token.length}})` : `(?=(\\d{${token.length}}))`, 'g'),
  };
}

/** Formats whole milliseconds as a clock in UTC shows them. */
export function formatByPattern(millis: number, pattern: string): string {
  return formatting().format(millis, pattern, { in: utc().utc, useAdditionalDayOfYearTokens: true });
}

export function checkPattern(pattern: string): void {
  checkText('The time format', pattern);
  const fault = faultOf(pattern);
  if (!fault) return;
  throw new MillraceError(
    'INVALID_OPTION',
    `The time format ${quote(pattern)} is no date-fns pattern: ${fault}. Write one like 'dd/MM/yyyy HH:mm:ss' or 'M/d/yy h:mm a'.`,
  );
}

function faultOf(pattern: string): string | undefined {
  const tokens = tokensOf(pattern);
  if (tokens.includes('%')) return 'it has no % signs';
  if (tokens.includes('Y') || (tokens.includes('D') && tokens.includes('M')))
    return 'the year is yyyy and the day is dd';
  if (/[Hh][:.]MM/.test(tokens)) return 'MM is the month, and minutes are mm';
  if (tokens.includes('m') && tokens.includes('d') && !/[ML]/.test(tokens) && tokens.includes('y'))
    return 'mm is minutes, and the month is MM';
  if (tokens.includes('h') && !/[abB]/.test(tokens)) return 'hh needs an a for AM or PM, and hours from 0 to 23 are HH';
  if (compilePattern(pattern)) return undefined;
  try {
    // date-fns finds a fault in a pattern only when parsing reaches it, so it needs text that fits.
    patternReader(pattern)(formatByPattern(0, pattern));
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}
