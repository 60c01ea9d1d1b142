import { readFileSync, statSync } from 'node:fs';
import fc from 'fast-check';
import { count, fromFiles, fromObservable, readStream, t, toJsonLines, tumbling } from 'millrace';
import { EMPTY, from, Subject } from 'rxjs';
import { expect, test } from 'vitest';
import { drive, event, at as row, rowsOf } from '../support/driver.js';
import { allFiles, jsonLines, readLines, save, scratch } from '../support/folders.js';
import { failure, finish, nowhere, start } from '../support/jobs.js';
import { source } from '../support/joins.js';

const series = (length, make) => jsonLines(Array.from({ length }, (_, i) => make(i + 1)));
const files = (at, name, schema = event, given = name) => readStream(fromFiles(at(name)), schema, { name: given });
const total = ({ progress }, member) => progress.reduce((sum, each) => sum + each[member], 0);
const peakState = ({ progress }) => Math.max(...progress.map(({ stateRows }) => stateRows));
const idsIn = (folder) => readLines(folder).map(({ id }) => id);

test('one watermark after a union follows the slower source, with columns in any order', async () => {
  const { ts, ...rest } = event;
  const both = source('a', event).union(source('b', { ...rest, ts, id: t.string().nullable() }));
  const driver = await drive(
    both
      .map((each) => each)
      .withWatermark('ts', 0)
      .groupByKey()
      .window(tumbling(10))
      .aggregate({ rows: count() }),
  );
  expect(rowsOf(await driver.add({ a: [row(1), row(95)] }))).toEqual([]);
  await driver.restart();
  const batches = await driver.add({ b: [row(2, null), row(12)] });
  expect([rowsOf(batches), batches.at(-1).progress.watermark]).toEqual([
    [{ windowStart: 0, windowEnd: 10, rows: 2 }],
    12,
  ]);
});

test.each(['availableNow', 'drain'])(
  'two backlogs of unlike density are joined with no row late and little state: %s',
  async (trigger) => {
    const at = scratch({ a: series(6000, (i) => row(i, `k${i}`)), b: series(600, (i) => row(10 * i, `k${10 * i}`)) });
    const [a, b] = ['a', 'b'].map((name) => files(at, name).withWatermark('ts', 0));
    const run = await finish(a.join(b, { on: 'id', within: 5 }).writeStream(nowhere, { trigger, batchRows: 100 }));
    expect([run.rows.length, total(run, 'lateRows')]).toEqual([600, 0]);
    expect(Math.max(...run.progress.map(({ inputRows }) => inputRows))).toBeLessThanOrEqual(100);
    expect(peakState(run)).toBeLessThan(300);
  },
);

test('a union of backlogs reaches a stateful step in order of time, with no watermark and any batch size', () =>
  fc.assert(
    fc.asyncProperty(
      fc.array(fc.tuple(fc.constantFrom('a', 'a', 'b', 'c'), fc.nat(1)), { minLength: 10, maxLength: 40 }),
      fc.integer({ min: 1, max: 12 }),
      async (given, batchRows) => {
        const rows = given.map(([name, value], i) => [name, row(i + 1, 'k', value)]);
        const names = ['a', 'b', 'c'];
        const at = scratch(
          Object.fromEntries(
            names.map((name) => [name, jsonLines(rows.filter(([own]) => own === name).map(([, each]) => each))]),
          ),
        );
        const [first, ...others] = names.map((name) => files(at, name));
        const changes = first
          .union(...others)
          .withEventTime('ts')
          .dropUnchanged({ key: 'id', value: 'value' });
        const run = await finish(changes.writeStream(nowhere, { trigger: 'availableNow', batchRows }));
        expect(run.rows).toEqual(rows.map(([, each]) => each).filter(({ value }, i) => value !== given[i - 1]?.[1]));
        expect(Math.max(...run.progress.map(({ heldRows }) => heldRows))).toBeLessThanOrEqual(batchRows + 3);
      },
    ),
    { numRuns: 25 },
  ));

