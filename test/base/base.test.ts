import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseDuration } from '../../src/base/duration.js';
import { stringifyExactly } from '../../src/base/json.js';
import { printable } from '../../src/base/text.js';
import { isoText, timestampOfNanos } from '../../src/base/time.js';

test.each([
  ['5 seconds', 5000],
  ['10m', 600_000],
  ['1.5h', 5_400_000],
  [250, 250],
])('the duration %s is %d ms', (duration, millis) => expect(parseDuration(duration, 'it')).toBe(millis));

test.each(['5 secnds', '5', -1, Number.NaN, '1 month'])('%s is no duration', (duration) => {
  expect(() => parseDuration(duration, 'heartbeat')).toThrow(/^heartbeat is .* no duration/);
});

test('times keep microseconds on both sides of 1970', () => {
  expect(isoText(timestampOfNanos(1_700_000_000_123_456_789n))).toBe('2023-11-14T22:13:20.123456Z');
  expect(isoText(timestampOfNanos(-1n))).toBe('1969-12-31T23:59:59.999999Z');
});

test('JSON keeps a bigint, NaN and minus zero', () => {
  expect(stringifyExactly({ a: [2n ** 63n, Number.NaN, -0], b: undefined }, String)).toBe(
    '{"a":[9223372036854775808,NaN,-0]}',
  );
});

test('text cannot drive a terminal', () => {
  expect(printable('a\x1b[2J\u202eb\n')).toBe('a\\u001b[2J\\u202eb\\n');
});

test('a whole millisecond is written as a Date writes it, whatever was written before', () => {
  const near = fc.integer({ min: -200_000, max: 200_000 });
  const millis = fc.oneof(near, fc.date({ noInvalidDate: true }).map(Number));
  fc.assert(
    fc.property(millis, (time) => isoText(time) === new Date(time).toISOString()),
    { numRuns: 2000 },
  );
});
