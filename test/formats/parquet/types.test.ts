// Parquet in, Parquet out: independent readers have to find the same types and values on both sides.
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { fromFiles, readStream, t, toParquet } from 'millrace';
import { describe, expect, test } from 'vitest';
import { decimalText } from '../../../src/base/decimals.js';
import { cli } from '../../support/cli.js';
import { duckdb, literal, parquetIn } from '../../support/duckdb.js';
import { effort } from '../../support/effort.js';
import { readLines, root, save, scratch, visible } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';
import { python, skipsPython } from '../../support/pyarrow.js';

async function put(at, name, select) {
  mkdirSync(at('in'), { recursive: true });
  await duckdb(`COPY (${select}) TO ${literal(at(`in/${name}.parquet`))}`);
}

async function run(at, command) {
  const ended = await cli(at(), command);
  expect(ended.status, ended.stderr).toBe(0);
  return ended;
}

const typesOf = async (table) =>
  (await duckdb(`DESCRIBE FROM ${table}`)).map((each) => `${each.column_name} ${each.column_type}`);
const textsOf = (table) => duckdb(`SELECT COLUMNS(*)::TEXT FROM ${table}`);

const YEAR_1 = -62_135_596_800_000_000n;
const NO_END = 253_402_300_799_999_999n;
const between = (least, most) =>
  fc.oneof(fc.noBias(fc.bigInt(least, most)), fc.constantFrom(least, least + 1n, most - 1n, most));
const micros = between(YEAR_1, NO_END);
const decimals = (precision, scale) =>
  between(1n - 10n ** BigInt(precision), 10n ** BigInt(precision) - 1n).map(
    (digits) => `'${decimalText(digits, scale)}'`,
  );
const nanosNear = (start) => fc.bigInt(start, start + 2000n).map((nanos) => `make_timestamp_ns(${nanos})`);

/** By type, the SQL of its values. */
const VALUES = {
  DATE: between(-719_162n, 2_932_896n).map((days) => `DATE '1970-01-01' + ${days}`),
  TIMESTAMP: micros.map((each) => `make_timestamp(${each})`),
  TIMESTAMPTZ: micros.map((each) => `make_timestamp(${each})`),
  TIMESTAMP_NS: fc.oneof(nanosNear(1_700_000_000_000_000_000n), nanosNear(-1000n)),
  TIME: between(0n, 86_399_999_999n).map((each) => `make_timestamp(${each})`),
  FLOAT: fc.float().map((each) => `'${each}'`),
  BLOB: fc
    .oneof(fc.uint8Array({ maxLength: 3 }), fc.constantFrom([0xff], '\\xff'))
    .map((each) => `unhex('${Buffer.from(each).toString('hex')}')`),
  UUID: fc.uuid().map(literal),
  TINYINT: between(-128n, 127n),
  USMALLINT: between(0n, 65_535n),
  INTEGER: between(-(2n ** 31n), 2n ** 31n - 1n),
  UINTEGER: between(0n, 2n ** 32n - 1n),
  UBIGINT: between(0n, 2n ** 64n - 1n),
  'DECIMAL(9,2)': decimals(9, 2),
  'DECIMAL(18,0)': decimals(18, 0),
  'DECIMAL(38,20)': decimals(38, 20),
};
const TYPES = Object.keys(VALUES);
const NAMES = TYPES.map((type) => `c_${type.toLowerCase().replace(/\W/g, '')}`);

/** Each row differs from the one before in at most one column, so a comparison that misses a difference loses a row. */
const tables = fc
  .tuple(
    fc.tuple(...Object.values(VALUES)),
    ...Object.values(VALUES).map((value) => fc.array(fc.option(value), { minLength: 4, maxLength: 4 })),
  )
  .map(([first, ...changes]) => {
    const rows = [first];
    for (const [column, values] of changes.entries())
      for (const value of values) rows.push(rows.at(-1).with(column, value));
    return rows.map((row, n) => `(${row.map((value, i) => `(${value})::${TYPES[i]}`)}, ${n})`);
  });
const selectOf = (rows, more = '') => `SELECT * EXCLUDE n ${more} FROM (VALUES ${rows}) AS v(${NAMES}, n)`;

