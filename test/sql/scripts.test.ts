import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { sql } from 'millrace/sql';
import { checkRecovery, testJob } from 'millrace/testing';
import { describe, expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { duckdb, parquetIn } from '../support/duckdb.js';
import { append, jsonLines, readLines, root, scratch, visible } from '../support/folders.js';
import { failure } from '../support/jobs.js';
import { runScript } from '../support/sql.js';

const example = (name) => readFileSync(join(root, 'examples/sql', name), 'utf8');
const files = (path, format, more = '') =>
  `WITH ('connector' = 'filesystem', 'path' = '${path}', 'format' = '${format}'${more})`;
const LIVE = `CREATE TABLE live (id STRING, n INT, ts TIMESTAMP(3), WATERMARK FOR ts AS ts - INTERVAL '10' SECOND) ${files('in', 'json', ", 'source.monitor-interval' = '1s'")};\n`;
const first = (over, from = 'live') =>
  `SELECT id, n FROM (SELECT *, ROW_NUMBER() OVER (${over}) AS rn FROM ${from}) WHERE rn = 1`;
const OUT = `CREATE TABLE target (id STRING, n INT) ${files('out', 'json')};\n`;
const PRINT = "CREATE TABLE shown (id STRING, n INT) WITH ('connector' = 'print');\n";

describe('the command line', () => {
  test('a FLOAT keeps the sign of its zero, as a DOUBLE does', async () => {
    const script = "SELECT CAST(CAST('-0.0' AS FLOAT) AS STRING) AS f, CAST(CAST('-0.0' AS DOUBLE) AS STRING) AS d";
    expect((await cli(root, 'sql - --format jsonl', script)).rows()).toEqual([{ f: '-0.0', d: '-0.0' }]);
  });

  test('prints the first click of each address as a table, as CSV or as JSON Lines', async () => {
    const at = scratch({ 'clicks.sql': example('first-clicks.sql') });
    const times = ['2023-08-23 17:36:15', '2023-08-23 19:36:15', '2023-08-23 21:36:15'];
    expect((await cli(at(), 'sql clicks.sql')).stdout.match(/2023\S+ \S+/g)).toEqual(times);
    expect((await cli(at(), 'sql - --format csv', example('first-clicks.sql'))).stdout).toMatch(
      /^ip_address,url,clicked_at\n10\.0\.0\.1,\S+,2023-08-23 17:36:15\n/,
    );
    expect((await cli(at(), 'sql clicks.sql --format jsonl')).rows().map((row) => row.clicked_at)).toEqual(times);
  });

  test.each([
    ['DESC', 'ada,tea,3,2024-03-01 09:20:00'],
    ['ASC', 'ada,tea,1,2024-03-01 08:55:00'],
  ])('from CSV to CSV, %s keeps its row of each key, and a second run adds nothing', async (order, row) => {
    const at = scratch({
      'q.sql': example('latest-orders.sql').replace('at DESC', `at ${order}`),
      'orders.csv': example('orders.csv'),
    });
    for (const _ of [1, 2]) expect(await cli(at(), 'sql q.sql --batch-rows 2')).toMatchObject({ status: 0 });
    const lines = visible(at('latest')).flatMap((name) =>
      readFileSync(at(`latest/${name}`), 'utf8')
        .trim()
        .split('\n'),
    );
    expect(lines.sort()).toEqual(['ada,cake,1,2024-03-01 09:10:00', row, 'bo,tea,1,2024-03-01 09:05:00']);
  });

  test('prints a changelog of a stream that does not end, and goes on from its checkpoint', async () => {
    const at = scratch({
      'q.sql': `${LIVE}${PRINT}INSERT INTO shown ${first('PARTITION BY id ORDER BY n DESC')}`,
      'in/1.json': jsonLines([{ id: 'a', n: 1 }]),
    });
    expect((await cli(at(), 'sql q.sql --once --checkpoint state')).stdout).toBe('+I[a, 1]\n');
    append(at('in/1.json'), jsonLines([{ id: 'a', n: 0 }, { id: 'a', n: 2 }, { id: '\x1b[2J' }]));
    expect((await cli(at(), 'sql q.sql --once --checkpoint state')).stdout).toBe(
      '-U[a, 1]\n+U[a, 2]\n+I[\\u001b[2J, null]\n',
    );
  });

  test('keeps the values of a column named $change in a changelog', async () => {
    const at = scratch({
      'q.sql': `${LIVE}${PRINT}INSERT INTO shown ${first('PARTITION BY id ORDER BY n DESC')}`.replace(
        /\bid\b/g,
        '$change',
      ),
      'in/1.json': jsonLines([1, 2].map((n) => ({ $change: 'a', n }))),
    });
    expect((await cli(at(), 'sql q.sql --once')).stdout).toBe('+I[a, 1]\n-U[a, 1]\n+U[a, 2]\n');
  });

  test('points at a fault, in a script as Windows saves it, and runs nothing before it', async () => {
    const text = `\ufeff${OUT}INSERT INTO target VALUES ('a', 1);\nSELECT id,\n\tnn FROM target`.replaceAll(
      '\n',
      '\r\n',
    );
    const at = scratch({ 'q.sql': Buffer.from(text, 'utf16le') });
    expect(await cli(at(), 'sql q.sql')).toMatchObject({
      status: 2,
      stderr: expect.stringMatching(/q\.sql:4:2: there is no column "nn".*\n {3}nn FROM target\n {3}\^/),
    });
    expect(visible(at())).toEqual(['q.sql']);
  });
});

describe('tables', () => {
  test('Parquet is written with its types, and read back', async () => {
    const at = scratch();
    const { rows } = await runScript(
      `CREATE TABLE p (n BIGINT, d DECIMAL(5, 2), ts TIMESTAMP(6)) ${files('p', 'parquet')};
       INSERT INTO p VALUES (9007199254740993, 1.1, TIMESTAMP '2024-01-01 00:00:00.000001'); INSERT INTO p VALUES (NULL, NULL, NULL); SELECT * FROM p`,
      at(),
    );
    expect(rows).toEqual([
      ['9007199254740993', '1.10', '2024-01-01 00:00:00.000001'],
      [null, null, null],
    ]);
    expect(await duckdb(`SELECT d, epoch_us(ts) % 10 AS us FROM ${parquetIn(at('p'))} WHERE n > 0`)).toEqual([
      { d: 1.1, us: 1n },
    ]);
  });

  test('rows that cannot be read are rejected, and a bounded query that holds no rows can go on with more input', async () => {
    const at = scratch({ 'in.csv': 'a,1.0\na,2\nb,x\nc,1\n' });
    const script = `CREATE TABLE t (id STRING, n DECIMAL(3, 1)) ${files('in.csv', 'csv')}; ${OUT} INSERT INTO target ${first('PARTITION BY id ORDER BY PROCTIME()', 't')}`;
    await runScript(script, at());
    append(at('in.csv'), 'a,3\nb,4\n');
    await runScript(script, at());
    expect(readLines(at('out'))).toEqual([
      { id: 'a', n: 1 },
      { id: 'c', n: 1 },
      { id: 'b', n: 4 },
    ]);
    expect(readLines(at('out_rejected'))).toMatchObject([
      { reason: expect.stringContaining('"x"'), position: { line: 3 } },
    ]);
  });

  test('every line of CSV that is not blank is a row, and values are held to their types', async () => {
    const at = scratch({
      'in.csv': 'a,b\n,\n\nb,a\n"",""\n',
      'd.csv': '1,2024-01-01 10:00:00\n1,2024-01-01 11:00:00\n300,2024-01-02\n',
    });
    const texts = await runScript(
      `CREATE TABLE t (a STRING, b STRING) ${files('in.csv', 'csv')}; SELECT * FROM t`,
      at(),
    );
    expect(texts.warnings).toEqual([expect.stringMatching(/in.csv:1: this looks like a header/)]);
    expect(texts.rows).toEqual([
      ['a', 'b'],
      ['', ''],
      ['b', 'a'],
      ['', ''],
    ]);
    const { rows, warnings } = await runScript(
      `CREATE TABLE t (n TINYINT, d DATE) ${files('d.csv', 'csv')}; CREATE TABLE o (n INT, d DATE) ${files('o', 'csv')}; INSERT INTO o SELECT DISTINCT * FROM t; SELECT * FROM o`,
      at(),
    );
    expect([rows, warnings]).toEqual([[['1', '2024-01-01']], [expect.stringContaining('set aside 1 row')]]);
    for (const values of ['3000000000, 1', '1.9, 1', '1, 1000.5'])
      await expect(
        runScript(`CREATE TABLE t (n INT, d DECIMAL(3, 1)); INSERT INTO t VALUES (${values})`),
      ).rejects.toThrow('does not fit');
  });

  test('a checkpoint refuses another order, and SET may have no quotes', async () => {
    const at = scratch({ 'in.csv': 'a,1\n' });
    const script = (order) =>
      `SET execution.runtime-mode=batch; CREATE TABLE t (id STRING, n INT) ${files('in.csv', 'csv')}; ${OUT} INSERT INTO target ${first(`ORDER BY n ${order}`, 't')}`;
    await runScript(script('DESC'), at());
    await expect(runScript(script('ASC'), at())).rejects.toMatchObject(
      failure('CHECKPOINT_MISMATCH', 'order was n DESC'),
    );
  });

  test('text and names stay data, and no pattern of LIKE takes long', async () => {
    const code = `"); process.exit(3); throw 1; //\\`;
    const { columns, rows } = await runScript(
      `SELECT DISTINCT s AS \`__proto__\`, LAG(s, 1, s) OVER (ORDER BY PROCTIME()) AS \`"]\`, RPAD('a', 5000, 'a') LIKE '${'%a'.repeat(40)}b' AS \`constructor\` FROM (VALUES ('${code}')) AS t (s)`,
    );
    expect([columns, rows]).toEqual([['__proto__', '"]', 'constructor'], [[code, code, 'FALSE']]]);
  });
});

describe('on a stream that does not end', () => {
  const at = (ts, id, n) => ({ ts, id, n });
  const rowsOf = (batches) => batches.flatMap(({ rows }) => rows.map(Object.values));

  test('the first row by event time waits for the watermark, and its key is forgotten after the TTL', async () => {
    const driver = await testJob(
      sql(
        `SET 'table.exec.state.ttl' = '1 h'; ${LIVE}${OUT}INSERT INTO target ${first('PARTITION BY id ORDER BY ts')}`,
      ),
    );
    expect(rowsOf(await driver.add([at(5000, 'a', 2)]))).toEqual([]);
    expect(rowsOf(await driver.add([at(4000, 'a', 1), at(20_000, 'a', 3)]))).toEqual([['a', 1]]);
    await driver.advanceClock('2 hours');
    expect(rowsOf(await driver.add([at(40_000, 'b', 4)]))).toEqual([['a', 3]]);
  });

  test('a TTL does not hold up the step after a LAG', async () => {
    const query = 'SELECT LAG(id) OVER w, LAG(n) OVER w FROM live WINDOW w AS (PARTITION BY id ORDER BY ts)';
    const driver = await testJob(sql(`SET 'table.exec.state.ttl' = '1 d'; ${LIVE}${OUT}INSERT INTO target ${query}`));
    expect(rowsOf(await driver.add([at(1000, 'a', 1), at(2000, 'a', 2), at(60_000, 'b', 3)]))).toEqual([
      [null, null],
      ['a', 1],
    ]);
  });

  const TUMBLE = "TABLE(TUMBLE(TABLE live, DESCRIPTOR(ts), INTERVAL '1' MINUTE))";
  const queries = [
    ['a window', `SELECT id, MIN(n) FROM ${TUMBLE} GROUP BY id, window_start, window_end`],
    [
      'the last row of a window',
      first('PARTITION BY id, window_start, window_end ORDER BY ts DESC', TUMBLE).replace('id, n', 'id, n - 1'),
    ],
    ['a session', "SELECT id, MIN(n) FROM live GROUP BY id, SESSION(ts, INTERVAL '58' SECOND)"],
  ];

  test.each(queries)('%s is written once the watermark has passed it', async (_, query) => {
    const driver = await testJob(sql(`${LIVE}${OUT}INSERT INTO target ${query}`));
    expect(rowsOf(await driver.add([at(1000, 'a', 1), at(2000, 'a', 2), at(69_000, 'b', 3)]))).toEqual([]);
    expect(rowsOf(await driver.add([at(70_001, 'b', 4)]))).toEqual([['a', 1]]);
  });

  test.each([
    ...queries,
    ['the first row', first('PARTITION BY id ORDER BY ts')],
    ['a changelog', first('PARTITION BY id ORDER BY n DESC')],
    ['LAG', 'SELECT DISTINCT id, LAG(n) OVER (PARTITION BY id ORDER BY ts) FROM live'],
  ])('no crash changes %s', async (_, query) => {
    const job = sql(`SET 'table.exec.state.ttl' = '10 min'; ${LIVE}${PRINT}INSERT INTO shown ${query}`);
    await expect(checkRecovery(job, { numRuns: 15, seed: 1 })).resolves.toBeUndefined();
  });
});

// ^ marks the place that the error has to name.
test.each([
  ['SELECT * FROM live WHERE id ^IN (SELECT id FROM live)', 'subquery'],
  ['SELECT id FROM live ^EXCEPT SELECT id FROM live', 'EXCEPT is not supported'],
  ['SELECT id, COUNT(*) FROM live GROUP BY ^id', 'GROUP BY without a window is not supported'],
  [
    'SELECT * FROM (SELECT ^ROW_NUMBER() OVER (ORDER BY n) AS rn FROM live) WHERE rn <= 3',
    'ROW_NUMBER without a filter',
  ],
  [
    'SELECT * FROM (SELECT ^ROW_NUMBER() OVER (ORDER BY n) AS rn FROM live) WHERE rn = 1 OR rn = 2',
    'ROW_NUMBER without a filter',
  ],
  [
    'SELECT * FROM (SELECT rn, ^ROW_NUMBER() OVER (ORDER BY ts) AS r2 FROM (SELECT *, ROW_NUMBER() OVER (ORDER BY ts) AS rn FROM live) WHERE rn = 1) WHERE rn = 1',
    'without a filter',
  ],
  [
    "SELECT MAX(^window_end) FROM TABLE(SESSION(TABLE live, DESCRIPTOR(ts), INTERVAL '1' HOUR)) GROUP BY window_start, window_end",
    'bound of a SESSION',
  ],
  [
    "^SELECT a FROM (SELECT window_start a, window_end b FROM TABLE(SESSION(TABLE live, DESCRIPTOR(ts), INTERVAL '1' HOUR)) GROUP BY window_start, window_end) GROUP BY a, b",
    'second GROUP BY',
  ],
  ["INSERT INTO target SELECT 'a', 1; INSERT INTO ^target SELECT 'b', 2", 'second INSERT'],
  ['SELECT ^LEAD(n) OVER (ORDER BY ts) FROM live', 'LEAD with OVER is not supported'],
  ['SELECT ^UPER(id) FROM live', 'UPPER'],
  ['SELECT id ^+ 1 FROM live', 'takes numbers'],
  ['SELECT * FROM ^lvie', 'no table or view "lvie"'],
  ["SELECT ^'open FROM live", 'never closed'],
  ['SELECT ^"id" FROM live', 'backticks'],
  ['CREATE TABLE t (a ^ARRAY<INT>)', 'The type ARRAY is not supported'],
  ["CREATE TABLE t (a INT) WITH ('connector' = ^'hbase-2.2')", '"hbase-2.2" is not supported'],
  [
    "CREATE TABLE t (a INT) WITH ('connector' = 'jdbc', 'url' = ^'jdbc:mysql://db/d')",
    'jdbc to mysql is not supported',
  ],
  ["CREATE TABLE t (a INT) WITH ('connector' = 'jdbc', 'url' = ^'postgres://db/d')", 'jdbc:postgresql://localhost'],
  [
    "CREATE TABLE ^t (a INT) WITH ('connector' = 'jdbc', 'url' = 'jdbc:postgresql://db/d', 'table-name' = 't'); SELECT * FROM t",
    'Reading from jdbc is not supported',
  ],
  [
    "CREATE TABLE t (a INT) WITH ('connector' = 'jdbc', 'url' = 'jdbc:postgresql://db/d', 'table-name' = 't', ^'user-name' = 'a')",
    'Did you mean "username"?',
  ],
  [
    "CREATE TABLE t (a INT) WITH ('connector' = 'filesystem', 'path' = 'a', 'format' = 'csv', ^'csv.field-delimeter' = ';')",
    'csv.field-delimiter',
  ],
  [
    `INSERT INTO ^target ${first('PARTITION BY id ORDER BY ts DESC')}`,
    'can only be appended to, but a later row can replace',
  ],
  [`^SELECT DISTINCT n FROM (${first('PARTITION BY id ORDER BY ts DESC')})`, 'may yet replace'],
  ['^SELECT * FROM live; SELECT 1', 'does not end'],
  ["SELECT * FROM TUMBLE(TABLE ^(SELECT * FROM live), DESCRIPTOR(ts), INTERVAL '1' DAY)", 'make it a view'],
  ["INSERT INTO target VALUES (^'a')", 'needs 2'],
  [`SELECT ${'('.repeat(200)}^${'('.repeat(100_000)}1`, 'nested more than 200 deep'],
])('faulty script %# is refused at its mark, with its own message', (marked, part) => {
  const text = `${LIVE}${OUT}${marked.replace('^', '')}`;
  const refuse = () => sql(text);
  expect(refuse).toThrow(expect.objectContaining(failure('INVALID_SQL', part)));
  expect(refuse).toThrow(`sql:3:${marked.indexOf('^') + 1}: `);
});

test('no error shows a password', () => {
  for (const fault of ["'x' = 'password=\"hunter2\"' 'y'", "'x' = 'password='hunter2''"])
    expect(() => sql(`CREATE TABLE t (a INT) WITH (${fault})`)).toThrow(
      expect.objectContaining({ message: expect.stringMatching(/^sql:1:\d+: (?!.*hunter2)/s) }),
    );
});

test('options that change no row are taken', () => {
  const options = ['sink.semantic', 'json.map-null-key.mode', 'json.encode.decimal-as-plain-number'];
  const table = (more) =>
    `CREATE TABLE k (ts TIMESTAMP(3), WATERMARK FOR ts AS ts) WITH ('connector' = 'kafka', 'topic' = 't', 'format' = 'json',
      'properties.bootstrap.servers' = '127.0.0.1:1', ${more}); SELECT * FROM k`;
  expect(() => sql(table(options.map((name) => `'${name}' = 'x'`).join()))).not.toThrow();
  expect(() => sql(table("'sink.partitioner' = 'fixed'"))).toThrow('It may be "default"');
});

test("a table's own idle timeout lets a window end", async () => {
  const driver = await testJob(
    sql(`CREATE TABLE k (ts TIMESTAMP(3), WATERMARK FOR ts AS ts) WITH ('connector' = 'kafka', 'topic' = 't', 'format' = 'json',
      'properties.bootstrap.servers' = '127.0.0.1:1', 'scan.watermark.idle-timeout' = '1 min');
      SELECT COUNT(*) AS n FROM k GROUP BY TUMBLE(ts, INTERVAL '10' SECOND)`),
  );
  await driver.add([{ ts: 1000 }]);
  expect((await driver.advanceClock('5 minutes')).flatMap(({ rows }) => rows)).toHaveLength(1);
});
