import fc from 'fast-check';
import { fromFiles, fromObservable, readStream, t } from 'millrace';
import { from } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { runBatches } from '../../support/batches.js';
import { at, drive, event, events, NOW, rowsOf } from '../../support/driver.js';
import { effort } from '../../support/effort.js';
import { scratch } from '../../support/folders.js';
import { finish, nowhere, schedulerAt } from '../../support/jobs.js';

/** The values that are kept, which must be the same in one batch and in a batch each. */
async function kept(type, values, options = {}) {
  const rows = values.map((v, i) => ({ ts: i * 1000, v }));
  const steps = (stream) => stream.withEventTime('ts').dropUnchanged({ value: 'v', ...options });
  const schema = { ts: t.timestamp(), v: type.nullable() };
  const together = await runBatches(schema, steps, rows);
  expect((await runBatches(schema, steps, ...rows.map((row) => [row]))).rows).toEqual(together.rows);
  return together.rows.map(({ v }) => v);
}

test('null equals null, NaN equals NaN, and 0 equals -0', async () => {
  expect(await kept(t.double(), [null, null, Number.NaN, Number.NaN, 0, -0, null, Infinity, Infinity])).toEqual([
    null,
    Number.NaN,
    0,
    null,
    Infinity,
  ]);
});

test('other types are compared whole', async () => {
  expect(await kept(t.string(), ['', '', null, 'a', 'A', 'A'])).toEqual(['', null, 'a', 'A']);
  expect(await kept(t.bigint(), [2n ** 53n, 2n ** 53n + 1n, 2n ** 53n + 1n, 1n, 1n])).toEqual([
    2n ** 53n,
    2n ** 53n + 1n,
    1n,
  ]);
  expect(await kept(t.boolean(), [false, false, true])).toEqual([false, true]);
  expect(await kept(t.json(), [{ a: 1, b: 2 }, { b: 2, a: 1 }, { a: 2 }])).toEqual([{ a: 1, b: 2 }, { a: 2 }]);
});

test('tolerance counts from the last kept row, so a slow drift is seen', async () => {
  expect(await kept(t.double(), [36.6, 36.65, 36.7, 36.75, 36.8, null, 36.8], { tolerance: 0.1 })).toEqual([
    36.6,
    36.75,
    null,
    36.8,
  ]);
});

test('a heartbeat keeps an unchanged row once it has passed', async () => {
  expect(await kept(t.int(), [1, 1, 1, 2, 2, 2, 2], { heartbeat: '2s' })).toEqual([1, 1, 2, 2]);
});

test('each value column has its own tolerance, and keys of several columns do not run together', async () => {
  const schema = { a: t.string(), b: t.string(), x: t.int(), y: t.int() };
  const rows = [
    ['a', 'bc', 0, 0],
    ['ab', 'c', 0, 0],
    ['a', 'bc', 5, 0],
    ['a', 'bc', 5, 1],
  ].map(([a, b, x, y]) => ({ a, b, x, y }));
  const steps = (stream) => stream.dropUnchanged({ key: ['a', 'b'], value: ['x', 'y'], tolerance: { x: 5 } });
  expect((await runBatches(schema, steps, rows)).rows).toEqual([rows[0], rows[1], rows[3]]);
});

const HOUR = 3_600_000;
const DAY = 24 * HOUR;
const START = NOW - 1000 * DAY;
const changes = (stream, options) => stream.dropUnchanged({ key: 'id', value: 'value', ...options });
const untimed = events.withEventTime('ts');

/** Runs each list of rows as a batch, with a restart after it. */
async function fatesOf(stream, ...lists) {
  const driver = await drive(stream);
  const batches = [];
  for (const rows of lists) {
    batches.push(...(await driver.add(rows)));
    await driver.restart();
  }
  batches.push(...(await driver.drain()));
  const late = batches.flatMap(({ rejected }) => rejected).map(({ values }) => Date.parse(values.ts));
  return { kept: rowsOf(batches).map(({ ts }) => ts), late, batches, driver };
}

