import { day } from 'millrace';
import { describe, expect, test } from 'vitest';
import { snapshotOf, tableRows } from '../../support/delta.js';
import { readLines, scratch } from '../../support/folders.js';
import { failure } from '../../support/jobs.js';
import { column, commitTo, logOf, tableStart } from './logs.js';
import { openOwner } from './owners.js';

const DECIMAL = ['string', { kind: 'decimal', precision: 30, scale: 3 }];
const NANOS = ['timestamp', { kind: 'timestamp', unit: 'ns', isLocal: false }];
const LOCAL = ['timestamp', { kind: 'timestamp', unit: 'us', isLocal: true }];
const NEW_YEAR = Date.UTC(2024, 0, 1);

const tableWith = (fields, options = {}) => scratch(logOf(tableStart(fields, options)))();
const typesIn = async (table) =>
  Object.fromEntries((await snapshotOf(table)).fields.map(({ name, type }) => [name, type]));

describe("a value goes into the table's column if that holds it", () => {
  test.each([
    ['int', 'byte', [127, -128], [127, -128], [128]],
    ['double', 'integer', [2 ** 31 - 1, -0], [2 ** 31 - 1, 0], [1.5, 2 ** 31, Number.NaN]],
    ['bigint', 'short', [-5n], [-5], [2n ** 62n]],
    ['double', 'long', [1e15], [10n ** 15n], [0.5, 1e19, Number.POSITIVE_INFINITY]],
    ['int', 'double', [7], [7], []],
    ['bigint', 'double', [2n ** 53n], [2 ** 53], [2n ** 53n + 1n]],
    ['double', 'float', [0.1, Number.NaN], [Math.fround(0.1), Number.NaN], [1e39]],
    ['double', 'decimal(4,2)', [-12.5], [-12.5], [0.125, 100]],
    [DECIMAL, 'decimal(4,1)', ['1.5'], [1.5], ['1.25']],
    ['string', 'long', ['007'], [7n], ['', 'seven', '0x10']],
    ['string', 'double', ['1e3'], [1000], ['', ' 1']],
    ['string', 'boolean', ['TRUE', 'false'], [true, false], ['yes']],
    ['string', 'date', ['2024-01-01'], [new Date(NEW_YEAR)], ['2024-02-30']],
    ['string', 'timestamp', ['2024-01-01 01:00:00.5+01:00'], [new Date(NEW_YEAR + 500)], ['1/2/2024']],
    ['timestamp', 'date', [NEW_YEAR], [new Date(NEW_YEAR)], [NEW_YEAR + 1, 8.64e15]],
    ['timestamp', 'string', [NEW_YEAR], ['2024-01-01T00:00:00.000Z'], []],
    ['json', 'string', [{ a: 1 }], ['{"a":1}'], []],
  ])('%j into %s', async (type, deltaType, fitting, expected, misfits) => {
    const table = tableWith([column('V', deltaType)]);
    const owner = await openOwner(table, { types: { v: type } });
    await owner.append([...misfits, ...fitting, null].map((v) => ({ v })));
    expect((await tableRows(table)).map(({ V }) => V)).toEqual([...expected, null]);
    const refusal = {
      kind: 'refused',
      reason: expect.stringContaining(`the column "V" of ${table}, which is ${deltaType}`),
    };
    expect(owner.rejects).toMatchObject(misfits.map(() => refusal));
  });
});

test('a null is refused by NOT NULL, and a batch of only refused rows makes no commit', async () => {
  const table = tableWith([column('other', 'string'), column('n', 'long', false)]);
  const owner = await openOwner(table);
  await owner.append([{ n: null }]);
  expect(owner.rejects).toMatchObject([{ reason: expect.stringContaining('is NOT NULL'), values: '{"n":null}' }]);
  expect((await snapshotOf(table)).version).toBe(0);
});

