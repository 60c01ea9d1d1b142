import { t } from 'millrace';
import { expect, test } from 'vitest';
import { cli } from '../../support/cli.js';
import { copying, newTable } from '../../support/clickhouse.js';
import { expectEqualOrRejected } from '../../support/clickhouse-values.js';
import { effort } from '../../support/effort.js';
import { readLines, scratch } from '../../support/folders.js';
import { finish } from '../../support/jobs.js';
import { clickHouse, describeWith, clickHouseSql as sql } from '../../support/services.js';

describeWith('clickhouse', 'any value in any column', () => {
  test('any value reads back equal, or its row is rejected', async () => {
    const seed = Number(process.env.SEED ?? 1);
    const totals = await expectEqualOrRejected({
      seed,
      rows: effort(300, 2000),
      nestedTypes: effort(10, 150),
      step: effort(4, 1),
      isRecent: true,
    });
    expect(totals.stored).toBeGreaterThan(totals.rejected / 3);
  });

  test.each([
    ['JSON', '[1.5]', '[9007199254740993]', false],
    ['JSON', '["a",1.5]', '["a",9007199254740993]', false],
    ['JSON', '[{"b":[1.5]}]', '[{"b":[9007199254740993]}]', false],
    ['JSON', '[{"b":1.5}]', '[{"a":[1],"b":9007199254740993}]', true],
    ['JSON', '1.5', '9007199254740993', true],
    ['JSON(c Array(Int64))', '[1]', '[9007199254740993]', true],
  ])('%s does not round a long integer after %s', async (type, before, value, isStored) => {
    const table = await newTable(`n Int64, x ${type}`);
    const lines = [before, value].map((json, n) => `{"n":${n},"x":{"c":${json}}}\n`);
    const { at, job } = await copying(lines.join(''), table, { n: t.int(), x: t.json() });
    await finish(job());
    const stored = await sql(`SELECT toString(x) AS text FROM ${table} WHERE n = 1`);
    expect(stored).toEqual(isStored ? [{ text: `{"c":${value}}` }] : []);
    expect(readLines(at('rejected'))).toHaveLength(isStored ? 0 : 1);
  });
});

describeWith('clickhouse', 'a Parquet file', () => {
  test('a Parquet file keeps its dates, decimals, floats, nanoseconds and bytes, also in a block that is halved', async () => {
    const { url, username, password } = await clickHouse();
    const columns =
      "n Int8, day Date32, price Decimal(38, 2), tmp Float32, seen DateTime64(9, 'UTC'), big UInt64, blob String, hash FixedString(3)";
    const [source, table] = [await newTable(columns), await newTable(`${columns}, CONSTRAINT c CHECK n != 3`)];
    await sql(`INSERT INTO ${source} VALUES
      (1, '1950-01-31', '${'9'.repeat(36)}.99', 36.6, '2024-01-31 10:00:00.123456789', ${2n ** 64n - 1n}, unhex('ff000a225cc3'), unhex('80ff00')),
      (2, '2299-12-31', '-0.01', 1e-45, '1969-12-31 23:59:59.999999999', 0, '😀é', 'abc'),
      (3, '2024-01-31', '0', 0, '2024-01-31 10:00:00', 0, unhex('fe'), 'abc')`);
    const body = `SELECT * FROM ${source} SETTINGS output_format_parquet_string_as_string = 0 FORMAT Parquet`;
    const headers = { 'X-ClickHouse-User': username, 'X-ClickHouse-Key': password };
    const at = scratch({
      'in.parquet': Buffer.from(await (await fetch(url, { method: 'POST', headers, body })).arrayBuffer()),
    });
    const env = { MILLRACE_CLICKHOUSE_USERNAME: username, MILLRACE_CLICKHOUSE_PASSWORD: password };
    const line = `dedup in.parquet --out ${url.replace('http', 'clickhouse')}/${table} --checkpoint state --rejected rejected`;
    expect(await cli(at(), line, '', env)).toMatchObject({ status: 0 });
    const contents = (name) => sql(`SELECT hex(toString(tuple(*))) AS row FROM ${name} WHERE n != 3 ORDER BY n`);
    expect(await contents(table)).toEqual(await contents(source));
    const [{ raw }] = readLines(at('rejected'));
    expect(Buffer.from(raw, 'base64').toString('latin1')).toContain('"blob":"\xfe"');
  });
});
