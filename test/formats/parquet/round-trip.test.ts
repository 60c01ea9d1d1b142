import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { fromFiles, fromObservable, readStream, t, toParquet } from 'millrace';
import { from } from 'rxjs';
import { describe, expect, test } from 'vitest';
import { java } from '../../../bench/install.mjs';
import { launch } from '../../support/cli.js';
import { duckdb, literal, parquetIn } from '../../support/duckdb.js';
import { isLong } from '../../support/effort.js';
import { scratch, visible } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';
import { python, skipsPython } from '../../support/pyarrow.js';

const schema = {
  id: t.bigint().nullable(),
  ts: t.timestamp().nullable(),
  x: t.double().nullable(),
  s: t.string().nullable(),
  2020: t.int().nullable(),
  on: t.boolean().nullable(),
  nothing: t.string().nullable(),
  doc: t.json().nullable(),
};
const nulls = Object.fromEntries(Object.keys(schema).map((name) => [name, null]));
const awkward = [
  {
    ...nulls,
    id: 9007199254740993n,
    ts: 1_710_338_709_123.456,
    x: Number.NaN,
    s: '😀',
    2020: -(2 ** 53) + 1,
    on: true,
    doc: { a: [1] },
  },
  { ...nulls, id: -(2n ** 63n), ts: -0.001, x: 0.1, s: '\uffee', on: false },
  nulls,
];

async function write(rows) {
  const folder = scratch()('out');
  await finish(readStream(fromObservable(from(rows)), schema).writeStream(toParquet(folder), { trigger: 'drain' }));
  return folder;
}

const readBack = async (path, own = schema) =>
  (await finish(readStream(fromFiles(path), own).writeStream(nowhere, { trigger: 'drain' }))).rows;

async function readWithDuckDb(folder) {
  const rows = await duckdb(
    `SELECT * REPLACE (epoch_us(ts) / 1000 AS ts, "2020"::DOUBLE AS "2020", doc::VARCHAR AS doc) FROM ${parquetIn(folder)}`,
  );
  return rows.map((row) => ({ ...row, doc: JSON.parse(row.doc) }));
}

test('DuckDB and millrace read back any rows exactly', async () => {
  const often = (arbitrary, ...usual) => fc.oneof(arbitrary, fc.constantFrom(null, ...usual));
  const row = fc.record({
    id: often(fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n), 1n),
    ts: often(fc.integer({ min: -4e15, max: 4e15 }).map((micros) => micros / 1000)),
    x: often(fc.double(), 0, -0),
    s: often(fc.string({ unit: 'grapheme' }), '', 'a'),
    2020: often(fc.maxSafeInteger(), 7),
    on: often(fc.boolean()),
    nothing: fc.constant(null),
    doc: often(fc.constantFrom({ a: 'é' }, [1], 'text')),
  });
  await fc.assert(
    fc.asyncProperty(
      fc.array(row, { minLength: 1, maxLength: 30 }),
      fc.integer({ min: 1, max: 4 }),
      async (few, times) => {
        const rows = Array(times).fill(few).flat();
        const folder = await write(rows);
        expect(await readWithDuckDb(folder)).toEqual(rows);
        expect(await readBack(folder)).toEqual(rows);
      },
    ),
    { numRuns: 25, examples: [[awkward, 1]] },
  );
});

test('types are true ones, and statistics make DuckDB skip no row', async () => {
  const folder = await write(awkward);
  const types = await duckdb(`DESCRIBE SELECT * FROM ${parquetIn(folder)}`);
  expect(Object.fromEntries(types.map((each) => [each.column_name, each.column_type]))).toMatchObject({
    id: 'BIGINT',
    ts: 'TIMESTAMP WITH TIME ZONE',
    x: 'DOUBLE',
    s: 'VARCHAR',
    2020: 'BIGINT',
    on: 'BOOLEAN',
  });
  for (const condition of [
    "s = '😀'",
    "s = '\uffee'",
    'x > 1e300',
    'id = 9007199254740993',
    "ts < '1970-01-01'",
    'NOT "on"',
    'id IS NULL',
  ]) {
    expect(await duckdb(`SELECT count(*)::INT AS n FROM ${parquetIn(folder)} WHERE ${condition}`), condition).toEqual([
      { n: 1 },
    ]);
  }
});

