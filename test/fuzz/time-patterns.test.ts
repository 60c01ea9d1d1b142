import { TZDate } from '@date-fns/tz';
import { format } from 'date-fns/format';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { compilePattern } from '../../src/formats/values/time-compiler.js';
import { patternReader } from '../../src/formats/values/time-pattern.js';
import { mutated, runs } from './reading.js';

const USUAL = [
  'dd/MM/yyyy HH:mm:ss',
  'M/d/yy h:mm:ss a',
  'yyyyMMddHHmmss',
  'yyMMddHHmmssSSS',
  'd.M.y Hmm',
  "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXX",
  'yyyy-MM-dd HH:mm:ss,SSSSSSSSS X',
  'dd/MMM/yyyy:HH:mm:ss xx',
  "EEEE, MMMM d, yyyy 'at' hh 'o''clock' a",
  'EEE MMM d H:m:s.S yyyy',
  'yyyy年M月d日 HH:mm',
  'HH:mm',
];
const FIELDS = [
  ['y', 'yy', 'yyyy'],
  ['M', 'MM', 'MMM', 'MMMM'],
  ['d', 'dd'],
  ['E', 'EEE', 'EEEE'],
  ['H', 'HH', 'h', 'hh'],
  ['a', 'aaa'],
  ['m', 'mm'],
  ['s', 'ss'],
  Array.from({ length: 9 }, (_, index) => 'S'.repeat(index + 1)),
  ['X', 'XX', 'XXX', 'x', 'xx', 'xxx'],
];
const LITERALS = ['', '', ...'  /-.,:_0年', "'T'", "''", "'o''clock'", "' '", "'.'", "'Z'"];
const ODDITIES = [..."'\t\n\u00a0\u202f\ufeff", 'do', 'yyy', 'MMMMM', 'XXXX', 'x', 'H', 'h', 'k', 'SS', "''''"];
const INSERTS = [...'0123456789-+:., Z\u202f\u00a0', '00', '13', '24', '29', '31', '60', 'pm', 'Feb', 'MAY', 'day'];

const pick = (values: readonly string[]) => fc.noBias(fc.constantFrom(...values));
const usualPattern = pick(USUAL);
const randomPattern = fc
  .shuffledSubarray(FIELDS, { minLength: 1 })
  .chain((fields) => fc.tuple(...fields.flatMap((tokens) => [pick(LITERALS), pick(tokens)]), pick(LITERALS)))
  .map((pieces) => pieces.join(''));
const oddPattern = fc
  .tuple(randomPattern, fc.nat(40), pick(ODDITIES))
  .map(([pattern, at, oddity]) => pattern.slice(0, at) + oddity + pattern.slice(at));

const time = fc.tuple(
  fc.noBias(fc.integer({ min: Date.UTC(1975, 0), max: Date.UTC(2110, 0) })),
  pick(['+00:00', '+01:00', '-03:30', '+05:45', '-11:00']),
  fc.noBias(fc.nat(999_999)),
);
/** What follows a cell in its chunk must not be read as part of it. */
const neighbour = pick(['', '00', '30', ':30', '.', 'M', 'y']);

function write(pattern: string, [millis, zone, nanos]: [number, string, number]): string {
  // date-fns writes only zeros after the milliseconds.
  const fraction = String(millis % 1000).padStart(3, '0') + String(nanos).padStart(6, '0');
  const filled = pattern.replace(/S+/, (token) => fraction.slice(0, token.length));
  return format(new TZDate(millis, zone), filled);
}

function readCompiled(pattern: string, cell: Buffer, after = '') {
  return compilePattern(pattern)?.(Buffer.concat([Buffer.from('.1'), cell, Buffer.from(after)]), 2, 2 + cell.length);
}

test('an ordinary cell is read by the compiled pattern itself, as date-fns reads it', () => {
  const respell = fc.constantFrom<(text: string) => string>(
    (text) => text,
    (text) => text.replace(/ (?=[AP]M)/, '\u202f'),
    (text) => text.replace(/Jan|Mar|Oct|Mon|Fri/g, (name) => name.toUpperCase()).replace('PM', 'pm'),
  );
  fc.assert(
    fc.property(usualPattern, time, respell, neighbour, (pattern, when, change, after) => {
      const text = change(write(pattern, when));
      const expected = patternReader(pattern)(text);
      // Hmm is ambiguous in the small hours, and date-fns may then fail too.
      if (!pattern.endsWith(' Hmm')) expect(expected).toBeDefined();
      expect(readCompiled(pattern, Buffer.from(text), after)).toEqual(expected);
    }),
    runs(1000, 50_000),
  );
});

test('whatever a compiled pattern accepts, date-fns reads as the same time', () => {
  const cases = fc
    .tuple(fc.oneof(usualPattern, randomPattern, randomPattern, oddPattern), time)
    .chain(([pattern, when]) => {
      const text = compilePattern(pattern) ? write(pattern, when) : '';
      const withDigit = fc
        .tuple(fc.noBias(fc.nat(text.length)), fc.nat(9))
        .map(([at, digit]) => Buffer.from(text.slice(0, at) + digit + text.slice(at + 1)));
      const damaged = fc.array(fc.oneof(mutated(fc.constant(text), INSERTS), withDigit), {
        minLength: 4,
        maxLength: 4,
      });
      return fc.tuple(
        fc.constant(pattern),
        damaged.map((cells) => [Buffer.from(text), ...cells]),
      );
    });
  let [tried, accepted] = [0, 0];
  fc.assert(
    fc.property(cases, neighbour, ([pattern, cells], after) => {
      for (const cell of cells) {
        const actual = readCompiled(pattern, cell, after);
        tried++;
        if (!actual) continue;
        accepted++;
        expect(actual).toEqual(patternReader(pattern)(cell.toString()));
      }
    }),
    runs(2000, 100_000),
  );
  expect(accepted / tried).toBeGreaterThan(0.1);
});

test('one reader accepts just the days that the calendar has, whatever it read before', () => {
  const pattern = 'd/MM/yyyy';
  const [compiled, slow] = [compilePattern(pattern), patternReader(pattern)];
  for (const year of [100, 1900, 2000, 2023, 2024, 9999])
    for (let month = 0; month <= 13; month++)
      for (const day of [0, 1, 28, 29, 30, 31, 32]) {
        const text = `${day}/${month}/${year}`;
        expect(compiled?.(Buffer.from(text), 0, text.length), text).toEqual(slow(text));
      }
});

test.each(['HH a', 'HH hh', 'dd dd', 'XX xx', 'yyyy j', 'EEE HH', "HH 'h", 'do MMM', 'h a.', ' HH'])(
  'the pattern "%s" is left to date-fns',
  (pattern) => expect(compilePattern(pattern)).toBeUndefined(),
);

test.each([
  ['ss.SSSSSSS', '00.1230000', 123, 0],
  ['ss.SSSSSSSS', '00.12300000', 123, 0],
  ['ss.SSSSSS', '00.5', 500, 0],
  ['ss.SSSSSS', '00.1234', 123, 400],
  ['yyyyMMddHHmmssSSSSSS', '19700101000000123456', 123, 456],
  ['ss.SSSSSS dd.MM.yyyy', '00.123456 01.01.1970', 123, 456],
])('the fraction of "%s" in %s is exact in both readers', (pattern, text, millis, micros) => {
  expect(patternReader(pattern)(text)).toMatchObject({ millis, micros });
  expect(readCompiled(pattern, Buffer.from(text))).toMatchObject({ millis, micros });
});
