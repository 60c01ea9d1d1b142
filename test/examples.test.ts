import { cpSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { means } from '../examples/patterns/count-windows.js';
import { MINUTE, SECOND } from '../examples/patterns/events.js';
import * as flagDuplicates from '../examples/patterns/flag-duplicates.js';
import * as forgetInactive from '../examples/patterns/forget-inactive.js';
import * as holdFirst from '../examples/patterns/hold-first.js';
import { deltas } from '../examples/patterns/meter-deltas.js';
import * as renewedHour from '../examples/patterns/renewed-hour.js';
import { fresh } from '../examples/patterns/rising-sequence.js';
import * as seenRecently from '../examples/patterns/seen-recently.js';
import * as sessions from '../examples/patterns/sessions.js';
import { silences } from '../examples/patterns/silent-device.js';
import { alarms } from '../examples/patterns/warm-fridge.js';
import { cli } from './support/cli.js';
import { at, drive, histories, NOW, play, rowsOf, sorted } from './support/driver.js';
import { duckdb, parquetIn } from './support/duckdb.js';
import { effort } from './support/effort.js';
import { root, scratch } from './support/folders.js';

const values = (batches) => rowsOf(batches).map(({ value }) => value);

describe('written by hand and with the built-in, a pattern gives the same rows', () => {
  test.each([
    ['hold the first', holdFirst, histories({ tick: SECOND })],
    [
      'the renewed hour',
      renewedHour,
      histories({ tick: 20 * MINUTE, delay: 0 }).map((history) =>
        history.map((step) => ({ ...step, row: { ...step.row, part: step.row.value ? 'x' : null } })),
      ),
    ],
    ['sessions', sessions, histories({ tick: 10 * MINUTE, delay: 0 })],
  ])('%s', async (_, { builtIn, byHand }, arbitrary) => {
    await fc.assert(
      fc.asyncProperty(arbitrary, async (history) => {
        const expected = rowsOf(await play(builtIn, history));
        expect(expected).not.toEqual([]);
        expect(sorted(rowsOf(await play(byHand, history)))).toEqual(sorted(expected));
      }),
      { numRuns: effort(20, 200) },
    );
  });

  test.each([
    ['seen recently', seenRecently, [0, 3]],
    ['flag duplicates', flagDuplicates, [0, 1, 2, 3, 4]],
    ['forget the inactive', forgetInactive, [0]],
  ])('%s', async (_, { builtIn, byHand }, keptOfSteady) => {
    const run = async (stream, steps) => {
      const driver = await drive(stream);
      const batches = [];
      for (const [i, { minutes, ids }] of steps.entries()) {
        await driver.advanceClock(minutes * MINUTE);
        batches.push(...(await driver.add(ids.map((id) => at(1, id, i)))));
      }
      await driver.advanceClock('11 minutes');
      expect(await driver.state()).toEqual([]);
      return batches;
    };
    expect(values(await run(builtIn, Array(5).fill({ minutes: 4, ids: ['a'] })))).toEqual(keptOfSteady);
    await fc.assert(
      fc.asyncProperty(
        fc.array(
          fc.record({
            minutes: fc.constantFrom(0, 5, 10, 11),
            ids: fc.array(fc.constantFrom('a', 'b'), { maxLength: 3 }),
          }),
        ),
        async (steps) => {
          expect(sorted(rowsOf(await run(byHand, steps)))).toEqual(sorted(rowsOf(await run(builtIn, steps))));
        },
      ),
      { numRuns: effort(20, 200) },
    );
  });
});

test('the first event is held until its five seconds have passed', async () => {
  for (const stream of Object.values(holdFirst)) {
    const driver = await drive(stream);
    expect(values(await driver.add([at(1000, 'a', 1), at(2000, 'a', 2), at(10_999, 'b')]))).toEqual([]);
    expect(values(await driver.add([at(11_001, 'b')]))).toEqual([1]);
    expect(await driver.state()).toEqual([]);
  }
});

test('windows of a fixed count', async () => {
  const driver = await drive(means);
  expect(values(await driver.add([1, 2, 3, 4].map((n) => at(n, 'a', n))))).toEqual([2]);
  expect(values(await driver.add([5, 9].map((n) => at(n, 'a', n))))).toEqual([6]);
});

test('a rising sequence number', async () => {
  const driver = await drive(fresh);
  expect(
    values([
      ...(await driver.add([1, 2, 2].map((n) => at(0, 'a', n)))),
      ...(await driver.add([1, 3].map((n) => at(0, 'a', n)))),
    ]),
  ).toEqual([1, 2, 3]);
});

test('a device that has gone silent', async () => {
  const driver = await drive(silences);
  await driver.add([at(0, 'a'), at(0, 'b')]);
  await driver.advanceClock('4 minutes');
  await driver.add([at(0, 'b')]);
  expect(rowsOf(await driver.advanceClock('2 minutes'))).toEqual([{ id: 'a', since: NOW }]);
});

test('a fridge that is too warm for ten minutes, but not one whose door was open for nine', async () => {
  const driver = await drive(alarms);
  const readings = [
    [1, 9],
    [10, 4],
    [12, 9],
    [20, 11],
    [25, 12],
    [30, 4],
  ];
  expect(rowsOf(await driver.add(readings.map(([minute, degrees]) => at(minute * MINUTE, 'a', degrees))))).toEqual([
    { id: 'a', warmSince: 12 * MINUTE },
  ]);
});

test("a meter's deltas are right though a reading comes a batch late", async () => {
  const driver = await drive(deltas);
  const batches = [
    ...(await driver.add([at(1000, 'm', 100), at(3000, 'm', 130)])),
    ...(await driver.add([at(2000, 'm', 110), at(4000, 'm', 5)])),
    ...(await driver.drain()),
  ];
  expect(values(batches)).toEqual([10, 20, 5]);
});

test('the cold chain runs as one job', async () => {
  const at = scratch();
  cpSync(join(root, 'examples/cold-chain'), at(), { recursive: true });
  expect(await cli(at(), ['run', 'job.ts', '--drain'])).toMatchObject({ status: 0 });
  const rows = async (columns, output) =>
    (await duckdb(`SELECT ${columns} FROM ${parquetIn(at(`out/${output}`))} ORDER BY ALL`)).map((row) =>
      Object.values(row).join(),
    );
  expect(await rows('count(*), count(site)', 'history')).toEqual(['9,8']);
  expect(await rows('dev, site, tmp', 'alerts')).toEqual(['fridge-2,York,9', 'fridge-2,York,11']);
  expect(await rows('site, readings, highest', 'statistics')).toEqual([
    'Leeds,3,4.5',
    'Leeds,5,4.5',
    'York,3,11',
    'York,5,9',
    ',2,19',
  ]);
  expect(await rows('id', 'unanswered')).toEqual(['c1']);
});