describe('with rows of every type', () => {
  const forTables = (check) => fc.assert(fc.asyncProperty(fc.noShrink(tables), check), { numRuns: effort(1, 15) });

  test.each(['', '--keep last --roll-after 1h', '--null-values NA'])(
    'dedup %s keeps what DISTINCT keeps, across a restart',
    (flags) =>
      forTables(async (rows) => {
        const at = scratch();
        await put(at, 'a', selectOf(rows.slice(0, 45)));
        await run(at, `dedup in --out out ${flags}`.trim());
        await put(at, 'b', selectOf(rows.slice(20)));
        await run(at, `dedup in --out out --drain ${flags}`.trim());
        expect(await typesOf(parquetIn(at('out')))).toEqual(await typesOf(parquetIn(at('in'))));
        expect(await textsOf(`(FROM ${parquetIn(at('out'))} ORDER BY ALL)`)).toEqual(
          await textsOf(`(SELECT DISTINCT * FROM ${parquetIn(at('in'))} ORDER BY ALL)`),
        );
      }),
  );

  test('changes with a watermark keeps what LAG keeps, though rows are nanoseconds apart and newest first', () =>
    forTables(async (rows) => {
      const at = scratch();
      const timed = (part) =>
        `${selectOf(part, ', make_timestamp_ns(1700000000000000000 + 70 * n) AS ts')} ORDER BY ts DESC`;
      const command = `changes in --time ts --value ${NAMES} --watermark 1s --out out`;
      await put(at, 'a', timed(rows.slice(30)));
      await run(at, command);
      await put(at, 'b', timed(rows.slice(0, 30)));
      await run(at, `${command} --drain`);
      const changed = `(FROM ${parquetIn(at('in'))} QUALIFY lag(row(${NAMES})) OVER (ORDER BY ts) IS DISTINCT FROM row(${NAMES}) ORDER BY ts)`;
      expect(await typesOf(parquetIn(at('out')))).toEqual(await typesOf(changed));
      expect(await textsOf(parquetIn(at('out')))).toEqual(await textsOf(changed));
    }));
});

const SAMPLE = `SELECT DATE '2024-01-31' AS day, TIMESTAMP '9999-12-31 23:59:59.999999' AS until, TIME '12:30:00.25' AS clock,
  36.6::FLOAT AS tmp, 19.9::DECIMAL(10, 2) AS price, '\\xFF'::BLOB AS bytes,
  {'long': 12345678901234567.89, 'by_day': MAP {DATE '2024-01-01': [1.50], DATE '2024-01-02': []}} AS doc`;

test('Parquet types have their usual spellings in text, and nested values are exact', async () => {
  const at = scratch();
  await put(at, 'a', SAMPLE);
  expect((await run(at, 'dedup in --format jsonl')).stdout).toBe(
    '{"day":"2024-01-31","until":"9999-12-31T23:59:59.999999","clock":"12:30:00.250","tmp":36.6,"price":19.90,"bytes":"\\\\xff",' +
      '"doc":{"long":"12345678901234567.89","by_day":{"2024-01-01":[1.50],"2024-01-02":[]}}}\n',
  );
});

test('a declared schema reads Parquet values as the types that it names', async () => {
  const at = scratch();
  await put(at, 'a', SAMPLE);
  const rowOf = async (schema, sink = nowhere) =>
    (await finish(readStream(fromFiles(at('in')), schema).writeStream(sink, { trigger: 'drain' }))).rows[0];
  expect(
    await rowOf({ day: t.timestamp({ zone: 'Europe/Paris' }), clock: t.bigint(), tmp: t.double(), price: t.double() }),
  ).toEqual({
    day: Date.UTC(2024, 0, 30, 23),
    clock: 45_000_250_000n,
    tmp: 36.6,
    price: 19.9,
  });
  expect(
    await rowOf({ day: t.date(), clock: t.string(), price: t.decimal(5, 3), long: t.decimal(20, 2).from('doc.long') }),
  ).toEqual({
    day: '2024-01-31',
    clock: '12:30:00.250',
    price: '19.900',
    long: '12345678901234567.89',
  });
  await rowOf({ until: t.timestamp() }, toParquet(at('out')));
  expect(await textsOf(parquetIn(at('out')))).toEqual([{ until: '9999-12-31 23:59:59.999999+00' }]);
});