test('a source that is far ahead of a quiet one waits, through restarts too, and goes on when that catches up', async () => {
  const at = scratch({ a: series(3000, (i) => row(i, `k${i}`)), 'b/1': series(10, (i) => row(i, `k${i}`)) });
  const [a, b] = ['a', 'b'].map((name) => files(at, name).withWatermark('ts', 0));
  const job = a.join(b, { on: 'id', within: 5 }).writeStream(toJsonLines(at('out')), { trigger: 20, batchRows: 100 });
  const follow = async (until) => {
    const run = await start(job);
    await expect.poll(() => until(run), { timeout: 60_000 }).toBe(true);
    // Further triggers would read on, if the source were not paused.
    await new Promise((resolve) => setTimeout(resolve, 200));
    await run.query.stop();
    return run;
  };
  expect(total(await follow(({ rows }) => rows.length === 10), 'inputRows')).toBe(60);
  expect(total(await follow(() => true), 'inputRows')).toBe(0);
  save(
    at('b/2'),
    series(2990, (i) => row(i + 10, `k${i + 10}`)),
  );
  const run = await follow(({ rows }) => rows.length === 2990);
  expect([total(run, 'lateRows'), peakState(run) < 300]).toEqual([0, true]);
});

test('an observable that has completed holds a live source back no longer, but its next run is not late if all had', async () => {
  const at = scratch();
  const job = (left, right, checkpoint) => {
    const [a, b] = [left, right].map((items, i) =>
      readStream(fromObservable(items), event, { name: 'ab'[i] }).withWatermark('ts', 0),
    );
    return a.joinAsOf(b, { on: 'id' }).writeStream(nowhere, { checkpoint });
  };
  const live = new Subject();
  const { query, rows } = await start(job(live, from([row(1, 'a', 7)])));
  for (const ts of [10, 20]) live.next(row(ts));
  await query.processAllAvailable();
  for (const ts of [30, 40]) live.next(row(ts));
  await expect.poll(() => rows.map(({ ts }) => ts), { timeout: 60_000 }).toEqual([10, 20, 30]);
  await query.stop();
  await finish(job(from([row(10), row(20)]), from([row(1, 'a', 7)]), at('checkpoint')));
  const later = await finish(job(EMPTY, from([row(5, 'a', 8), row(15, 'a', 9)]), at('checkpoint')));
  expect(later.rows).toMatchObject([{ ts: 10, right_value: 8 }]);
});

test('a run that ends with held rows names the source that they wait for', async () => {
  const at = scratch({ a: series(5, (i) => row(1000 * i)), b: '' });
  const [a, b] = ['a', 'b'].map((name) => files(at, name).withWatermark('ts', 0));
  const { warnings } = await finish(a.joinAsOf(b, { on: 'id' }).writeStream(nowhere, { trigger: 'availableNow' }));
  expect(warnings.join()).toMatch(/5 rows held.*The source "b" has had no input in this run.*idleAfter/);
});

test('all that a table has at the start is read first, a last line without a break too', async () => {
  const at = scratch({
    rows: series(3, (i) => row(i, `k${i * 100}`)),
    table: `id,limit\n${Array.from({ length: 300 }, (_, i) => `k${i + 1},${i + 1}`).join('\n')}`,
  });
  const joined = files(at, 'rows').lookup(files(at, 'table', { id: t.string(), limit: t.int() }), { on: 'id' });
  const run = await start(joined.writeStream(nowhere, { batchRows: 20 }));
  await expect.poll(() => run.rows.map(({ limit }) => limit), { timeout: 60_000 }).toEqual([100, 200, 300]);
  await run.query.stop();
});

test('a crashed batch of files and two observables is run again with the input of each', async () => {
  const at = scratch({ a: jsonLines([row(1, 'a')]) });
  const job = (b, c, check) =>
    files(at, 'a')
      .union(readStream(fromObservable(b), event, { name: 'b' }), readStream(fromObservable(c), event, { name: 'c' }))
      .filter(check)
      .writeStream(toJsonLines(at('out')), { trigger: 'availableNow' });
  await expect(finish(job(from([row(2, 'b')]), from([row(3, 'c')]), () => JSON.parse('{')))).rejects.toThrow();
  await finish(job(EMPTY, EMPTY, () => true));
  expect(idsIn(at('out'))).toEqual(['a', 'b', 'c']);
});

