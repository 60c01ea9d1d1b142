import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { fromObservable, readStream, t, toPostgres } from 'millrace';
import { from } from 'rxjs';
import { beforeAll, expect, test } from 'vitest';
import { exactSpelling, significantDigits } from '../../../src/base/decimals.js';
import { effort } from '../../support/effort.js';
import { readLines, scratch } from '../../support/folders.js';
import { finish } from '../../support/jobs.js';
import { postgresUrl, postgresSql as sql } from '../../support/postgres.js';
import { newTable } from '../../support/postgres-jobs.js';
import { describeWith } from '../../support/services.js';

const FIELDS = {
  ...{ int: t.int(), bigint: t.bigint(), double: t.double(), decimal: t.decimal(30, 6), boolean: t.boolean() },
  ...{ string: t.string(), timestamp: t.timestamp(), date: t.date(), json: t.json() },
};
const REJECTED = Symbol('rejected');

/**
 * Writes each `[field type, column type, value]` as a row of one wide table, whose other columns are null.
 * Gives what the server then shows for each, or `REJECTED`. With a key, the rows go through the temporary table.
 */
async function writeEach(cases, { key = undefined, url = undefined } = {}) {
  const pairs = [...new Set(cases.map(([field, column]) => `${field}|${column}`))];
  const nameOf = ([field, column]) => `c${pairs.indexOf(`${field}|${column}`)}`;
  const columns = pairs.map((pair, i) => `c${i} ${pair.split('|')[1]}`);
  const table = await newTable(`id int ${key ? 'PRIMARY KEY' : ''}, ${columns.join()}`);
  const schema = Object.fromEntries(pairs.map((pair, i) => [`c${i}`, FIELDS[pair.split('|')[0]].nullable()]));
  const rows = cases.map((each, id) => ({ id, [nameOf(each)]: each[2] }));
  const at = scratch();
  const sink = toPostgres({ url: url ?? (await postgresUrl()), table, key });
  const options = { trigger: 'drain', checkpoint: at('checkpoint'), rejected: at('rejected') };
  await finish(readStream(fromObservable(from(rows)), { id: t.int(), ...schema }).writeStream(sink, options));
  const stored = await sql(`SELECT id, coalesce(${pairs.map((_, i) => `c${i}::text`).join()}) AS text FROM ${table}`);
  const rejected = readLines(at('rejected'));
  expect(rejected.filter(({ kind }) => kind !== 'refused')).toEqual([]);
  expect(stored.length + rejected.length).toBe(cases.length);
  const texts = new Map([
    ...stored.map(({ id, text }) => [id, text]),
    ...rejected.map(({ values }) => [values.id, REJECTED]),
  ]);
  return cases.map((_, id) => texts.get(id));
}

const scaled = (digits, scale) => digits.map((whole) => `${whole}e-${scale}`);
const edges = (bits) =>
  fc.tuple(fc.constantFrom(1n, -1n), fc.bigInt(-2n, 1n)).map(([sign, d]) => sign * 2n ** bits + d);
const wholes = fc.oneof(
  fc.bigInt(-999n, 999n),
  edges(15n),
  edges(24n),
  edges(31n),
  fc.bigInt(-(2n ** 53n) + 1n, 2n ** 53n - 1n),
);
const shortNumbers = fc.oneof(...[0, 1, 2, 3].map((scale) => scaled(fc.integer({ min: -99_999, max: 99_999 }), scale)));
const millis = fc.oneof(fc.integer({ min: -62e12, max: 253e12 }), fc.integer({ min: -4e12, max: 4e12 }));
const times = fc.tuple(millis, fc.constantFrom(1, 1000, 864e5)).map(([time, step]) => new Date(time - (time % step)));
const words = fc.oneof(
  fc.string({ unit: 'binary', maxLength: 6 }),
  fc.string({ unit: fc.constantFrom('a', ' ', '\0', '\\', '😀'), maxLength: 6 }),
);