test('a date, or a time without end, stays itself as the event time and in the names of folders', async () => {
  const at = scratch();
  await put(at, 'a', SAMPLE);
  for (const time of ['day', 'until']) {
    await run(at, `changes in --time ${time} --value price --tolerance 1 --watermark 1h --drain --out ${time}`);
    const [found, given] = [time, 'in'].map((folder) => `(SELECT * EXCLUDE doc FROM ${parquetIn(at(folder))})`);
    expect([await typesOf(found), await textsOf(found)]).toEqual([await typesOf(given), await textsOf(given)]);
  }
  await run(at, 'dedup in --time day,clock --partition-by day(until,Asia/Tokyo) --out joined --format jsonl');
  expect(visible(at('joined'))).toEqual(['until_day=9999-12-31']);
  expect(readLines(at('joined/until_day=9999-12-31'))).toMatchObject([{ day: '2024-01-31T12:30:00.250Z' }]);
  await run(at, 'dedup in --zone America/New_York --partition-by day,day(day) --out parts');
  expect(visible(at('parts/day=2024-01-31'))).toEqual(['day_day=2024-01-31']);
});

test('a large double stays a number where values are read from their text', async () => {
  const at = scratch();
  await put(at, 'a', 'SELECT 1e17::DOUBLE AS x');
  expect((await run(at, 'show in --null-values NA --format jsonl')).rows()).toEqual([{ x: 1e17 }]);
});

test('why tells keys apart that are a nanosecond from each other', async () => {
  const at = scratch();
  await put(at, 'a', 'SELECT make_timestamp_ns(i) AS ts FROM (VALUES (0), (1), (1), (2)) AS v(i)');
  await run(at, 'dedup in --key ts --out out');
  const { rows } = await run(at, 'why out_checkpoint --key 1970-01-01T00:00:00.000000001 --json');
  expect(rows().map(({ fate }) => fate)).toEqual(['kept', 'repeat']);
});

test('a later file with wider values loses none of them', async () => {
  const at = scratch();
  await put(
    at,
    'a',
    "SELECT 1::TINYINT AS n, 0.5::FLOAT AS x, DATE '2024-01-31' AS day, TIMESTAMP '2024-01-31' AS ts, 1.5::DECIMAL(2, 1) AS price, uuid() AS id",
  );
  await run(at, 'dedup in --out out');
  await put(
    at,
    'b',
    "SELECT 128 AS n, 1 / 3 AS x, TIMESTAMP '2024-01-31 10:00:00' AS day, TIMESTAMP_NS '2024-01-31 00:00:00.000000001' AS ts, 1.25 AS price, 'none' AS id",
  );
  await run(at, 'dedup in --out out');
  expect(await textsOf(literal(at(`out/${visible(at('out'))[1]}`)))).toEqual([
    {
      n: '128',
      x: '0.3333333333333333',
      day: '2024-01-31 10:00:00',
      ts: '2024-01-31 00:00:00.000000001',
      price: null,
      price_text: '1.25',
      id: 'none',
    },
  ]);
  expect((await run(at, 'show in --format csv')).stdout).toMatch(/,1\.50,.*\n.*,1\.25,none\n$/);
});

/** At the first place where a file has these bytes. */
function flipBit(path, bytes) {
  const file = readFileSync(path);
  file[file.indexOf(bytes)] ^= 0x10;
  save(path, file);
}

test('a flipped bit in our own output is found, and the rows come once the file is restored', async () => {
  const at = scratch({ 'a.csv': 'word,n\nfirst,1\n', 'b.csv': 'word,n\nsecond,2\n' });
  for (const name of ['a', 'b']) await run(at, `dedup ${name}.csv --out ${name}`);
  const [first, second] = ['a', 'b'].map((name) => readFileSync(at(`${name}/${visible(at(name))[0]}`)));
  const command = 'dedup in --out out --format jsonl';
  save(at('in/a.parquet'), first);
  await run(at, command);
  save(at('in/b.parquet'), second);
  flipBit(at('in/b.parquet'), 'second');
  expect((await run(at, command)).stderr).toMatch(
    /b\.parquet.* column "word" at byte \d+ fails its checksum.*Restore the file/s,
  );
  expect((await cli(at(), `${command} --strict`)).status).not.toBe(0);
  save(at('in/b.parquet'), second);
  await run(at, command);
  expect(readLines(at('out')).map(({ word }) => word)).toEqual(['first', 'second']);
});