test.each(['source', 'old'])(
  'a source is added to a job that has run, whose own is now named %s, and no file is rewritten',
  async (name) => {
    const at = scratch({ 'a/1': jsonLines([row(1, 'a')]), b: jsonLines([row(2, 'a'), row(3, 'b')]) });
    const run = (stream, check = () => true) =>
      finish(
        stream
          .filter(check)
          .dropDuplicates('id')
          .writeStream(toJsonLines(at('out')), { trigger: 'availableNow' }),
      );
    const stored = () =>
      allFiles(at('out_checkpoint'))
        .filter((path) => /\d/.test(path) && statSync(at(`out_checkpoint/${path}`)).isFile())
        .map((path) => [path, readFileSync(at(`out_checkpoint/${path}`))]);
    await run(readStream(fromFiles(at('a')), event));
    save(at('a/2'), jsonLines([row(4, 'c')]));
    await expect(run(readStream(fromFiles(at('a')), event), () => JSON.parse('{'))).rejects.toThrow();
    const before = stored();
    const { progress } = await run(files(at, 'b').union(files(at, 'a', event, name)));
    expect(progress.map(({ sources }) => sources)).toEqual([
      { b: 0, [name]: 1 },
      { b: 2, [name]: 0 },
    ]);
    expect(idsIn(at('out'))).toEqual(['a', 'c', 'b']);
    expect(stored()).toEqual(expect.arrayContaining(before));
    await expect(run(files(at, 'b'))).rejects.toMatchObject(
      failure('CHECKPOINT_MISMATCH', 'which this job does not read'),
    );
  },
);

test('a stored observable that could be either of two has to be named', async () => {
  const at = scratch();
  const pushed = (name) => readStream(fromObservable(from([row(1)])), event, { name });
  const run = (stream) => finish(stream.writeStream(toJsonLines(at('out'))));
  await run(pushed('first'));
  await expect(run(pushed('a').union(pushed('b')))).rejects.toMatchObject(
    failure('CHECKPOINT_MISMATCH', 'Give that one the name "first"'),
  );
  await run(pushed('first').union(pushed('b')));
  expect(readLines(at('out'))).toHaveLength(3);
});

test('a source that is read after a table is refused at the start if its schema does not fit', async () => {
  const at = scratch({ table: jsonLines([row(1)]), rows: series(5, () => ({ ...row(1), value: 'high' })) });
  const job = files(at, 'rows')
    .lookup(files(at, 'table'), { on: 'id' })
    .writeStream(toJsonLines(at('out')), { trigger: 'drain' });
  await expect(finish(job)).rejects.toMatchObject(failure('UNREADABLE_INPUT'));
});

test("a join's stored rows fit a job with one more nullable column, and no other", async () => {
  const at = scratch({ a: jsonLines([row(1)]), 'b/0': '' });
  const run = (schema) => {
    const [a, b] = [files(at, 'a', schema), files(at, 'b')].map((stream) => stream.withWatermark('ts', 0));
    return finish(
      a
        .join(b, { on: 'id', within: 5 })
        .writeStream(nowhere, { trigger: 'availableNow', checkpoint: at('checkpoint') }),
    );
  };
  await run(event);
  save(at('b/1'), jsonLines([row(2)]));
  await expect(run({ note: t.string(), ...event })).rejects.toMatchObject(failure('CHECKPOINT_MISMATCH', '"note"'));
  const { rows } = await run({ note: t.string().nullable(), id: event.id, ts: event.ts });
  expect(rows).toEqual([{ note: null, id: 'a', ts: 1, right_ts: 2, value: 0 }]);
});

test('a batch writes little of a hot key', async () => {
  const at = scratch();
  const [left, right] = [new Subject(), new Subject()];
  const [a, b] = [left, right].map((items, i) =>
    readStream(fromObservable(items), event, { name: 'ab'[i] }).withWatermark('ts', 0),
  );
  const { query, rows } = await start(
    a.join(b, { on: 'id', within: 0, type: 'left' }).writeStream(nowhere, { checkpoint: at('c'), trigger: '1h' }),
  );
  for (let i = 1; i <= 50_000; i++) left.next(row(i));
  await query.processAllAvailable();
  left.next(row(50_001));
  right.next(row(1));
  await query.processAllAvailable();
  await query.stop();
  const deltas = allFiles(at('c'))
    .filter((path) => path.endsWith('.delta'))
    .map((path) => statSync(at(`c/${path}`)).size);
  expect(rows).toHaveLength(1);
  expect(deltas[0]).toBeGreaterThan(1_000_000);
  expect(Math.max(...deltas.slice(1))).toBeLessThan(50_000);
});