test.each([
  ['has the column "n" as boolean, and the job has it as int', [column('n', 'boolean')], {}, {}],
  ['has the column "n" as array', [column('n', { type: 'array', elementType: 'long', containsNull: true })], {}, {}],
  ['needs a value for "id" (NOT NULL)', [column('id', 'long', false)], {}, {}],
  [
    'is partitioned by "p", which the job lacks',
    [column('p', 'long'), column('n', 'long')],
    { partitionColumns: ['p'] },
    {},
  ],
  [
    'is partitioned by nothing, and this job partitions it by "n"',
    [column('n', 'long')],
    {},
    { options: { partitionBy: 'n' } },
  ],
  ['cannot have both "n" and "N", which differ only in case', undefined, {}, { types: { n: 'int', N: 'int' } }],
  ['would get only partition columns', undefined, {}, { options: { partitionBy: 'n' } }],
])('a job is refused at its start: the table %s', async (part, fields, options, job) => {
  const table = fields ? tableWith(fields, options) : scratch()('new');
  await expect(openOwner(table, job)).rejects.toMatchObject(failure('INVALID_OPTION', part));
});

test('a job whose column has changed its type is refused at its start', async () => {
  const table = scratch()();
  const first = await openOwner(table);
  await first.append([{ n: 1 }]);
  await expect(openOwner(table, { types: { n: 'boolean' }, receipt: first.receipt })).rejects.toThrow('as long');
});

test('a column that turns up later with a type that cannot fit costs only the rows that have it', async () => {
  const table = tableWith([column('n', 'long'), column('flag', 'timestamp')]);
  const owner = await openOwner(table);
  await owner.append([{ n: 1 }]);
  await owner.append([{ n: 2, flag: true }, { n: 3 }], { n: 'int', flag: 'boolean' });
  expect([await tableRows(table), owner.rejects.length]).toEqual([[{ n: 1n }, { n: 3n }], 1]);
});

test('two tasks that add one column with different types both write the type of the first', async () => {
  const table = scratch()();
  const [a, b] = [await openOwner(table, { task: 'a' }), await openOwner(table, { task: 'b' })];
  await a.stage([{ n: 1, v: 1.5 }], { n: 'int', v: 'double' });
  await b.append(
    [
      { n: 2, v: '2' },
      { n: 3, v: 'off' },
    ],
    { n: 'int', v: 'string' },
  );
  await a.publish();
  expect([await tableRows(table), b.rejects.length]).toEqual([
    [
      { n: 2n, v: 2 },
      { n: 1n, v: 1.5 },
    ],
    1,
  ]);
});

test('the narrow types of Parquet input get wide columns, and nanoseconds are cut with a warning', async () => {
  const table = scratch()();
  const types = {
    small: ['int', { kind: 'integer', bits: 8, isSigned: false }],
    single: ['double', { kind: 'float' }],
    unsigned: ['string', { kind: 'decimal', precision: 20, scale: 0, isUnsigned: true }],
    huge: ['string', { kind: 'decimal', precision: 50, scale: 0 }],
    day: ['timestamp', { kind: 'timestamp', unit: 'day', isLocal: true }],
    clock: ['string', { kind: 'time', unit: 'us', isLocal: true }],
    span: ['bigint', { kind: 'duration', unit: 'ms' }],
    id: ['string', { kind: 'uuid' }],
    bytes: ['string', { kind: 'binary', length: 2 }],
    local: LOCAL,
    exact: NANOS,
  };
  const owner = await openOwner(table, { types });
  await owner.append([{ small: 1000, exact: [NEW_YEAR, 999] }]);
  expect(Object.values(await typesIn(table)).join(' ')).toBe(
    'long double decimal(20,0) string date string long string binary timestamp_ntz timestamp',
  );
  expect((await snapshotOf(table)).protocol.readerFeatures).toEqual(['timestampNtz']);
  expect(await tableRows(table)).toMatchObject([{ small: 1000n, exact: new Date(NEW_YEAR) }]);
  expect(owner.warnings).toEqual([expect.stringContaining('cut to whole microseconds in the column "exact"')]);
});