describe.skipIf(skipsPython)('with pyarrow (skipped unless CI is set)', { timeout: 300_000 }, () => {
  const script = join(root, 'test/formats/parquet/pyarrow-types.py');
  const pyarrow = (at, code) =>
    python('-c', `import os, pyarrow as pa, pyarrow.parquet as pq\nos.chdir(${JSON.stringify(at())})\n${code}`);

  test('seeded files of every type keep their types, values and statistics, for Polars too', () =>
    fc.assert(
      fc.asyncProperty(fc.noShrink(fc.noBias(fc.nat())), async (seed) => {
        const at = scratch();
        for (const half of [0, 1]) {
          python(script, 'write', seed, at('in'), half);
          await run(at, 'dedup in --out out');
        }
        python(script, 'check', seed, at('out'));
      }),
      { numRuns: effort(1, 20) },
    ));

  test('INT96 keeps the years 1 and 9999, and nanoseconds beside them', async () => {
    const at = scratch();
    const write = (name, times, unit) =>
      `pq.write_table(pa.table({'ts': pa.array([${times}], pa.timestamp('${unit}'))}), '${name}', use_deprecated_int96_timestamps=True)`;
    pyarrow(at, `${write('ends.parquet', [YEAR_1 + 1n, NO_END], 'us')}\n${write('nanos.parquet', [1n, 2n], 'ns')}`);
    await run(at, 'dedup ends.parquet --out ends');
    expect(pyarrow(at, "print(*pq.read_table('ends')['ts'].to_pylist(), sep=', ')")).toBe(
      '0001-01-01 00:00:00.000001+00:00, 9999-12-31 23:59:59.999999+00:00\n',
    );
    await run(at, 'dedup ends.parquet nanos.parquet --out both');
    expect(pyarrow(at, "print(pq.read_table('both')['ts'].cast('int64').to_pylist()[2:])")).toBe('[1, 2]\n');
    expect((await textsOf(parquetIn(at('both'))))[1]).toEqual({ ts: '9999-12-31 23:59:59.999999' });
  });

  test('a column that has only nulls in one file takes the values of the next', async () => {
    const at = scratch();
    const write = (name, column) =>
      pyarrow(at, `os.makedirs('in', exist_ok=True)\npq.write_table(pa.table({'v': ${column}}), 'in/${name}.parquet')`);
    write('a', '[None]');
    await run(at, 'dedup in --out later --format jsonl');
    write('b', "pa.array([1], 'date32')");
    await run(at, 'dedup in --out later --format jsonl');
    expect(readLines(at('later'))).toEqual([{ v: null }, { v: '1970-01-02' }]);
    await run(at, 'dedup in --out together');
    expect(await typesOf(parquetIn(at('together')))).toEqual(['v DATE']);
  });

  test('durations of another unit are converted, or kept as words', async () => {
    const at = scratch();
    const write = (name, counts, unit) =>
      pyarrow(
        at,
        `os.makedirs('in', exist_ok=True)\npq.write_table(pa.table({'d': pa.array([${counts}], pa.duration('${unit}'))}), 'in/${name}.parquet')`,
      );
    write('a', [1], 'ms');
    await run(at, 'dedup in --out out --format jsonl');
    write('b', [1000, 2000, 2500], 'us');
    await run(at, 'dedup in --out out --format jsonl');
    expect(readLines(at('out'))).toEqual([{ d: 1 }, { d: 2, d_text: null }, { d: null, d_text: '2500 us' }]);
  });

  test.each([['2.0', 'False'], ['1.0', 'True'], ...effort([], [['1.0', 'False']])])(
    'millrace and pyarrow find a flipped bit in the pages of each other: version %s, dictionary %s',
    async (version, hasDictionary) => {
      const at = scratch();
      pyarrow(
        at,
        `pq.write_table(pa.table({'word': ['a', 'marked', None, 'z']}), 'in.parquet', compression='none', write_page_checksum=True, data_page_version='${version}', use_dictionary=${hasDictionary})`,
      );
      await run(at, 'dedup in.parquet --out out');
      flipBit(at('in.parquet'), 'marked');
      expect((await cli(at(), 'show in.parquet')).stderr).toContain('fails its checksum');
      flipBit(at(`out/${visible(at('out'))[0]}`), 'marked');
      expect(() => pyarrow(at, "pq.read_table('out', page_checksum_verification=True)")).toThrow(
        'CRC checksum verification failed',
      );
    },
  );

  test('a dataset keeps the columns of its folders', async () => {
    const at = scratch();
    pyarrow(
      at,
      "pq.write_to_dataset(pa.table({'day': ['2024-01-31'] * 3, 'usr': ['a', 'b c', None], 'tmp': [36.6] * 3}), 'hive', partition_cols=['day', 'usr'])",
    );
    const rows = (await run(at, 'dedup hive --format jsonl')).rows();
    expect(new Set(rows)).toEqual(new Set(['a', 'b c', null].map((usr) => ({ tmp: 36.6, day: '2024-01-31', usr }))));
  });
});