test('a union of backlogs is read to its end when one of them is short', async () => {
  const own = (id, length, step) => series(length, (i) => row(i * step, id, i));
  const at = scratch({ a: own('a', 100, 10), b: own('b', 3, 1), c: own('c', 300, 1) });
  const changes = files(at, 'a')
    .union(files(at, 'b'), files(at, 'c'))
    .withEventTime('ts')
    .dropUnchanged({ key: 'id', value: 'value' });
  expect((await finish(changes.writeStream(nowhere, { trigger: 'availableNow', batchRows: 30 }))).rows).toHaveLength(
    403,
  );
});

test.each([12, 1000])('a backlog is merged with both parts of a concat, in batches of %i', async (batchRows) => {
  const own = (length, first) => series(length, (i) => row(first + 2 * i, 'k', first + 2 * i));
  const at = scratch({ old: own(10, 0), new: own(40, 20), other: own(50, -1) });
  const changes = files(at, 'old')
    .concat(files(at, 'new'))
    .union(files(at, 'other'))
    .withEventTime('ts')
    .dropUnchanged({ key: 'id', value: 'value' });
  const { rows } = await finish(changes.writeStream(nowhere, { trigger: 'availableNow', batchRows }));
  expect(rows.map(({ ts }) => ts)).toEqual(Array.from({ length: 100 }, (_, i) => i + 1));
});

test.each([
  ['a longer delay', { delay: '1h', lag: 0, after: 5 }],
  ['rows that match much later ones', { delay: 0, lag: 1000, after: '1h' }],
])('a source is not paused for a quiet one that has %s', async (_, { delay, lag, after }) => {
  const at = scratch({ a: series(200, (i) => row(i, `k${i}`)), b: series(200, (i) => row(lag + i, `k${i}`)) });
  const joined = files(at, 'a')
    .withWatermark('ts', delay)
    .join(files(at, 'b').withWatermark('ts', 0), { on: 'id', within: { before: 0, after } });
  const { query, rows } = await start(joined.writeStream(nowhere, { trigger: 20, batchRows: 40 }));
  await expect.poll(() => rows.length, { timeout: 60_000 }).toBe(200);
  await query.stop();
});

test('the table of a table is read first', async () => {
  const keyed = (step) => series(60, (i) => row(1, `k${step > 0 ? i : 61 - i}`, i));
  const at = scratch({ rows: keyed(1), devices: keyed(1), sites: keyed(-1) });
  const inner = { on: 'id', type: 'inner' };
  const [devices, sites] = [files(at, 'devices'), files(at, 'sites')];
  const table = devices.lookup(sites, { ...inner, prefix: 'site_', name: 'sites' });
  const job = files(at, 'rows').lookup(table, inner);
  expect((await finish(job.writeStream(nowhere, { trigger: 'availableNow', batchRows: 10 }))).rows).toHaveLength(60);
  const circle = sites.lookup(table, inner);
  expect(() => circle.writeStream(nowhere)).toThrow('would each have to be read before the other');
});

test.each([2, 100])('the last row of a table counts whatever its time, in batches of %i', async (batchRows) => {
  const at = scratch({ rows: jsonLines([row(1)]), table: jsonLines([9, 8, 1].map((ts) => row(ts, 'a', ts))) });
  const joined = files(at, 'rows').lookup(files(at, 'table').withEventTime('ts'), { on: 'id' });
  const { rows } = await finish(joined.writeStream(nowhere, { trigger: 'availableNow', batchRows }));
  expect(rows).toMatchObject([{ right_value: 1 }]);
});

test('a table whose newest rows would wait for its watermark is refused', () => {
  const table = source('table', event).withWatermark('ts', 0).dropUnchanged({ key: 'id', value: 'value' });
  expect(() => source('rows', event).lookup(table, { on: 'id' })).toThrow(/dropUnchanged\(id\).*withEventTime/);
});