/** The same digits, or exactly the same binary number, which the server may show with fewer. */
function sameNumber(sent, shown, column) {
  if (!/\d/.test(shown)) return String(sent) === shown;
  if (exactSpelling(String(sent)) === exactSpelling(shown)) return true;
  if (!column.startsWith('float'))
    return typeof sent === 'number' && /^-?\d+$/.test(shown) && BigInt(sent) === BigInt(shown);
  const stored = column === 'float4' ? Math.fround(Number(shown)) : Number(shown);
  if (typeof sent === 'number' && sent === stored) return true;
  const exact = exactSpelling(String(sent));
  const isWhole = !exact.includes('e-');
  return exact === exactSpelling(stored.toPrecision(isWhole ? 100 : significantDigits(String(sent)).length));
}
const sameTime = (sent, shown) =>
  +new Date(sent) === Date.parse(shown.replace(' ', 'T').replace(/(:[\d.]+)(\+00)?$/, '$1Z'));
const sameJson = (sent, shown) =>
  isDeepStrictEqual(
    ...[shown, JSON.stringify(sent)].map((text) => JSON.parse(text, (_, value) => (value === 0 ? 0 : value))),
  );

const FAMILIES = [
  {
    same: sameNumber,
    columns: [
      'int2',
      'int4',
      'int8',
      'float4',
      'float8',
      'numeric',
      'numeric(5, 2)',
      'numeric(4, -2)',
      'numeric(38, 10)',
      'percent',
      'text',
    ],
    values: {
      int: wholes.map(Number),
      bigint: fc.oneof(wholes, fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)),
      double: fc.oneof(fc.double(), fc.float(), shortNumbers.map(Number), edges(63n).map(Number)),
      decimal: fc.oneof(shortNumbers, scaled(fc.bigInt(-(10n ** 29n), 10n ** 29n), 6)),
      string: fc.oneof(
        shortNumbers,
        wholes.map(String),
        edges(63n).map(String),
        fc.constantFrom('NaN', '1e400', '1e-400'),
      ),
    },
  },
  {
    same: sameTime,
    columns: ['timestamptz', 'timestamp', 'timestamptz(0)', 'timestamp(2)', 'date', 'text'],
    values: {
      timestamp: times,
      string: times.map((time) => time.toISOString()),
      date: times.map((time) => time.toISOString().slice(0, 10)),
    },
  },
  { same: (sent, shown) => sent === shown, columns: ['text', 'varchar(3)', 'code', 'name'], values: { string: words } },
  { same: (sent, shown) => sent.replace(/ +$/, '') === shown, columns: ['char(3)'], values: { string: words } },
  {
    same: (sent, shown) => `\\x${Buffer.from(sent).toString('hex')}` === shown,
    columns: ['bytea'],
    values: { string: words },
  },
  { same: (sent, shown) => sent === shown, columns: ['uuid'], values: { string: fc.oneof(fc.uuid(), words) } },
  {
    same: (sent, shown) => String(sent) === shown,
    columns: ['bool', 'text', 'jsonb'],
    values: { boolean: fc.boolean() },
  },
  {
    same: sameJson,
    columns: ['json', 'jsonb', 'text'],
    values: { json: fc.array(fc.oneof(fc.jsonValue({ maxDepth: 2 }), words), { maxLength: 3 }) },
  },
];

