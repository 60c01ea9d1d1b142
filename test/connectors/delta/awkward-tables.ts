// Tables with the values that readers get wrong most easily, and the rows that every reader must find in them.
import { day } from 'millrace';
import { openOwner, range } from './owners.js';

const AT = Date.UTC(2024, 0, 31, 1, 2, 3);
const decimal = (precision, scale) => ['string', { kind: 'decimal', precision, scale }];
const DATE = ['string', { kind: 'date' }];
const LOCAL = ['timestamp', { kind: 'timestamp', unit: 'us', isLocal: true }];
const LONG_TEXT = `${'z'.repeat(70)}é`;

/** For each column its type, and pairs of a value and what a reader gives for it. One value stands for both. */
const VALUES = {
  tmp: ['double', [1.5], [Number.NaN, 'NaN'], [Number.NEGATIVE_INFINITY, '-Infinity'], [400.5]],
  text: ['string', [''], [LONG_TEXT], ['😀']],
  'a b.c,(d)=': ['int', [1], [-2]],
  doc: ['json', [{ a: [1] }, '{"a":[1]}']],
  flag: ['boolean', [true], [false]],
  big: ['bigint', [2n ** 63n - 1n, '9223372036854775807'], [-(2n ** 53n) - 1n, '-9007199254740993']],
  ts: ['timestamp', [AT + 0.5, '2024-01-31T01:02:03.000500Z'], [-0.001, '1969-12-31T23:59:59.999999Z']],
  born: [DATE, ['1900-01-01'], ['9999-12-31']],
  price: [decimal(6, 2), ['-0.50'], ['1234.56']],
  exact: [decimal(38, 3), ['12345678901234567890123456789012345.678'], ['-0.001']],
};
const PARTITIONS = {
  text: [
    'string',
    ['a b/é'],
    ['100%'],
    ['a%20b'],
    ['x=y+z:#?'],
    ['..'],
    ['007'],
    ['null'],
    ['', null],
    ['é'.repeat(200)],
  ],
  int: ['int', [-1], [2 ** 53 - 1]],
  double: ['double', [1.5], [1e21], [Number.NaN, 'NaN'], [Number.NEGATIVE_INFINITY, '-Infinity']],
  flag: VALUES.flag,
  ts: VALUES.ts,
  born: VALUES.born,
  price: VALUES.price,
  local: [LOCAL, [AT + 0.5, '2024-01-31T01:02:03.000500']],
};

/** Row `n` has each column's values in turn, and then a null. `side` is 0 for what is written, and -1 for what is read. */
function rowOf(columns, n, side) {
  const cells = Object.entries(columns).map(([name, [, ...pairs]]) => [
    name,
    pairs[n % (pairs.length + 1)]?.at(side) ?? null,
  ]);
  return { n, ...Object.fromEntries(cells) };
}

const typesOf = (columns) => ({
  n: 'int',
  ...Object.fromEntries(Object.entries(columns).map(([name, [type]]) => [name, type])),
});

/** Batches of two rows. The later ones have the column `added`. Gives the rows that a reader must find. */
async function write(table, columns, batches, options = {}) {
  const types = typesOf(columns);
  const owner = await openOwner(table, { types, options });
  const addedIn = (n) => (n >= 10 ? `v${n}` : null);
  for (const batch of range(0, batches)) {
    const rows = [2 * batch, 2 * batch + 1].map((n) => rowOf(columns, n, 0));
    if (batch < 5) await owner.append(rows);
    else
      await owner.append(
        rows.map((row) => ({ ...row, added: addedIn(row.n) })),
        { ...types, added: 'string' },
      );
  }
  await owner.settle();
  return range(0, 2 * batches).map((n) => ({ ...rowOf(columns, n, -1), added: addedIn(n) }));
}

/** Writes the tables under `at`, and gives their rows by name. */
export async function writeAwkwardTables(at) {
  const tables = {
    // Before any merge, and after a merge and a checkpoint.
    young: await write(at('young'), VALUES, 7),
    old: await write(at('old'), VALUES, 110),
    local: await write(at('local'), { local: PARTITIONS.local }, 10),
  };
  const { text, ...typed } = PARTITIONS;
  tables.byText = await write(at('byText'), { text }, 45, { partitionBy: 'text' });
  tables.byTypes = await write(at('byTypes'), typed, 6, { partitionBy: Object.keys(typed) });
  const days = await write(at('byDay'), { ts: VALUES.ts }, 6, { partitionBy: day('ts') });
  tables.byDay = days.map((row) => ({ ...row, ts_day: row.ts?.slice(0, 10) ?? null }));
  return tables;
}

/** Conditions by which a reader skips files, each with the table that it is for and the rows that it must keep. */
export const FILTERS = [
  ...['young', 'old'].flatMap((table) => [
    [table, 'tmp > 300', ({ tmp }) => tmp === 'NaN' || tmp > 300],
    [table, `text = '${LONG_TEXT}'`, ({ text }) => text === LONG_TEXT],
    [table, 'big = 9223372036854775807', ({ big }) => big === '9223372036854775807'],
    [table, 'exact < 0', ({ exact }) => exact === '-0.001'],
    [table, 'price > 1234', ({ price }) => price === '1234.56'],
    [table, "born < date '1901-01-01'", ({ born }) => born === '1900-01-01'],
    [table, 'added is null', ({ added }) => added === null],
    [table, 'flag', ({ flag }) => flag],
  ]),
  ['byText', "text = 'a%20b'", ({ text }) => text === 'a%20b'],
  ['byText', 'text is null', ({ text }) => text === null],
];

export const byNumber = (rows) => rows.toSorted((a, b) => a.n - b.n);