test('a large batch has several pages and row groups, with dictionaries where values repeat', async () => {
  const at = scratch();
  await duckdb(
    `COPY (SELECT i AS id, CASE WHEN i % 7 > 0 THEN 'user-' || i % 300 END AS s, md5(i::VARCHAR) AS hash FROM range(600000) r(i)) TO ${literal(at('in.jsonl'))}`,
  );
  await finish(
    readStream(fromFiles(at('in.jsonl')), { id: t.int(), s: t.string().nullable(), hash: t.string() }).writeStream(
      toParquet(at('out')),
      { trigger: 'drain' },
    ),
  );
  const digest = (table) => duckdb(`SELECT count(*) AS n, sum(hash(id, s, hash)) AS sum FROM ${table}`);
  expect(await digest(parquetIn(at('out')))).toEqual(await digest(literal(at('in.jsonl'))));
  const chunks = await duckdb(
    `SELECT path_in_schema AS name, compression, contains(encodings, 'DICTIONARY') AS coded, stats_min_value AS least FROM parquet_metadata(${literal(at('out/*.parquet'))})`,
  );
  expect(chunks).toHaveLength(6);
  expect(chunks.slice(0, 3)).toMatchObject([
    { coded: false, least: '0', compression: 'SNAPPY' },
    { coded: true, least: 'user-0' },
    { coded: false },
  ]);
});

test.each(['snappy', 'gzip', 'zstd', 'lz4', 'brotli'])("DuckDB's own Parquet is read, with %s", async (codec) => {
  const path = scratch()('in.parquet');
  const columns = `i, 12345678901234567.89::DECIMAL(30, 2) AS wide, TIMESTAMP '2024-07-01 12:00:00.000001' AS local, {'a': {'b': i}} AS nest`;
  await duckdb(
    `COPY (SELECT ${columns} FROM range(5000) r(i)) TO ${literal(path)} (COMPRESSION ${codec}, ROW_GROUP_SIZE 2048)`,
  );
  const rows = await readBack(path, {
    I: t.int(),
    wide: t.string(),
    local: t.timestamp({ zone: 'Europe/Paris' }),
    b: t.bigint().from('nest.a.b'),
  });
  expect(rows).toEqual(
    Array.from({ length: 5000 }, (_, i) => ({
      I: i,
      wide: '12345678901234567.89',
      local: Date.UTC(2024, 6, 1, 10) + 0.001,
      b: BigInt(i),
    })),
  );
});

describe.skipIf(skipsPython)('other readers (skipped unless CI is set)', () => {
  test('pyarrow reads our files', { timeout: 300_000 }, async () => {
    const script =
      "import sys, pyarrow.parquet as p\nfor r in p.read_table(sys.argv[1]).to_pylist(): print(r['id'], r['ts'], r['x'], ascii(r['s']), r['nothing'])";
    expect(python('-c', script, await write(awkward)).split('\n')).toEqual([
      "9007199254740993 2024-03-13 14:05:09.123456+00:00 nan '\\U0001f600' None",
      "-9223372036854775808 1969-12-31 23:59:59.999999+00:00 0.1 '\\uffee' None",
      'None None None None None',
      '',
    ]);
  });

  test.runIf(isLong)('Spark reads our files', { timeout: 600_000 }, async () => {
    const at = scratch();
    const { status, stderr } = await launch(java('spark', 'SparkPeer', 'read', await write(awkward), at('json')), at())
      .ended;
    expect(status, stderr).toBe(0);
    expect(readFileSync(at(`json/${visible(at('json')).at(-1)}`), 'utf8').split('\n')).toEqual([
      '{"2020":-9007199254740991,"id":9007199254740993,"ts":"2024-03-13T14:05:09.123456Z","x":"NaN","s":"😀","on":true,"nothing":null,"doc":"{\\"a\\":[1]}"}',
      '{"2020":null,"id":-9223372036854775808,"ts":"1969-12-31T23:59:59.999999Z","x":0.1,"s":"\uffee","on":false,"nothing":null,"doc":null}',
      JSON.stringify(nulls),
      '',
    ]);
  });
});
