import { rmSync } from 'node:fs';
import { fromFiles, fromObservable, readStream, toJsonLines } from 'millrace';
import { EMPTY, from } from 'rxjs';
import { expect, test } from 'vitest';
import { drive, event, at as row, rowsOf } from '../support/driver.js';
import { jsonLines, readLines, save, scratch } from '../support/folders.js';
import { failure, finish, start } from '../support/jobs.js';
import { source } from '../support/joins.js';

// The value changes at each tenth row.
const readings = (first, last) =>
  Array.from({ length: last - first + 1 }, (_, i) => row(first + i, 'a', Math.floor((first + i) / 10)));
const valuesIn = (folder) => readLines(folder).map(({ value }) => value);
const files = (at, name) => readStream(fromFiles(at(name)), event, { name });
const changes = (stream) => stream.dropUnchanged({ key: 'id', value: 'value' });
const timed = (stream) => stream.withWatermark('ts', 3);

test.each([
  ['on each side', (a, b) => changes(timed(a).concat(timed(b)))],
  ['after it', (a, b) => changes(timed(a.concat(b)))],
  ['nowhere', (a, b) => changes(a.concat(b).withEventTime('ts'))],
])('a backfill and then live input give no false change at the seam, with a watermark %s', async (_, build) => {
  const at = scratch({ old: jsonLines(readings(1, 35)).trimEnd(), live: jsonLines(readings(36, 59)) });
  const job = build(files(at, 'old'), files(at, 'live')).writeStream(toJsonLines(at('out')), {
    trigger: 'availableNow',
    batchRows: 8,
  });
  const { progress } = await finish(job);
  expect(valuesIn(at('out'))).toEqual([0, 1, 2, 3, 4, 5]);
  expect(progress.filter(({ sources, lateRows }) => lateRows > 0 || (sources.old > 0 && sources.live > 0))).toEqual([]);
  // The watermark follows the backfill, and does not wait for the live side.
  expect(Math.max(...progress.map(({ heldRows }) => heldRows))).toBeLessThan(20);
});

test('later input to a backfill gets a warning, and its folder may be deleted', async () => {
  const at = scratch({ 'old/1': jsonLines(readings(1, 1)), 'live/0': '' });
  const job = files(at, 'old')
    .concat(files(at, 'live'))
    .writeStream(toJsonLines(at('out')), { trigger: 'availableNow' });
  expect((await finish(job)).warnings).toEqual([]);
  save(at('old/2'), jsonLines(readings(10, 10)));
  save(at('live/1'), jsonLines(readings(20, 20)));
  expect((await finish(job)).warnings).toEqual([
    expect.stringMatching(/old\/2:1: this input came to "old" after the job had read/),
  ]);
  rmSync(at('old'), { recursive: true });
  save(at('live/2'), jsonLines(readings(30, 30)));
  expect((await finish(job)).warnings).toEqual([]);
  expect(valuesIn(at('out'))).toEqual([0, 2, 3]);
});

test('a backfill that is absent is an error, even for a query that keeps running', async () => {
  const at = scratch({ live: '' });
  await expect(
    start(
      files(at, 'old')
        .concat(files(at, 'live'))
        .writeStream(toJsonLines(at('out'))),
    ),
  ).rejects.toMatchObject(failure('INPUT_NOT_FOUND'));
});

test('what is pushed during the backfill is logged, and follows it after a crash', async () => {
  const at = scratch({ old: jsonLines(readings(1, 35)) });
  const durable = [];
  const job = (items, failsAt) => {
    const live = readStream(fromObservable(items, { onDurable: (count) => durable.push(count) }), event, {
      name: 'live',
    });
    const checked = files(at, 'old').filter(({ ts }) => ts !== failsAt || JSON.parse('{'));
    return changes(timed(checked.concat(live))).writeStream(toJsonLines(at('out')), { batchRows: 8 });
  };
  await expect(finish(job(from(readings(36, 49)), 30))).rejects.toThrow();
  expect(durable.at(-1)).toBe(14);
  const { progress } = await finish(job(EMPTY));
  expect([valuesIn(at('out')), progress.at(-1).watermark]).toEqual([[0, 1, 2, 3, 4], 46]);
});

test('a table can be a backfill and its updates, and both are read before the rows', async () => {
  const at = scratch({
    old: jsonLines([row(1, 'a', 1), row(1, 'b', 2)]),
    live: jsonLines([row(2, 'b', 3)]),
    rows: jsonLines([row(5), row(6, 'b')]),
  });
  const joined = files(at, 'rows').lookup(files(at, 'old').concat(files(at, 'live')), { on: 'id' });
  const { rows } = await finish(joined.writeStream(toJsonLines(at('out')), { trigger: 'availableNow' }));
  expect(rows.map(({ right_value }) => right_value)).toEqual([1, 3]);
});

test('in testJob, a backfill ends when the source behind it gets rows', async () => {
  const driver = await drive(changes(timed(source('old', event)).concat(timed(source('live', event)))));
  expect(rowsOf(await driver.add({ old: readings(1, 9) }))).toEqual([row(1)]);
  await driver.restart();
  const batches = await driver.add({ live: readings(12, 25), old: readings(10, 11) });
  expect(rowsOf(batches).map(({ ts }) => ts)).toEqual([10, 20]);
  await expect(driver.add({ old: readings(26, 26) })).rejects.toThrow('has ended');
});
