import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import {
  avg,
  first,
  fromFiles,
  fromObservable,
  max,
  min,
  readStream,
  sum,
  t,
  toConsole,
  toCsv,
  toJsonLines,
  toParquet,
  tumbling,
} from 'millrace';
import { checkRecovery } from 'millrace/testing';
import { from } from 'rxjs';
import { expect, test } from 'vitest';
import { decimalText } from '../../src/base/decimals.js';
import { canonicalDecimal } from '../../src/columns/logical-types.js';
import { cli } from '../support/cli.js';
import { drive, NOW, rowsOf } from '../support/driver.js';
import { duckdb, literal, parquetIn } from '../support/duckdb.js';
import { readLines, scratch, visible } from '../support/folders.js';
import { failure, finish, nowhere, readFile } from '../support/jobs.js';

const sale = { ts: t.timestamp(), day: t.date(), price: t.decimal(20, 2).nullable() };
const sales = readStream(fromFiles('unused'), sale);
const sold = (price, day = '2024-01-31') => ({ ts: NOW, day, price });
const pricesOf = (batches) => rowsOf(batches).map(({ price }) => price);

test('decimals are read exactly, and one that would be rounded or does not fit is rejected', async () => {
  const cells = ['1,5', '-0,00', '1.234,50', '1e2', '007', '999999999999999999,990', '', '19,999', '1e18', 'NaN', 'e1'];
  const { rows, rejected } = await readFile(`n;price\n${cells.map((cell) => `1;${cell}\n`).join('')}`, {
    price: sale.price,
  });
  expect(rows.map(({ price }) => price)).toEqual([
    '1.50',
    '0.00',
    '1234.50',
    '100.00',
    '7.00',
    '999999999999999999.99',
    null,
  ]);
  expect(rejected).toHaveLength(4);
  expect(rejected[0].reason).toBe(
    '"19,999" in column "price" is not a number with at most 18 digits before the point and 2 after it',
  );
});

test('the short way to spell a decimal equals the long one, which an exponent forces', () => {
  const text = fc.string({ unit: fc.constantFrom(...'-.0019'), maxLength: 6 });
  const property = fc.property(text, fc.nat(3), fc.nat(3), (each, whole, scale) => {
    const type = { kind: 'decimal', precision: Math.max(1, whole + scale), scale };
    expect(canonicalDecimal(each, type)).toBe(canonicalDecimal(`${each}e0`, type));
  });
  fc.assert(property, { numRuns: 5000 });
});

test('dates are read in any usual spelling, and one with a time of day is rejected', async () => {
  const good = ['2024-02-29', '31/01/2024', '1 Feb 2024', '20240131', '0001-01-01', '2024-01-31T00:00:00.000Z'];
  const bad = ['2023-02-29', '2024-01-31 10:00', '1706659200000', '0000-01-01'];
  const { rows, rejected } = await readFile(`n,day\n${[...good, ...bad].map((day) => `1,${day}\n`).join('')}`, {
    day: t.date(),
  });
  expect(rows.map(({ day }) => day)).toEqual([
    '2024-02-29',
    '2024-01-31',
    '2024-02-01',
    '2024-01-31',
    '0001-01-01',
    '2024-01-31',
  ]);
  expect(rejected).toHaveLength(bad.length);
  const ordered = await readFile('n,day\n1,01/02/2024\n1,01/31/2024\n', { day: t.date() });
  expect(ordered.rows[0]).toEqual({ day: '2024-01-02' });
  await expect(readFile('n,day\n1,01/02/2024\n', { day: t.date() })).rejects.toMatchObject(failure('AMBIGUOUS_DATE'));
});

test('a date or a decimal that a function returns is checked, and gets its canonical spelling', async () => {
  const driver = await drive(
    readStream(fromFiles('unused'), { a: t.json(), b: t.json() }).map(
      ({ a, b }) => ({ day: a, price: b }),
      { day: sale.day, price: sale.price },
      { onError: 'reject' },
    ),
  );
  const given = [
    ['2024-01-31', '+1.5'],
    ['2024-02-30', '1'],
    ['2024-01-31', '1.505'],
    ['2024-01-31', 1.5],
    ['2024-01-31', ''],
  ];
  const [{ rows, rejected }] = await driver.add(given.map(([a, b]) => ({ a, b })));
  expect(rows).toEqual([{ day: '2024-01-31', price: '1.50' }]);
  expect(rejected).toHaveLength(4);
  expect(rejected[0].reason).toContain("must be a date such as '2024-01-31'");
  expect(() => t.decimal(2, 3)).toThrow('t.decimal(2, 3) needs a precision from 1 to 38');
});

test.each(['memory', 'disk'])(
  'a tolerance is exact past the digits of a double, in the %s store',
  async (stateStore) => {
    const driver = await drive(sales.dropUnchanged({ key: 'day', value: 'price', tolerance: 0.1 }), { stateStore });
    const big = (cents) => `100000000000000000.${cents}`;
    expect(pricesOf(await driver.add([sold(big('5')), sold(big('50'))]))).toEqual([big('50')]);
    await driver.restart();
    expect(pricesOf(await driver.add([big('60'), big('40'), big('61'), null, '0'].map((each) => sold(each))))).toEqual([
      big('61'),
      null,
      '0.00',
    ]);
    expect(await driver.state()).toMatchObject([{ key: '2024-01-31', value: { price: '0.00' } }]);
  },
);

