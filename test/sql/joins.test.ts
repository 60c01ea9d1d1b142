// Joins, unions and statement sets where Flink's recorded answers do not reach: on streams that do not end, over
// restarts and edits, and where they are refused.
import fc from 'fast-check';
import { sql } from 'millrace/sql';
import { checkRecovery, testJob } from 'millrace/testing';
import { describe, expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { append, jsonLines, readLines, scratch, visible } from '../support/folders.js';
import { failure } from '../support/jobs.js';
import { runScript } from '../support/sql.js';

const files = (path, more = '') => `WITH ('connector' = 'filesystem', 'path' = '${path}', 'format' = 'json'${more})`;
const FOLLOW = ", 'source.monitor-interval' = '1s'";
const timed = (name, more = FOLLOW, key = '') =>
  `CREATE TABLE ${name} (id STRING, n INT, ts TIMESTAMP(3), pt AS PROCTIME(), WATERMARK FOR ts AS ts - INTERVAL '1' SECOND${key}) ${files(name, more)};`;
const KEY = ', PRIMARY KEY (id) NOT ENFORCED';
const output = (name) => `CREATE TABLE ${name} (id STRING, n INT) ${files(name)};`;
const TABLES = [
  timed('a'),
  timed('b'),
  timed('k', FOLLOW, KEY),
  timed('fixed', '', KEY),
  output('x'),
  output('y'),
  `CREATE TABLE u (id STRING${KEY}, n INT) WITH ('connector' = 'upsert-kafka', 'topic' = 'u', 'key.format' = 'raw', 'value.format' = 'json', 'properties.bootstrap.servers' = '127.0.0.1:1');`,
  '\n',
].join(' ');
const WITHIN = "b.ts BETWEEN a.ts AND a.ts + INTERVAL '10' SECOND";
const ranked = (table, order, filter = '') =>
  `(SELECT id, n, ts FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY ${order}) rn FROM ${table}) WHERE rn = 1${filter})`;

const row = (seconds, id, n) => ({ ts: 1000 * seconds, id, n });
const rowsOf = (batches) => batches.flatMap(({ rows }) => rows.map(Object.values));
const start = (query) => testJob(sql(TABLES + query));

describe('on streams that do not end', () => {
  test('an interval join emits a pair at once, an unmatched row at the watermark, and then forgets both', async () => {
    const driver = await start(`SELECT a.id, b.n FROM a LEFT JOIN b ON a.id = b.id AND ${WITHIN}`);
    expect(rowsOf(await driver.add({ a: [row(1, 'p', 1), row(2, 'q', 2)] }))).toEqual([]);
    await driver.restart();
    expect(rowsOf(await driver.add({ b: [row(11, 'p', 3), row(12.5, 'q', 4)] }))).toEqual([['p', 3]]);
    expect(rowsOf(await driver.add({ a: [row(60, 'r', 5)], b: [row(60, 's', 6)] }))).toEqual([['q', null]]);
    expect(await driver.state()).toHaveLength(2);
    const [late] = await driver.add({ a: [row(3, 'p', 7)] });
    expect(late.rejected).toMatchObject([{ kind: 'late' }]);
  });

  test('a row that one outer join has left without a time goes through the next, and matches nothing', async () => {
    const driver = await start(
      `SELECT a.id, b.n, k.n FROM a LEFT JOIN b ON a.id = b.id AND ${WITHIN}
       LEFT JOIN a k ON a.id = k.id AND k.ts BETWEEN b.ts - INTERVAL '5' SECOND AND b.ts`,
    );
    const rows = { a: [row(1, 'p', 1), row(2, 'q', 2)], b: [row(3, 'p', 3)] };
    expect(rowsOf([...(await driver.add(rows)), ...(await driver.drain())])).toEqual([
      ['p', 3, 1],
      ['q', null, null],
    ]);
  });

  test('a window after a join waits for the pairs that can still fall into it', async () => {
    const driver = await start(
      `SELECT COUNT(*) FROM a JOIN b ON a.id = b.id AND ${WITHIN} GROUP BY TUMBLE(a.ts, INTERVAL '5' SECOND)`,
    );
    expect(rowsOf(await driver.add({ a: [row(4, 'p', 1), row(12, 'q', 1)], b: [row(12, 'p', 1)] }))).toEqual([]);
    expect(rowsOf(await driver.add({ b: [row(14, 'p', 1)] }))).toEqual([]);
    expect(rowsOf(await driver.add({ a: [row(17, 'r', 1)], b: [row(17, 's', 1)] }))).toEqual([[2n]]);
  });

  test('a window join emits a row that has no partner when its window ends', async () => {
    const windows = (table) => `TABLE(TUMBLE(TABLE ${table}, DESCRIPTOR(ts), INTERVAL '10' SECOND))`;
    const driver = await start(
      `SELECT id, r.n FROM ${windows('a')} l LEFT JOIN ${windows('b')} r USING (id, window_start, window_end)`,
    );
    const rows = { a: [row(1, 'p', 1), row(2, 'q', 2)], b: [row(9, 'p', 3), row(10, 'q', 4)] };
    expect(rowsOf(await driver.add(rows))).toEqual([['p', 3]]);
    expect(rowsOf(await driver.add({ a: [row(11, 'r', 5)], b: [row(11, 's', 6)] }))).toEqual([['q', null]]);
  });

  test('a temporal join waits for the version that may still come', async () => {
    const driver = await start('SELECT a.id, k.n FROM a JOIN k FOR SYSTEM_TIME AS OF a.ts ON a.id = k.id');
    expect(rowsOf(await driver.add({ a: [row(5, 'p', 0), row(20, 'p', 0)], k: [row(1, 'p', 1)] }))).toEqual([]);
    await driver.restart();
    expect(rowsOf(await driver.add({ k: [row(5, 'p', 2), row(9, 'p', 3)] }))).toEqual([['p', 2]]);
  });

  test('a version that fails the filter of its view hides the older one', async () => {
    const driver = await start(
      `SELECT a.n, v.n FROM a LEFT JOIN ${ranked('b', 'ts DESC', ' AND n > 0')} FOR SYSTEM_TIME AS OF a.ts v ON a.id = v.id`,
    );
    await driver.add({ a: [row(2, 'p', 1)], b: [row(1, 'p', 7), row(3, 'p', -1)] }, { settle: false });
    const batches = [...(await driver.add({ a: [row(4, 'p', 2)] })), ...(await driver.drain())];
    expect(rowsOf(batches)).toEqual([
      [1, 7],
      [2, null],
    ]);
  });

  test.each([
    ['a table with a key', 'k', 'k', [7, -1, 8]],
    ['the last row to arrive', ranked('b', 'pt DESC', ' AND n > 0'), 'b', [7, null, 8]],
    ['the last row by event time', ranked('b', 'ts DESC', ' AND n > 0'), 'b', [7, null, null]],
    ['the first row to arrive', ranked('b', 'pt'), 'b', [7, 7, 7]],
  ])('a lookup in %s gives each row what its key has now', async (_, table, source, expected) => {
    const driver = await start(`SELECT v.n FROM a LEFT JOIN ${table} FOR SYSTEM_TIME AS OF a.pt v ON a.id = v.id`);
    const found = [];
    for (const version of [row(10, 'p', 7), row(30, 'p', -1), row(20, 'p', 8)]) {
      await driver.add({ [source]: [version] });
      await driver.restart();
      found.push(...rowsOf(await driver.add({ a: [row(1, 'p', 0)] })).flat());
    }
    expect(found).toEqual(expected);
  });

  test('UNION ALL keeps the changes of an updating query, and PROCTIME()', async () => {
    const changes = await start(`SELECT id, n FROM a UNION ALL SELECT id, n FROM ${ranked('b', 'n DESC')}`);
    expect(rowsOf(await changes.add({ a: [row(1, 'p', 1)], b: [row(1, 'q', 1), row(2, 'q', 2)] }))).toEqual([
      ['+I', 'p', 1],
      ['+I', 'q', 1],
      ['-U', 'q', 1],
      ['+U', 'q', 2],
    ]);
    const firsts = await start(
      `SELECT id, n, pt > ts FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY pt) rn FROM (SELECT * FROM a UNION ALL SELECT * FROM b)) WHERE rn = 1`,
    );
    expect(rowsOf(await firsts.add({ a: [row(1, 'p', 1)], b: [row(1, 'p', 2)] }))).toEqual([['p', 1, true]]);
  });

  const SET = `CREATE VIEW firsts AS SELECT DISTINCT id, n FROM a;
    EXECUTE STATEMENT SET BEGIN INSERT INTO x SELECT * FROM firsts; INSERT INTO y SELECT * FROM firsts WHERE n > 1; END`;

  test('a statement set reads a table once, and runs a view that it uses twice once', async () => {
    const driver = await start(SET);
    const [{ outputs, progress }] = await driver.add([row(1, 'p', 1), row(1, 'p', 1), row(2, 'q', 2)]);
    expect([outputs.x.length, outputs.y.length, progress.inputRows]).toEqual([2, 1, 3]);
    expect((await driver.state()).map(({ operator }) => operator)).toEqual(
      Array(2).fill('DISTINCT(id,n) of a in firsts'),
    );
  });

  test.each([
    ['a full interval join', `SELECT a.n, b.n FROM a FULL JOIN b ON a.id = b.id AND a.n > 0 AND ${WITHIN}`],
    [
      'a temporal join',
      `SELECT a.n, v.n FROM a LEFT JOIN ${ranked('b', 'ts DESC')} FOR SYSTEM_TIME AS OF a.ts v USING (id)`,
    ],
    ['a lookup', 'SELECT a.n, k.n FROM a JOIN k FOR SYSTEM_TIME AS OF a.pt ON a.id = k.id'],
    ['a union', 'SELECT id FROM a UNION SELECT id FROM b'],
    ['a statement set', SET],
    ['a table of upserts', 'SELECT * FROM u'],
  ])('no crash changes %s', async (_, query) => {
    await expect(checkRecovery(sql(TABLES + query), { numRuns: 10, seed: 1 })).resolves.toBeUndefined();
  });
});

describe('with files', () => {
  const lines = (...rows) => jsonLines(rows.map((each) => ({ ...each, ts: new Date(1.7e12 + each.ts).toISOString() })));
  const once = async (at, query) =>
    (await runScript(TABLES + query, at(), { trigger: 'availableNow', checkpoint: at('checkpoint') })).rows;

  test('a bounded table holds no watermark back once it is read', async () => {
    const at = scratch({ 'a/1.json': lines(row(5, 'p', 1), row(50, 'p', 2)), 'fixed/1.json': lines(row(1, 'p', 7)) });
    const query = 'SELECT a.n, f.n FROM a JOIN fixed FOR SYSTEM_TIME AS OF a.ts f ON a.id = f.id';
    expect(await once(at, query)).toEqual([['1', '7']]);
    append(at('a/1.json'), lines(row(90, 'p', 3)));
    expect(await once(at, query)).toEqual([['2', '7']]);
  });

  test('a lookup ends with its left side, and its table may be in the script', async () => {
    const at = scratch({ 'fixed/1.json': lines(row(1, 'p', 1), row(2, 'q', 2)), 'k/1.json': lines(row(9, 'p', 7)) });
    const { rows } = await runScript(
      `${TABLES} CREATE TABLE names (id STRING PRIMARY KEY NOT ENFORCED, name STRING); INSERT INTO names VALUES ('q', 'queue');
      SELECT k.n, name FROM fixed f LEFT JOIN k FOR SYSTEM_TIME AS OF f.pt ON k.id = f.id
      LEFT JOIN names FOR SYSTEM_TIME AS OF PROCTIME() ON names.id = f.id`,
      at(),
    );
    expect(rows).toEqual([
      ['7', null],
      [null, 'queue'],
    ]);
  });

  test('a lookup takes the last row of its files, also where a later step goes by time', async () => {
    const at = scratch({ 'fixed/1.json': lines(row(1, 'p', 0)), 'k/1.json': lines(row(9, 'p', 7), row(2, 'p', 8)) });
    const query = `SELECT MAX(k.n) FROM fixed f JOIN k FOR SYSTEM_TIME AS OF f.pt ON k.id = f.id GROUP BY TUMBLE(f.ts, INTERVAL '1' DAY)`;
    expect((await runScript(TABLES + query, at())).rows).toEqual([['8']]);
  });

  test('a statement set has one checkpoint, goes on from it, and may gain a query', async () => {
    const at = scratch({ 'a/1.json': lines(row(1, 'p', 1), row(2, 'q', 2)) });
    const run = async (more) => {
      const script = `${TABLES} BEGIN STATEMENT SET; INSERT INTO x SELECT DISTINCT id, n FROM a; ${more} END;`;
      expect(await cli(at(), 'sql - --once', script)).toMatchObject({ status: 0 });
    };
    await run('');
    append(at('a/1.json'), lines(row(3, 'p', 1), row(4, 'r', 3)));
    for (const _ of [1, 2]) await run('INSERT INTO y SELECT DISTINCT id, n FROM a;');
    expect([at('x'), at('y')].map((folder) => readLines(folder).map(({ id }) => id))).toEqual([
      ['p', 'q', 'r'],
      ['p', 'r'],
    ]);
    expect(visible(at()).filter((name) => name.endsWith('checkpoint'))).toEqual(['x_checkpoint']);
  });

  test('aliases, filters and the order of a union may change between runs', async () => {
    const at = scratch({ 'a/1.json': lines(row(9, 'p', 1)), 'b/1.json': lines(row(9, 'q', 2)) });
    const union = (first, second) => `SELECT DISTINCT id FROM ${first} UNION ALL SELECT DISTINCT id FROM ${second}`;
    await once(at, union('a', 'b'));
    append(at('a/1.json'), lines(row(10, 'p', 3), row(10, 'q', 4)));
    expect(await once(at, union('b', 'a'))).toEqual([['q']]);

    const other = scratch({ 'a/1.json': lines(row(1, 'p', 1)), 'b/1.json': lines(row(9, 'q', 2)) });
    await once(other, `SELECT a.id FROM a JOIN b ON a.id = b.id AND ${WITHIN}`);
    append(other('a/1.json'), lines(row(5, 'q', 3)));
    const edited =
      "SELECT l.n, r.n FROM a l, b r WHERE r.id = l.id AND l.n > 0 AND r.ts >= l.ts AND r.ts - INTERVAL '10' SECOND <= l.ts";
    expect(await once(other, edited)).toEqual([['3', '2']]);
  });

  test.each([
    ['key', 'a.id = b.id', 'a.id = LOWER(b.id)'],
    ['range', "'10'", "'20'"],
    ['type', 'a JOIN', 'a LEFT JOIN'],
  ])("a change of a join's %s is refused", async (_, before, after) => {
    const at = scratch({ 'a/1.json': lines(row(1, 'p', 1)), 'b/1.json': lines(row(2, 'q', 2)) });
    const query = `SELECT a.id FROM a JOIN b ON a.id = b.id AND ${WITHIN}`;
    await once(at, query);
    await expect(once(at, query.replace(before, after))).rejects.toMatchObject(failure('CHECKPOINT_MISMATCH', 'JOIN'));
  });
});

test('on bounded input, each join gives what a loop over all pairs gives, with nulls and times before 1970', async () => {
  const cell = (max) => fc.option(fc.integer({ min: -max, max }), { freq: 5 });
  const table = fc.array(fc.record({ key: cell(1), day: cell(3) }), { minLength: 1, maxLength: 6 });
  const isKnown = (...values) => !values.includes(null);
  const conditions = Object.entries({
    'l.k = r.k': (l, r) => isKnown(l.key) && l.key === r.key,
    'l.k IS NOT DISTINCT FROM r.k': (l, r) => l.key === r.key,
    'l.t < r.t': (l, r) => isKnown(l.day, r.day) && l.day < r.day,
    "l.t + INTERVAL '2' DAY >= r.t": (l, r) => isKnown(l.day, r.day) && l.day + 2 >= r.day,
    'TIMESTAMPADD(DAY, 1, r.t) > l.t': (l, r) => isKnown(l.day, r.day) && r.day + 1 > l.day,
    "r.t = l.t - INTERVAL '1' DAY": (l, r) => isKnown(l.day, r.day) && r.day === l.day - 1,
    'l.k >= 0': (l) => isKnown(l.key) && l.key >= 0,
    'r.k <> 1': (_, r) => isKnown(r.key) && r.key !== 1,
  });
  const values = (rows) =>
    `(SELECT i, k, TIMESTAMPADD(DAY, d, TIMESTAMP '1970-01-01 00:00:00') t FROM (VALUES ${rows.map(({ key, day }, i) => `(${i}, CAST(${key} AS INT), CAST(${day} AS INT))`)}) v (i, k, d))`;
  const types = fc.constantFrom('INNER', 'LEFT', 'RIGHT', 'FULL');
  await fc.assert(
    fc.asyncProperty(
      table,
      table,
      types,
      fc.subarray(conditions, { minLength: 1, maxLength: 3 }),
      async (left, right, type, on) => {
        const pairs = left.flatMap((l, i) =>
          right.flatMap((r, j) => (on.every(([, holds]) => holds(l, r)) ? [[i, j]] : [])),
        );
        const alone = (rows, side) => [...rows.keys()].filter((i) => !pairs.some((pair) => pair[side] === i));
        const expected = [
          ...pairs,
          ...(/LEFT|FULL/.test(type) ? alone(left, 0).map((i) => [i, null]) : []),
          ...(/RIGHT|FULL/.test(type) ? alone(right, 1).map((j) => [null, j]) : []),
        ];
        const condition = on.map(([text]) => text).join(' AND ');
        const { rows } = await runScript(
          `SELECT l.i, r.i FROM ${values(left)} l ${type} JOIN ${values(right)} r ON ${condition}`,
        );
        expect(rows.map(String).sort()).toEqual(expected.map(String).sort());
      },
    ),
    { numRuns: 150 },
  );
});

test('a ROW_NUMBER may be filtered in the join that reads it', async () => {
  const { rows } = await runScript(
    `WITH t (id, n) AS (VALUES (1, 5), (1, 6), (2, 7)), best AS (SELECT *, ROW_NUMBER() OVER (PARTITION BY id ORDER BY n DESC) rn FROM t)
    SELECT l.n, r.n FROM best l LEFT JOIN best r ON l.id = r.id + 1 AND r.rn = 1 WHERE l.rn = 1`,
  );
  expect(rows.sort()).toEqual([
    ['6', null],
    ['7', '6'],
  ]);
});

test('views that each use the one before twice are planned once each, and a union may be long', async () => {
  const views = Array.from({ length: 40 }, (_, i) => `, v${i + 1} AS (SELECT n FROM v${i} UNION SELECT n FROM v${i})`);
  expect((await runScript(`WITH v0 AS (SELECT 1 n)${views.join('')} SELECT * FROM v40`)).rows).toEqual([['1']]);
  const selects = Array.from({ length: 1000 }, (_, i) => `SELECT ${i}`);
  expect((await runScript(selects.join(' UNION ALL '))).rows).toHaveLength(1000);
});

// ^ marks the place that the error has to name.
test.each([
  ['SELECT * FROM a ^JOIN b ON a.id = b.id', 'for ever, since a does not end and it has no bounds in event time'],
  ['SELECT * FROM fixed^, b WHERE fixed.id = b.id', 'since b does not end'],
  ['SELECT * FROM a ^JOIN b ON a.id = b.id AND b.ts > a.ts', 'in one direction only'],
  [`SELECT * FROM a ^LEFT JOIN b ON a.id = b.id WHERE ${WITHIN}`, 'as in ON'],
  ['SELECT * FROM a ^JOIN b ON FLOOR(a.ts TO DAY) = b.ts', 'not both columns with a WATERMARK'],
  ["SELECT * FROM a ^JOIN b ON a.pt BETWEEN b.pt AND b.pt + INTERVAL '1' HOUR", 'no bounds in event time'],
  [`SELECT * FROM a LEFT JOIN b ON ${WITHIN} AND a.n ^< b.n`, 'finds its unmatched rows by key and time alone'],
  [`SELECT * FROM a ^JOIN ${ranked('b', 'n')} b ON ${WITHIN}`, 'ROW_NUMBER may yet replace'],
  [`SELECT * FROM a JOIN b ON ${WITHIN} WHERE ^n > 0`, 'Say which, as in a.n'],
  [`SELECT a.n, ^b.n FROM a JOIN b ON ${WITHIN} GROUP BY a.n, TUMBLE(a.ts, INTERVAL '1' DAY)`, 'has to be in GROUP BY'],
  [`SELECT * FROM a JOIN b ON ${WITHIN} AND a.id ^= b.n`, 'cannot mix STRING and INT'],
  ['SELECT * FROM a JOIN b ON ^a.n', 'must be BOOLEAN'],
  ['SELECT * FROM a JOIN b ON a.id = ^c.id', 'no table "c"'],
  ['SELECT * FROM a JOIN b USING (^di)', 'no column "di"'],
  ['SELECT * FROM a JOIN b ^WHERE a.id = b.id', 'expected ON or USING'],
  ['SELECT * FROM a, ^a', 'two tables here are named "a"'],
  ['SELECT * FROM a ^JOIN b FOR SYSTEM_TIME AS OF a.pt ON a.id = b.id', 'needs a key'],
  ['SELECT * FROM a ^JOIN k FOR SYSTEM_TIME AS OF a.ts ON a.n = k.n', 'Add an equality for id'],
  ['SELECT * FROM a ^FULL JOIN k FOR SYSTEM_TIME AS OF a.ts ON a.id = k.id', 'Use JOIN or LEFT JOIN'],
  ['SELECT * FROM a JOIN k FOR SYSTEM_TIME AS OF ^NOW() ON a.id = k.id', 'or a PROCTIME()'],
  [`SELECT * FROM a JOIN ${ranked('b', 'pt DESC')} FOR SYSTEM_TIME AS OF ^a.ts v USING (id)`, 'on the right side too'],
  ['SELECT * FROM a JOIN k v ^FOR SYSTEM_TIME AS OF a.ts ON a.id = v.id', 'AS OF time AS alias'],
  ['SELECT * FROM k FOR SYSTEM_TIME AS OF ^PROCTIME()', 'anywhere but on the right side'],
  ['SELECT id FROM a ^UNION ALL SELECT id, n FROM b', 'these have 1 and 2'],
  ['SELECT id FROM a ^UNION ALL SELECT n FROM b', 'cannot mix STRING and INT'],
  [`SELECT id FROM a ^UNION ALL SELECT id FROM ${ranked('fixed', 'n')}`, 'waits for the end of its input'],
  [`SELECT id FROM a ^UNION SELECT id FROM ${ranked('b', 'n')}`, 'UNION without ALL over rows'],
  ['^SELECT DISTINCT n FROM u', 'a later record of upsert-kafka may yet replace'],
  ['SELECT * FROM a ^JOIN u ON a.id = u.id', 'can be joined FOR SYSTEM_TIME AS OF'],
  ['SELECT * FROM u ^JOIN k FOR SYSTEM_TIME AS OF PROCTIME() ON k.id = u.id', 'The left side of a JOIN over rows'],
  ['INSERT INTO ^x SELECT * FROM u', 'can replace or delete a row of the table at sql:1:'],
  ['BEGIN STATEMENT SET; INSERT INTO x SELECT id, n FROM a; ^SELECT 1; END', 'expected INSERT or END'],
  [
    `BEGIN STATEMENT SET; INSERT INTO x SELECT id, n FROM a; INSERT INTO ^y SELECT id, n FROM ${ranked('fixed', 'n')}; END`,
    'Run it as a statement before the set',
  ],
  [
    "CREATE TABLE m (n INT); BEGIN STATEMENT SET; INSERT INTO x VALUES ('p', 1); INSERT INTO ^m VALUES (1); END",
    'leave it empty',
  ],
  [`SELECT 1 FROM fixed${', fixed'.repeat(5000)}^, fixed${', fixed'.repeat(101)}`, 'more than 100 deep'],
])('faulty script %# is refused at its mark, with its own message', (marked, part) => {
  const refuse = () => sql(TABLES + marked.replace('^', ''));
  expect(refuse).toThrow(expect.objectContaining(failure('INVALID_SQL', part)));
  expect(refuse).toThrow(`sql:2:${marked.indexOf('^') + 1}: `);
});
