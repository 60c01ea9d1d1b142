import { HOUR } from '../../base/time.js';
import { COLON, SPACE } from '../constants.js';
import { MONTH_NAMES, type WallTime } from './calendar.js';

/** Undefined leaves the cell to date-fns. The next call overwrites the result, so that a row allocates nothing. */
export type CompiledPattern = (data: Uint8Array, start: number, end: number) => Readonly<WallTime> | undefined;

/** Reads one token, and returns the offset after it, or DECLINED. It may overshoot `end`, which declines too. */
type Step = (data: Uint8Array, at: number, end: number) => number;
/** Where a step leaves what it read. */
type Part = { value: number };

const DECLINED = -1;
const [PLUS, MINUS, ZERO, Z] = Buffer.from('+-0Z');
const WEEKDAYS = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ');
const TOKEN = /([A-Za-z])\1*|''|'(?:''|[^'])+'|./g;
const KNOWN_FIELD = /^(?:y|yy|yyyy|M{1,4}|dd?|E{1,4}|HH?|hh?|a{1,3}|mm?|ss?|S{1,9}|X{1,3}|x{1,3})$/;
// date-fns gets a decoded cell with its odd spaces replaced, so these would not match as their bytes do.
const ODD_CHARACTER = /[^\S ]|[\ud800-\udfff\ufffd]/;
// Keeps every cell that fits below the length at which `patternReader` gives up.
const MAX_PATTERN_LENGTH = 100;
const MAXIMA: Partial<Record<string, number>> = { M: 12, d: 31, H: 23, h: 12, m: 59, s: 59 };

const isDigit = (byte: number): boolean => (byte - ZERO) >>> 0 <= 9;

const twoDigits = (data: Uint8Array, at: number): number =>
  isDigit(data[at]) && isDigit(data[at + 1]) ? (data[at] - ZERO) * 10 + data[at + 1] - ZERO : Number.NaN;

function literalStep(byte: number): Step {
  if (byte !== SPACE) return (data, at) => (data[at] === byte ? at + 1 : DECLINED);
  // Newer systems put a narrow space, U+202F, before AM and PM.
  return (data, at) =>
    data[at] === SPACE
      ? at + 1
      : data[at] === 0xe2 && data[at + 1] === 0x80 && data[at + 2] === 0xaf
        ? at + 3
        : DECLINED;
}

/** As in date-fns, a number may be short, and a single letter takes a second digit only if the value allows it. */
function numberStep(token: string, part: Part): Step {
  const max = MAXIMA[token[0]];
  const width = max ? 2 : token === 'y' ? 4 : token.length;
  const limit = max ?? 1e9;
  const mayStopShort = token.length === 1;
  return (data, start, end) => {
    const stop = Math.min(start + width, end);
    let value = 0;
    let at = start;
    while (at < stop && isDigit(data[at])) value = value * 10 + data[at++] - ZERO;
    part.value = value <= limit ? value : data[start] - ZERO;
    if (value > limit) return mayStopShort ? start + 1 : DECLINED;
    return at > start ? at : DECLINED;
  };
}

/** Reads the number of a name, from 1, in any case of letters. */
function nameStep(names: readonly string[], part: Part): Step {
  const spellings = names.map((name) => Buffer.from(name.toLowerCase()));
  return (data, at) => {
    for (let index = 0; index < spellings.length; index++) {
      const name = spellings[index];
      let length = 0;
      while (length < name.length && (data[at + length] | 0x20) === name[length]) length++;
      if (length < name.length) continue;
      part.value = index + 1;
      return at + length;
    }
    return DECLINED;
  };
}

/** Reads minutes east of UTC: +01 or +0130 for one letter, +0130 for two, and +01:30 for three. */
function offsetStep(letters: number, part: Part): Step {
  const minutesAt = letters === 3 ? 4 : 3;
  return (data, at, end) => {
    part.value = 0;
    if (data[at] === Z) return at + 1;
    const sign = data[at] === PLUS ? 1 : data[at] === MINUS ? -1 : Number.NaN;
    const minutes = at + minutesAt + 2 <= end ? twoDigits(data, at + minutesAt) : Number.NaN;
    const isShort = letters === 1 && Number.isNaN(minutes);
    const offset = sign * (twoDigits(data, at + 1) * 60 + (isShort ? 0 : minutes));
    if (Number.isNaN(offset) || (letters === 3 && data[at + 3] !== COLON)) return DECLINED;
    part.value = offset;
    return at + (isShort ? 3 : minutesAt + 2);
  };
}

