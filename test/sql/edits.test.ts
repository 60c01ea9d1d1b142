// A script is edited between two runs on one checkpoint.
import { expect, test } from 'vitest';
import { allText, save, scratch } from '../support/folders.js';
import { failure } from '../support/jobs.js';
import { runScript } from '../support/sql.js';

const TABLE = `CREATE TABLE s (u STRING, v STRING, w STRING, n INT, ts TIMESTAMP(3), pt AS PROCTIME(), WATERMARK FOR ts AS ts)
  WITH ('connector' = 'filesystem', 'path' = 'in', 'format' = 'csv', 'source.monitor-interval' = '1s');`;

/** Gives a function that adds a row for each second, and runs a query. */
function editing() {
  const at = scratch();
  const run = async (query, ...seconds) => {
    for (const n of seconds) save(at(`in/${n}.csv`), `a,v${n},w${n},${n},2024-01-01 00:00:0${n}\n`);
    return (await runScript(TABLE + query, at(), { trigger: 'availableNow', checkpoint: at('checkpoint') })).rows;
  };
  return Object.assign(run, { at });
}

const first = (over, from = 's') =>
  `SELECT u FROM (SELECT *, ROW_NUMBER() OVER (${over}) rn FROM ${from}) WHERE rn = 1`;
const windows = (call, sizes) =>
  `TABLE(${call}(TABLE s, DESCRIPTOR(ts), ${sizes.map((n) => `INTERVAL '${n}' SECOND`)}))`;
const lag = (args, order = 'pt') => `LAG(${args}) OVER (PARTITION BY u ORDER BY ${order})`;
const BOUNDS = 'window_start, window_end';

test.each([
  ['a computed key', (x) => first(`PARTITION BY LOWER(${x}) ORDER BY pt`), 'u', 'v'],
  ['a key behind an alias', (x) => first('PARTITION BY k ORDER BY pt', `(SELECT *, ${x} k FROM s)`), 'n + 1', 'n + 2'],
  ['a text in a key', (x) => `SELECT DISTINCT u || '${x}' AS k FROM s`, 'a', 'b'],
  ['a cast in a key', (x) => `SELECT DISTINCT CAST(CAST(n AS ${x}) AS STRING) AS k FROM s`, 'BIGINT', 'DOUBLE'],
  [
    'a zone',
    (x) => `SET 'table.local-time-zone' = '${x}'; SELECT DISTINCT FROM_UNIXTIME(n) FROM s`,
    'UTC',
    'Asia/Tokyo',
  ],
  ['an order', (x) => first(`PARTITION BY u ORDER BY ${x} DESC`), 'n * 2', '-n'],
  ['the value of a LAG', (x) => `SELECT ${lag(x)} FROM s`, 'v', 'w'],
  ['the offset of a LAG', (x) => `SELECT ${lag(`v, ${x}`)} FROM s`, 2, 1],
  ['the window of a first row', (x) => first(`PARTITION BY ${BOUNDS} ORDER BY ts`, windows('TUMBLE', [x])), 10, 60],
  ['the size of a HOP', (x) => `SELECT COUNT(*) FROM ${windows('HOP', [10, x])} GROUP BY ${BOUNDS}`, 20, 30],
  ['an aggregate', (x) => `SELECT SUM(n * ${x}) FROM ${windows('TUMBLE', [10])} GROUP BY ${BOUNDS}`, 2, 100],
])('a change of %s is refused', async (_, query, before, after) => {
  const run = editing();
  await run(query(before), 1);
  await expect(run(query(after), 2)).rejects.toMatchObject(failure('CHECKPOINT_MISMATCH', 'checkpoint'));
  await run(query(before));
});

test('an added LAG starts empty, and the others go on', async () => {
  const run = editing();
  await run(`SELECT ${lag('v')} FROM s`, 1);
  expect(await run(`SELECT ${lag('w')}, ${lag('v, 2')}, ${lag('v')} FROM s`, 2)).toEqual([[null, null, 'v1']]);
});

test('rows that wait for the watermark keep what an earlier LAG gave them', async () => {
  const run = editing();
  const later = `${lag('v')}, ${lag('n', 'ts')} FROM s`;
  await run(`SELECT ${later}`, 1, 2);
  expect(await run(`SELECT ${lag('w')}, ${later}`, 3)).toEqual([[null, 'v1', '1']]);
});

test('spelling, a view and a filter change nothing', async () => {
  const run = editing();
  expect(await run(first('PARTITION BY LOWER(u) ORDER BY pt'), 1)).toEqual([['a']]);
  const view = 'CREATE VIEW few AS SELECT pt, u FROM s WHERE n > 0;';
  expect(await run(view + first('PARTITION BY lower( few.`u` ) ORDER BY pt ASC', 'few'), 2)).toEqual([]);
});

test('a text in a key does not reach the checkpoint, and views of views stay short', async () => {
  const run = editing();
  const views = Array.from({ length: 40 }, (_, i) => `CREATE VIEW v${i + 1} AS SELECT MD5(k || k) k FROM v${i};`);
  await run(`CREATE VIEW v0 AS SELECT u || 'hunter2' k FROM s; ${views.join('')} SELECT DISTINCT k FROM v40`, 1);
  const stored = allText(run.at('checkpoint'));
  expect([stored.includes('hunter2'), stored.length < 10_000]).toEqual([false, true]);
});
