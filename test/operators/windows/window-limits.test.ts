import fc from 'fast-check';
import { count, fromFiles, fromObservable, readStream, session, sliding, sum, t, tumbling } from 'millrace';
import { from } from 'rxjs';
import { expect, test } from 'vitest';
import { at, drive, event, rowsOf } from '../../support/driver.js';
import { jsonLines, scratch } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';
import { runScript } from '../../support/sql.js';

const [MOST_INT, MOST_BIGINT] = [Number.MAX_SAFE_INTEGER, 2n ** 63n - 1n];

const sums = (type, window = tumbling(10)) =>
  readStream(fromFiles('unused'), { ...event, value: type })
    .withWatermark('ts', 0)
    .groupByKey('id')
    .window(window)
    .aggregate({ total: sum('value') });

test.each([
  ['an int', sums(t.int()), [MOST_INT, 2]],
  ['a bigint', sums(t.bigint()), [MOST_BIGINT, 1n]],
  ['an int, in a session', sums(t.int(), session(10)), [-MOST_INT, -2]],
])('a window whose sum does not fit %s is rejected, and the others go on', async (_, stream, [large, small]) => {
  const driver = await drive(stream);
  await driver.add([at(1, 'a', large), at(2, 'a', small), at(2, 'b', small)]);
  await driver.restart();
  const { rows, rejected } = (await driver.add([at(100, 'c', small)])).at(-1);
  expect(rows).toMatchObject([{ id: 'b', total: small }]);
  const reason = expect.stringMatching(`key "a".* is ${BigInt(large) + BigInt(small)},`);
  expect(rejected).toMatchObject([{ kind: 'failed', reason, values: { id: 'a' } }]);
});

test('a sum of ints is exact, however far it strays on its way and wherever batches are cut', async () => {
  const value = fc.constantFrom(MOST_INT, -MOST_INT, 1, -3);
  const batches = fc.array(fc.array(value, { minLength: 1, maxLength: 4 }), { minLength: 1, maxLength: 3 });
  const property = fc.asyncProperty(batches, fc.boolean(), async (all, hasNull) => {
    const driver = await drive(sums(t.int().nullable()));
    for (const values of all) await driver.add([...values, hasNull ? null : 0].map((each) => at(1, 'a', each)));
    const total = Number(all.flat().reduce((a, b) => a + BigInt(b), 0n));
    expect(rowsOf(await driver.drain()).map((row) => row.total)).toEqual(Number.isSafeInteger(total) ? [total] : []);
  });
  await fc.assert(property, { numRuns: 40 });
});

test('in SQL, the mean of large numbers is exact, and a sum that does not fit is left out', async () => {
  const at = scratch({ 'in.csv': `2024-01-01 00:00:00,${MOST_BIGINT}\n2024-01-01 00:00:01,${MOST_BIGINT - 2n}\n` });
  const rowsFor = async (aggregate) => {
    const script = `CREATE TABLE r (ts TIMESTAMP(3), n BIGINT, WATERMARK FOR ts AS ts)
      WITH ('connector' = 'filesystem', 'path' = 'in.csv', 'format' = 'csv');
      SELECT ${aggregate} FROM r GROUP BY TUMBLE(ts, INTERVAL '1' MINUTE);`;
    return (await runScript(script, at(), { rejected: at('rejected') })).rows;
  };
  expect([await rowsFor('AVG(n)'), await rowsFor('SUM(n)')]).toEqual([[[String(MOST_BIGINT - 1n)]], []]);
});

const sources = {
  files: (rows) => fromFiles(scratch({ in: jsonLines(rows) })('in')),
  'an observable': (rows) => fromObservable(from(rows)),
};

test.each(Object.entries(sources))('a batch from %s is sized by the windows that its rows open', async (_, source) => {
  const sizesFor = async (idOf) => {
    const rows = Array.from({ length: 1500 }, (_, n) => at(1e12 + n, idOf(n)));
    const stream = readStream(source(rows), event).withWatermark('ts', 0).groupByKey('id');
    const windows = stream.window(sliding('64s', '1s')).aggregate({ n: count() });
    const run = await finish(windows.writeStream(nowhere, { trigger: 'drain' }), { heapBytes: () => 2 ** 23 });
    expect(run.rows.reduce((total, { n }) => total + n, 0)).toBe(64 * rows.length);
    return run.progress.map(({ inputRows }) => inputRows);
  };
  expect(Math.max(...(await sizesFor((n) => `k${n}`)))).toBe(128);
  expect(Math.max(...(await sizesFor(() => 'one')))).toBeGreaterThan(500);
});