function fieldStep(token: string, part: Part): Step {
  if (/^[Xx]/.test(token)) return offsetStep(token.length, part);
  if (token[0] === 'a') return nameStep(['AM', 'PM'], part);
  if (!/^(?:E|MMM)/.test(token)) return numberStep(token, part);
  const names = (token[0] === 'E' ? WEEKDAYS : MONTH_NAMES).map((name) => (token.length < 4 ? name.slice(0, 3) : name));
  return nameStep(names, part);
}

/** Reads a fraction of more than three digits as microseconds. After a dot, a comma or a colon it may be shorter. */
function fractionStep(width: number, mayBeShort: boolean, part: Part): Step {
  return (data, start, end) => {
    let at = start;
    while (at < Math.min(start + width, end) && isDigit(data[at])) at++;
    part.value = 0;
    for (let place = start; place < start + 6; place++)
      part.value = part.value * 10 + (place < at ? data[place] - ZERO : 0);
    return at - start >= (mayBeShort ? 1 : width) ? at : DECLINED;
  };
}

/** Compiles a date-fns pattern into a reader of bytes that agrees with `patternReader`. Undefined for an unusual one. */
export function compilePattern(pattern: string): CompiledPattern | undefined {
  if (pattern.length > MAX_PATTERN_LENGTH || ODD_CHARACTER.test(pattern)) return undefined;
  const bare = pattern.replaceAll("'", '');
  // date-fns gets a trimmed cell, and reads a dot after AM or PM as part of it.
  if (bare !== bare.trim() || /a'?\./.test(pattern)) return undefined;
  const parts = new Map<string, Part & { readonly token: string }>();
  const steps: Step[] = [];
  for (const { 0: token, index } of pattern.matchAll(TOKEN)) {
    if (KNOWN_FIELD.test(token)) {
      const letter = token[0].replace('x', 'X');
      if (parts.has(letter)) return undefined;
      const part = { value: 0, token };
      parts.set(letter, part);
      const isLongFraction = token.startsWith('SSSS');
      steps.push(
        isLongFraction
          ? fractionStep(token.length, /[.,:]/.test(pattern[index - 1] ?? ''), part)
          : fieldStep(token, part),
      );
    } else if (/^(?:[A-Za-z]|'$)/.test(token)) return undefined;
    else steps.push(...Array.from(Buffer.from(token.replace(/^'(.+)'$/, '$1').replaceAll("''", "'")), literalStep));
  }
  // date-fns refuses H with h or a. It ignores a weekday beside a day, but without one it moves the date.
  if ((parts.has('H') && (parts.has('h') || parts.has('a'))) || (parts.has('E') && !parts.has('d'))) return undefined;

  const partOf = (letter: string, absent: number) => parts.get(letter) ?? { value: absent, token: '' };
  const [y, M, d, h, a] = [partOf('y', 1970), partOf('M', 1), partOf('d', 1), partOf('h', 12), partOf('a', 1)];
  const [H, m, s, S, X] = [...'HmsSX'].map((letter) => partOf(letter, 0));
  const isShortYear = y.token === 'yy';
  const microsPerUnit = S.token.length > 3 ? 1 : 10 ** (6 - S.token.length);
  const time: WallTime = { millis: 0, micros: 0, offset: X.token ? 0 : Number.NaN };
  return (data, start, end) => {
    let at = start;
    for (let i = 0; i < steps.length; i++) at = at !== DECLINED && at < end ? steps[i](data, at, end) : DECLINED;
    const year = isShortYear ? y.value + (y.value < 70 ? 2000 : 1900) : y.value;
    // Date.UTC would move a year below 100 into the 1900s.
    if (at !== end || year < 100 || M.value === 0 || d.value === 0 || h.value === 0) return undefined;
    const date = Date.UTC(year, M.value - 1, d.value);
    if (d.value > 28 && date >= Date.UTC(year, M.value)) return undefined;
    const hour = H.value + (h.value % 12) + 12 * (a.value - 1);
    const seconds = (m.value - X.value) * 60 + s.value;
    time.micros = (S.value * microsPerUnit) % 1000;
    time.millis = date + hour * HOUR + seconds * 1000 + Math.floor((S.value * microsPerUnit) / 1000);
    return time;
  };
}