test('a later column of local times does not raise the protocol', async () => {
  const table = tableWith([column('n', 'long')]);
  const owner = await openOwner(table, { types: { 'wall clock': LOCAL } });
  await owner.append([{ 'wall clock': NEW_YEAR }]);
  expect([await typesIn(table), (await snapshotOf(table)).protocol.minReaderVersion]).toEqual([
    { n: 'long', 'wall clock': 'timestamp' },
    1,
  ]);
  expect(owner.warnings).toEqual([
    expect.stringContaining('taken for UTC'),
    expect.stringContaining('a name that Spark'),
  ]);
});

test('day adds a date column, whose zone must stay', async () => {
  const table = scratch()();
  const inZone = (zone) => ({ types: { ts: 'timestamp' }, options: { partitionBy: day('ts', zone) } });
  const owner = await openOwner(table, inZone('America/Lima'));
  await owner.append([{ ts: NEW_YEAR }, { ts: null }, { ts: 8e15 }]);
  expect(await typesIn(table)).toEqual({ ts: 'timestamp', ts_day: 'date' });
  expect([(await tableRows(table)).map(({ ts_day }) => ts_day), owner.rejects.length]).toEqual([
    ['2023-12-31', null],
    1,
  ]);
  await expect(openOwner(table, { ...inZone('UTC'), queryId: 'other', checkpoint: 'other' })).rejects.toThrow(
    'has the days of "America/Lima"',
  );
});

test('statistics leave out what a reader could misread', async () => {
  const table = scratch()();
  const types = {
    nan: 'double',
    inf: 'double',
    ts: 'timestamp',
    big: 'bigint',
    text: 'string',
    money: DECIMAL,
    none: 'int',
  };
  const owner = await openOwner(table, { types });
  await owner.append([
    { nan: 1, inf: 1, ts: -0.5, big: 2n ** 63n - 1n, text: '😀'.repeat(70), money: '1' },
    {
      nan: Number.NaN,
      inf: Number.POSITIVE_INFINITY,
      ts: 0.5,
      big: 1n,
      text: 'ａ'.repeat(70),
      money: '1234567890123456789.1',
    },
  ]);
  const [{ stats }] = (await snapshotOf(table)).files.values();
  expect(stats).toContain('"big":9223372036854775807');
  expect(JSON.parse(stats)).toEqual({
    numRecords: 2,
    minValues: { ts: '1969-12-31T23:59:59.999Z', big: 1, text: 'ａ'.repeat(64) },
    maxValues: { ts: '1970-01-01T00:00:00.001Z', big: 2 ** 63, text: `${'😀'.repeat(64)}\u{10ffff}` },
    nullCount: { nan: 0, inf: 0, ts: 0, big: 0, text: 0, money: 0, none: 2 },
  });
});

describe('another writer replaces the schema', () => {
  const narrow = async (table) =>
    commitTo(table, [
      {
        metaData: {
          ...(await snapshotOf(table)).metaData,
          schemaString: JSON.stringify({ type: 'struct', fields: [column('n', 'byte')] }),
        },
      },
    ]);

  test('a staged file that no longer fits is not added', async () => {
    const table = scratch()();
    const owner = await openOwner(table);
    await owner.stage([{ n: 1 }]);
    await narrow(table);
    await expect(owner.publish()).rejects.toMatchObject(failure('OUTPUT_MISSING', 'has changed the column "n"'));
    expect(await tableRows(table)).toEqual([]);
  });

  test('rows that wait for rollAfter are written in the new types, or set aside', async () => {
    const table = scratch()('out');
    const owner = await openOwner(table, { options: { rollAfter: '1h' } });
    await owner.append([{ n: 1 }, { n: 1000 }]);
    await narrow(table);
    await owner.flush();
    expect([await tableRows(table), readLines(`${table}_rejected`)]).toMatchObject([
      [{ n: 1 }],
      [{ kind: 'refused', values: { n: 1000 } }],
    ]);
  });
});
