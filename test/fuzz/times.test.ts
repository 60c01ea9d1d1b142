import { TZDate } from '@date-fns/tz';
import { format } from 'date-fns/format';
import { milliseconds } from 'date-fns/milliseconds';
import fc from 'fast-check';
import { t } from 'millrace';
import { expect, test } from 'vitest';
import { parseDuration } from '../../src/base/duration.js';
import { jsonLines } from '../support/folders.js';
import { declared, inferred, mutated, read, runs, unlessRefused } from './reading.js';

const dialect = { format: 'json', framing: 'lines' };
const ZONES = ['UTC', 'Europe/Paris', 'America/St_Johns', 'Asia/Kathmandu', 'Australia/Lord_Howe'];
const WITH_OFFSET = [
  "yyyy-MM-dd'T'HH:mm:ss.SSSXXX",
  'yyyy-MM-dd HH:mm:ss,SSS xx',
  "yyyyMMdd'T'HHmmss.SSSXX",
  'EEE, d MMM yyyy HH:mm:ss.SSS xx',
  'MMMM do, yyyy h:mm:ss.SSS a xxx',
  'd.M.yyyy H:mm:ss.SSS xxx',
  'dd/MMM/yyyy:HH:mm:ss.SSS xx',
];
const TOKENS = [...'0123456789-+:./ TZe,', '24', '60', '99', ' PM', 'Feb'];

const instant = fc.noBias(fc.integer({ min: Date.UTC(1975, 0), max: Date.UTC(2100, 0) }));
const zone = fc.constantFrom(...ZONES);
const spelt = fc
  .tuple(instant, zone, fc.constantFrom(...WITH_OFFSET))
  .map(([time, name, pattern]) => ({ time, text: format(new TZDate(time, name), pattern) }));

/** Undefined where it is rejected. */
async function timeOf(value, options) {
  return (await read(jsonLines([{ ts: value }]), declared({ ts: t.timestamp(options) }), { dialect })).rows[0]?.ts;
}

test('a time that date-fns wrote is read back with no pattern', async () => {
  await fc.assert(
    fc.asyncProperty(spelt, async ({ time, text }) => (await timeOf(text)) === time),
    runs(200, 25_000),
  );
});

test('a local time is the first instant at which its zone shows it', async () => {
  const pattern = fc.constantFrom('yyyy-MM-dd HH:mm:ss.SSS', 'M/d/yyyy h:mm:ss.SSS a');
  // Clocks change on Sundays in these months.
  const nearChange = fc
    .tuple(fc.integer({ min: 1990, max: 2030 }), fc.constantFrom(2, 3, 9, 10), fc.nat(4), fc.nat(20 * 60))
    .map(([year, month, week, minute]) =>
      Date.UTC(year, month, 8 - new Date(Date.UTC(year, month)).getUTCDay() + 7 * (week - 1), -11, minute),
    );
  await fc.assert(
    fc.asyncProperty(fc.oneof(instant, nearChange), zone, pattern, async (time, name, own) => {
      const shown = (each) => format(new TZDate(each, name), own);
      const first = [120, 60, 30, 0]
        .map((minutes) => time - minutes * 60_000)
        .find((each) => shown(each) === shown(time));
      expect(await timeOf(shown(time), { zone: name, format: own[0] === 'M' ? own : undefined })).toBe(first);
    }),
    runs(150, 15_000),
  );
});

test('an ISO time with any digits is that of Date.parse, or is rejected if the calendar lacks it', async () => {
  const digits = (max, width = 2) => fc.noBias(fc.nat(max)).map((number) => String(number).padStart(width, '0'));
  const parts = fc.tuple(digits(9999, 4), digits(13), digits(32), digits(23), digits(61), digits(59), digits(24));
  await fc.assert(
    fc.asyncProperty(parts, async ([year, month, day, hour, minute, second, offset]) => {
      const date = `${year}-${month}-${day}`;
      const text = `${date}T${hour}:${minute}:${second}-${offset}:30`;
      const exists = new Date(date).toJSON()?.startsWith(date) && !Number.isNaN(Date.parse(text));
      expect(await timeOf(text)).toBe(exists ? Date.parse(text) : undefined);
    }),
    runs(300, 40_000),
  );
});

test('a damaged time is a valid Date, a reject or a named error', async () => {
  const valid = fc.oneof(
    spelt.map(({ text }) => text),
    instant.map(String),
    fc.constantFrom('03/04/2024 10:00', '1/2/03', '45000.123456789', '20240131'),
  );
  const schemas = fc.constantFrom(
    { ...inferred, roles: { ...inferred.roles, time: ['ts'] } },
    { ...inferred, roles: { ...inferred.roles, time: ['ts'] }, time: { zone: 'Europe/Paris' } },
    ...[{}, { unit: 's' }, { unit: 'ns' }, { format: 't' }, { format: 'dd/MM/yyyy HH:mm', zone: 'Asia/Tokyo' }].map(
      (options) => declared({ ts: t.timestamp(options) }),
    ),
  );
  await fc.assert(
    fc.asyncProperty(mutated(valid, TOKENS), schemas, async (bytes, schema) => {
      const result = await unlessRefused(read(jsonLines([{ ts: bytes.toString() }]), schema, { dialect }));
      if (!result) return;
      expect(result.rows.length + result.rejects.length).toBe(1);
      for (const { ts } of result.rows) expect(new Date(ts).getTime()).not.toBeNaN();
    }),
    runs(400, 60_000),
  );
});

const SPELLINGS = {
  seconds: ['s', 'sec', 'second'],
  minutes: ['m', 'mins'],
  hours: ['h'],
  days: ['d', 'day'],
  weeks: ['w'],
};
const duration = fc
  .tuple(fc.nat(100_000), fc.constantFrom(...Object.keys(SPELLINGS)), fc.nat(), fc.constantFrom('', ' '))
  .map(([eighths, unit, pick, space]) => {
    const names = [unit, ...SPELLINGS[unit]];
    return {
      text: `${eighths / 8}${space}${names[pick % names.length]}`,
      millis: milliseconds({ [unit]: eighths / 8 }),
    };
  });

test('a duration is as long as date-fns says', () => {
  fc.assert(
    fc.property(duration, ({ text, millis }) => parseDuration(text, 'within') === millis),
    runs(1000, 200_000),
  );
});

test('a damaged duration is a named error, unless it is still a number and a unit', async () => {
  const damaged = mutated(
    duration.map(({ text }) => text),
    [...TOKENS, '9'.repeat(400), 'ms'],
  ).map(String);
  await fc.assert(
    fc.asyncProperty(damaged, async (text) => {
      const millis = await unlessRefused((async () => parseDuration(text, 'within'))());
      if (millis === undefined) return;
      const [, amount, unit] = /^([\d.]+) ?([a-z]+)$/.exec(text.trim());
      expect(millis).toBeLessThan(Number.POSITIVE_INFINITY);
      expect(Math.abs(millis - Number(amount) * parseDuration(`1${unit}`, 'unit'))).toBeLessThan(0.001 + millis / 1e12);
    }),
    runs(1000, 200_000),
  );
});