describeWith('postgres', 'values in PostgreSQL', () => {
  beforeAll(() =>
    sql(`
      CREATE DOMAIN amount AS numeric(5, 2); CREATE DOMAIN percent AS amount CHECK (VALUE BETWEEN 0 AND 100);
      CREATE DOMAIN code AS varchar(2); CREATE TYPE mood AS ENUM ('sad', 'it''s ok');
      CREATE USER berlin SUPERUSER PASSWORD 'berlin'; ALTER USER berlin SET TimeZone = 'Europe/Berlin'`),
  );

  test.each([
    ['straight into the table', /^(?!numeric|percent|jsonb|name)/, undefined],
    ['through the temporary table', /./, 'id'],
  ])('any value reads back equal, or its row is rejected: %s', async (_, wanted, key) => {
    const cases = FAMILIES.flatMap(({ same, columns, values }) =>
      columns
        .filter((column) => wanted.test(column))
        .flatMap((column) =>
          Object.entries(values).flatMap(([field, arbitrary]) =>
            fc.sample(arbitrary, effort(25, 400)).map((value) => [field, column, value, same]),
          ),
        ),
    );
    const shown = await writeEach(cases, { key });
    const changed = cases.flatMap(([field, column, value, same], i) =>
      shown[i] === REJECTED || same(value, shown[i], column) ? [] : [[field, column, value, shown[i]]],
    );
    expect(changed).toEqual([]);
    const natural =
      /^(?:(?:int|bigint)\|int8|double\|float8|decimal\|numeric|timestamp\|timestamptz|date\|date|boolean\|bool|json\|json)$/;
    expect(cases.filter(([field, column], i) => shown[i] === REJECTED && natural.test(`${field}|${column}`))).toEqual(
      [],
    );
    expect(shown.filter((text) => text !== REJECTED).length).toBeGreaterThan(cases.length / 2);
  });

  test('these values are taken, and those rejected', async () => {
    const cases = [
      // Binary COPY would take the double's bits for a bigint.
      ['double', 'int8', 0.1, REJECTED],
      ['double', 'int8', 3, '3'],
      ['double', 'float4', 36.6, '36.6'],
      ['double', 'float4', 16777217, REJECTED],
      ['int', 'float4', 2147483650, REJECTED],
      ['double', 'numeric(5, 2)', 19.999, REJECTED],
      ['double', 'money', 19.99, '$19.99'],
      ['double', 'money', 19.999, REJECTED],
      ['double', 'jsonb', Number.NaN, REJECTED],
      ['int', 'percent', 101, REJECTED],
      ['int', 'bool', 2, REJECTED],
      ['int', 'timestamptz', 1_700_000_000_000, '2023-11-14 22:13:20+00'],
      ['boolean', 'int2', true, '1'],
      ['string', 'int4', '0x10', REJECTED],
      ['string', 'varchar(3)', '😀😀😀', '😀😀😀'],
      ['string', 'varchar(3)', 'abc ', REJECTED],
      ['string', 'text', 'a\0b', REJECTED],
      ['string', '"char"', 'ab', REJECTED],
      ['string', 'bytea', '\\x00ff', '\\x00ff'],
      ['string', 'mood', "it's ok", "it's ok"],
      ['string', 'mood', 'glad', REJECTED],
      ['string', 'jsonb', '{"a": 1}', '{"a": 1}'],
      ['string', 'jsonb', 'word', REJECTED],
      ['json', 'jsonb', ['\ud800'], REJECTED],
      ['json', 'json', ['\ud800'], '["\\ud800"]'],
      ['json', 'jsonb', ['\\ud800 😀'], '["\\\\ud800 😀"]'],
      ['json', 'int4', 5, '5'],
      ['string', 'inet', '10.0.0.1', '10.0.0.1/32'],
      ['string', 'inet', 'word', REJECTED],
      ['string', 'int4[]', '{1,2}', '{1,2}'],
      ['string', 'varchar(2)[]', '{abc}', REJECTED],
      ['string', 'numeric(3, 1)[]', '{1.50}', '{1.5}'],
      ['string', 'numeric(3, 1)[]', '{1.55}', REJECTED],
      ['string', 'bit(3)', '1', REJECTED],
      ['string', 'time(0)', '10:00:01', '10:00:01'],
      ['string', 'time(0)', '10:00:01.5', REJECTED],
      ['string', 'interval', '1.0000001 seconds', REJECTED],
      ['string', 'timestamptz', 'now', REJECTED],
      ['string', 'date', '01/02/2024', REJECTED],
      ['string', 'timestamptz', '2024-01-01T00:00:00.0000001Z', REJECTED],
      ['string', 'timestamp', '2024-07-01T12:00:00+02:00', '2024-07-01 10:00:00'],
      ['string', 'timestamp', '2024-07-01 12:00:00', '2024-07-01 12:00:00'],
      // The writer's session is in Berlin.
      ['string', 'timestamptz', '2024-07-01 12:00:00', '2024-07-01 10:00:00+00'],
      ['string', 'timestamptz', '2024-03-31 02:30:00', REJECTED],
      ['timestamp', 'timestamp', new Date('2024-07-01T12:00:00Z'), '2024-07-01 12:00:00'],
      ['string', 'timestamptz', '+012345-01-01T00:00:00Z', REJECTED],
      ['string', 'timestamptz', '-000005-01-01T00:00:00Z', REJECTED],
      ['timestamp', 'date', new Date('2024-07-01T12:00:00Z'), REJECTED],
    ];
    const shown = await writeEach(cases, { url: await postgresUrl({ username: 'berlin', password: 'berlin' }) });
    expect(cases.map((each, i) => each.with(3, shown[i]))).toEqual(cases);
  });

  test('half a surrogate pair, which no UTF-8 can hold, does not stop its batch', async () => {
    expect(await writeEach([['string', 'text', 'a\ud800']])).toEqual(['a\ufffd']);
  });
});