test('aggregates of decimals go by value, a sum is exact, and an average is refused', async () => {
  const windows = sales.withWatermark('ts', '1m').groupByKey('day').window(tumbling('1h'));
  const driver = await drive(
    windows.aggregate({ low: min('price'), high: max('price'), all: sum('price'), one: first('price') }),
  );
  await driver.add(['9', '-1', null, '999999999999999999.99'].map((each) => sold(each)));
  await driver.restart();
  await driver.add(['-2', '10.02'].map((each) => sold(each)));
  expect(rowsOf(await driver.drain())).toMatchObject([
    { day: '2024-01-31', low: '-2.00', high: '999999999999999999.99', all: '1000000000000000016.01', one: '9.00' },
  ]);
  expect(() => windows.aggregate({ mean: avg('price') })).toThrow('which is decimal(20,2). Take its sum');
});

test('a window whose sum has over 38 digits is rejected', async () => {
  const wide = readStream(fromFiles('unused'), { ...sale, price: t.decimal(38, 0) }).withWatermark('ts', '1m');
  const driver = await drive(
    wide
      .groupByKey('day')
      .window(tumbling('1h'))
      .aggregate({ all: sum('price') }),
  );
  await driver.add([sold('9'.repeat(38)), sold('1')]);
  expect((await driver.drain()).flatMap(({ rejected }) => rejected)).toMatchObject([{ kind: 'failed' }]);
});

test('checkRecovery makes dates and decimals that fit', async () => {
  const seen = new Set();
  const held = readStream(fromFiles('unused'), { ...sale, price: t.decimal(2, 1) })
    .withWatermark('ts', '1m')
    .deduplicate({ key: ['day', 'price'], within: '1m', keep: 'last' })
    .filter(({ day, price }) => seen.add(`${day} ${price}`));
  await checkRecovery(held.writeStream(toConsole()), { numRuns: 10, seed: 1 });
  expect(seen.size).toBeGreaterThan(3);
});

async function write(rows, schema, sinkTo) {
  const folder = scratch()('out');
  await finish(readStream(fromObservable(from(rows)), schema).writeStream(sinkTo(folder), { trigger: 'drain' }));
  return folder;
}

test('Parquet has dates and decimals as DATE and DECIMAL with true statistics, and every format gives them back', async () => {
  const date = fc.date({ min: new Date('0001-01-01'), max: new Date('9999-12-31'), noInvalidDate: true });
  const tables = fc.tuple(fc.integer({ min: 1, max: 38 }), fc.nat(38)).chain(([precision, pick]) => {
    const scale = pick % (precision + 1);
    const most = 10n ** BigInt(precision) - 1n;
    const price = fc
      .oneof(fc.bigInt(-most, most), fc.constantFrom(most, -most))
      .map((digits) => decimalText(digits, scale));
    const row = fc.record({ day: date.map((each) => each.toISOString().slice(0, 10)), price: fc.option(price) });
    return fc.record({
      type: fc.constant([precision, scale]),
      rows: fc.array(row, { minLength: 1 }),
      copies: fc.constantFrom(1, 3),
    });
  });
  const property = fc.asyncProperty(tables, async ({ type, rows: few, copies }) => {
    const schema = { day: t.date(), price: t.decimal(...type).nullable() };
    const rows = Array(copies).fill(few).flat();
    const folders = await Promise.all([toParquet, toCsv, toJsonLines].map((sink) => write(rows, schema, sink)));
    for (const folder of folders)
      expect(
        (await finish(readStream(fromFiles(folder), schema).writeStream(nowhere, { trigger: 'drain' }))).rows,
      ).toEqual(rows);
    const table = parquetIn(folders[0]);
    expect((await duckdb(`DESCRIBE FROM ${table}`)).map((each) => each.column_type)).toEqual([
      'DATE',
      `DECIMAL(${type})`,
    ]);
    const seen = await duckdb(
      `SELECT day::TEXT AS day, regexp_replace(price::TEXT, '^(-?)\\.', '\\10.') AS price FROM ${table}`,
    );
    expect(seen).toEqual(rows);
    const bounds = `SELECT stats_min_value AS low, stats_max_value AS high FROM parquet_metadata(${literal(`${folders[0]}/*.parquet`)})`;
    const extremes = ['day', 'price'].map(
      (name) => `SELECT min(${name})::TEXT AS low, max(${name})::TEXT AS high FROM (FROM ${table} LIMIT 999)`,
    );
    expect(await duckdb(bounds)).toEqual(await duckdb(extremes.join(' UNION ALL ')));
  });
  await fc.assert(property, { numRuns: 20 });
});

test('JSON has a decimal as a number, unless a double would round it', async () => {
  const folder = await write(
    [{ price: '-19.9' }, { price: '12345678901234567.89' }],
    { price: sale.price },
    toJsonLines,
  );
  expect(readFileSync(`${folder}/${visible(folder)[0]}`, 'utf8')).toBe(
    '{"price":-19.90}\n{"price":"12345678901234567.89"}\n',
  );
});

test('--schema takes dates and decimals, state and why find a decimal key by its value, and another scale is refused', async () => {
  const at = scratch({ 'in.csv': 'price,day\n1.5,2024-01-31\n1.50,2024-02-01\n2,20240201\n' });
  const dedup = (scale) =>
    cli(at(), [
      'dedup',
      'in.csv',
      '--key',
      'price',
      '--schema',
      `price:decimal(10, ${scale}),day:date`,
      '--out',
      'out',
      '--format',
      'jsonl',
    ]);
  expect((await dedup(2)).status).toBe(0);
  expect(readLines(at('out'))).toEqual([
    { price: 1.5, day: '2024-01-31' },
    { price: 2, day: '2024-02-01' },
  ]);
  expect((await cli(at(), ['state', 'out_checkpoint', '--key', '1.5'])).stdout).toContain('1.50');
  expect((await cli(at(), ['why', 'out_checkpoint', '--key', '1.5'])).stdout).toContain('in.csv:3');
  expect((await dedup(3)).stderr).toContain('was decimal(10,2), and is now decimal(10,3)');
});