describe('an old row', () => {
  test('an old row is rejected as late, and changes neither the state nor the output', async () => {
    const { kept, batches, driver } = await fatesOf(
      changes(untimed),
      [at(8 * HOUR, 'a', 98), at(10 * HOUR, 'a', 98)],
      [at(9 * HOUR, 'a', 99), at(HOUR, 'b', 99)],
      [at(11 * HOUR, 'a', 99)],
    );
    expect(kept).toEqual([8 * HOUR, HOUR, 11 * HOUR]);
    expect(batches[1].rejected).toEqual([
      {
        kind: 'late',
        reason: 'late: its time is 1970-01-01T09:00:00.000Z, and its key had reached 1970-01-01T10:00:00.000Z',
        position: { source: 'observable', line: 1 },
        values: { ts: '1970-01-01T09:00:00.000Z', id: 'a', value: 99 },
      },
    ]);
    expect(driver.warnings).toEqual([expect.stringMatching(/1 row came after .* late.* --watermark/)]);
  });

  test.each([HOUR, 7 * DAY])(
    'a row of two overlapping exports is written once, with a row every %i ms',
    async (step) => {
      const rows = [1, 2, 1, 2, 1, 2].map((value, i) => at(START + i * step, 'a', value));
      const { kept } = await fatesOf(changes(untimed), rows.slice(0, 4), rows.slice(1));
      expect(kept).toEqual(rows.map(({ ts }) => ts));
    },
  );

  test.each([
    ['past maxAhead', NOW + DAY],
    ['over a day past its key', START + 400 * DAY],
  ])('is not made by a row %s, nor by another such later on', async (_, bad) => {
    const times = [START, bad, bad, START + HOUR, bad + 1, START + 2 * HOUR];
    const { kept } = await fatesOf(changes(untimed), ...times.map((ts, i) => [at(ts, 'a', i)]));
    expect(kept).toEqual(times);
  });

  test('a row over a day ahead makes older rows late only once another follows it', async () => {
    const times = [START, START + 9 * DAY, START + 9 * DAY + 1, START + HOUR];
    const { late } = await fatesOf(changes(untimed), ...times.map((ts, i) => [at(ts, 'a', i)]));
    expect(late).toEqual([START + HOUR]);
  });

  test('a row from a bad clock does not put off the heartbeats', async () => {
    const rows = [at(START), at(START + 400 * DAY), at(START + HOUR), at(START + HOUR + 1), at(START + 2 * HOUR)];
    const { kept } = await fatesOf(changes(untimed, { heartbeat: '1h' }), ...rows.map((row) => [row]));
    expect(kept).toEqual([START, START + 400 * DAY, START + HOUR, START + 2 * HOUR]);
  });

  test('a stored time that is in the future makes no row late', async () => {
    const checkpoint = scratch()();
    const run = (now, rows) =>
      finish(
        changes(readStream(fromObservable(from(rows)), event).withEventTime('ts')).writeStream(nowhere, {
          trigger: 'availableNow',
          checkpoint,
        }),
        { scheduler: schedulerAt(() => now) },
      );
    await run(NOW + 400 * DAY, [at(NOW, 'a', 1), at(NOW + 399 * DAY, 'a', 1), at(NOW + 399 * DAY + 1, 'a', 1)]);
    expect((await run(NOW + HOUR, [at(NOW - 1, 'a', 2), at(NOW + 1, 'a', 3)])).rows).toEqual([at(NOW + 1, 'a', 3)]);
  });
});

/** The rules, a row at a time. */
function model(rows, { ignoreNulls, heartbeat = Infinity }) {
  const keys = new Map();
  const fates = { kept: [], late: [] };
  for (const row of rows) {
    if (ignoreNulls && row.x === null && row.y === null) continue;
    const key = keys.get(row.id) ?? { x: null, y: null };
    keys.set(row.id, key);
    if (row.ts < key.newest || (row.ts === key.newest && key.leap !== undefined)) {
      fates.late.push(row.n);
      continue;
    }
    const isFuture = row.ts > NOW + 60_000;
    if (!isFuture && row.ts > key.leap) key.newest = key.leap;
    if (!isFuture)
      Object.assign(key, row.ts > key.newest + DAY ? { leap: row.ts } : { newest: row.ts, leap: undefined });
    const compared = ['x', 'y'].filter((name) => !ignoreNulls || row[name] !== null);
    const beats = row.ts - key.keptAt >= heartbeat || (heartbeat < Infinity && row.ts < key.keptAt && !isFuture);
    if (key.keptAt !== undefined && !beats && compared.every((name) => row[name] === key[name])) continue;
    fates.kept.push(row.n);
    key.keptAt = row.ts;
    for (const name of compared) key[name] = row[name];
  }
  return fates;
}

test('any rows in any batches have the fates that the rules give them one by one', async () => {
  const schema = { n: t.int(), ts: t.timestamp(), id: t.string(), x: t.int().nullable(), y: t.string().nullable() };
  const row = fc.record({
    ts: fc.integer({ min: -14, max: 2 }).map((halfDays) => NOW + (halfDays * DAY) / 2),
    id: fc.constantFrom('a', 'b'),
    x: fc.constantFrom(null, 1, 2),
    y: fc.constantFrom(null, null, 'on'),
  });
  const options = fc.record({ ignoreNulls: fc.boolean(), heartbeat: fc.constantFrom(undefined, DAY) });
  await fc.assert(
    fc.asyncProperty(fc.array(fc.array(row, { maxLength: 6 })), options, async (lists, given) => {
      let n = 0;
      const numbered = lists.map((rows) => rows.map((each) => ({ n: n++, ...each })));
      const stream = readStream(fromFiles('unused'), schema).withEventTime('ts');
      const { batches } = await fatesOf(changes(stream, { value: ['x', 'y'], ...given }), ...numbered);
      const expected = model(
        numbered.flatMap((rows) => rows.toSorted((a, b) => a.ts - b.ts)),
        given,
      );
      expect(rowsOf(batches).map((each) => each.n)).toEqual(expected.kept);
      expect(new Set(batches.flatMap(({ rejected }) => rejected.map(({ values }) => values.n)))).toEqual(
        new Set(expected.late),
      );
    }),
    { numRuns: effort(75, 2000) },
  );
});

test('with ignoreNulls, a null is no reading, also as the first row and at a heartbeat', async () => {
  const values = [null, 1, null, null, 1, 1, null, 2];
  expect(await kept(t.int(), values, { ignoreNulls: true, heartbeat: '2s' })).toEqual([1, 1, 2]);
  expect(() => changes(events, { ignoreNulls: 'yes' })).toThrow('true or false');
});
