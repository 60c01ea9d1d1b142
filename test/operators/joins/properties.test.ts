// Each join against DuckDB's batch join, for any interleaving of the sources, disorder within the delays, cut and restart.
// test/simulation has the crashes.
import fc from 'fast-check';
import { t } from 'millrace';
import { expect, test } from 'vitest';
import { drive, rowsOf, sorted } from '../../support/driver.js';
import { duckdb, literal } from '../../support/duckdb.js';
import { effort } from '../../support/effort.js';
import { source } from '../../support/joins.js';

const DELAY = 5;
const schema = { id: t.string().nullable(), ts: t.timestamp(), n: t.int(), pad: t.string(), gone: t.boolean() };
const [a, b] = ['a', 'b'].map((name) => source(name, schema).withWatermark('ts', DELAY));

/** The rows of one source in order of arrival. Long pads put a key's rows into chunks. */
const arrivals = fc
  .array(
    fc.record({
      id: fc.constantFrom('x', 'x', 'y', null),
      ts: fc.integer({ min: 1, max: 40 }),
      lag: fc.nat(DELAY - 1),
      pad: fc.constantFrom(0, 0, 700, 20_000),
      gone: fc.constantFrom(false, false, false, true),
    }),
    { maxLength: 25, size: 'max' },
  )
  .map((rows) =>
    rows
      .toSorted((x, y) => x.ts + x.lag - y.ts - y.lag)
      .map(({ id, ts, pad, gone }, n) => ({ id, ts, n, pad: '.'.repeat(pad), gone })),
  );

/** How many rows each source gives to each batch, and what follows the batch. */
const cuts = fc.array(fc.record({ a: fc.nat(6), b: fc.nat(6), after: fc.constantFrom('', '', 'busy', 'restart') }), {
  maxLength: 12,
  size: 'max',
});
const story = fc.record({ a: arrivals, b: arrivals, cuts, stateStore: fc.constantFrom('memory', 'disk') });

async function play(stream, { cuts, stateStore, ...rows }, first = {}) {
  const driver = await drive(stream, { stateStore });
  const left = { a: [...rows.a], b: [...rows.b] };
  const batches = await driver.add(first);
  for (const cut of cuts) {
    batches.push(
      ...(await driver.add(
        { a: left.a.splice(0, cut.a), b: left.b.splice(0, cut.b) },
        { settle: cut.after !== 'busy' },
      )),
    );
    if (cut.after === 'restart') await driver.restart();
  }
  batches.push(...(await driver.add(left)), ...(await driver.drain()));
  await driver.stop();
  expect(batches.flatMap(({ rejected }) => rejected)).toEqual([]);
  expect(batches.at(-1).progress.heldRows).toBe(0);
  return sorted(rowsOf(batches).map(({ id, n, right_n = null }) => ({ id, n, right_n })));
}

async function answer(query, rows) {
  const table = (name) => {
    const json = literal(JSON.stringify(rows[name].map(({ pad: _, ...row }) => row)));
    return `${name} AS (SELECT unnest(from_json(${json}, '[{"id":"VARCHAR","ts":"INTEGER","n":"INTEGER","gone":"BOOLEAN"}]'), recursive := true))`;
  };
  return sorted(await duckdb(`WITH ${table('a')}, ${table('b')} ${query}`));
}

const check = (property) => fc.assert(property, { numRuns: effort(25, 1500) });
const range = fc
  .tuple(fc.integer({ min: -4, max: 15 }), fc.integer({ min: -4, max: 15 }))
  .filter(([x, y]) => x + y >= 0);

test.each(['inner', 'left', 'right', 'full', 'semi'])('a join of the type %s is the batch join', (type) =>
  check(
    fc.asyncProperty(story, range, async (rows, [before, after]) => {
      const columns =
        type === 'semi' ? 'a.id, a.n, NULL AS right_n' : 'coalesce(a.id, b.id) AS id, a.n, b.n AS right_n';
      const query = `SELECT ${columns} FROM a ${type} JOIN b ON a.id = b.id AND b.ts BETWEEN a.ts - (${before}) AND a.ts + (${after})`;
      expect(await play(a.join(b, { on: 'id', within: { before, after }, type }), rows)).toEqual(
        await answer(query, rows),
      );
    }),
  ),
);

/** Of the right rows that `partition` cannot tell apart, the last to arrive. */
const lastOf = (partition) =>
  `(SELECT * FROM b QUALIFY row_number() OVER (PARTITION BY ${partition} ORDER BY n DESC) = 1) b`;
const tableOptions = fc.record({
  type: fc.constantFrom('left', 'inner'),
  deleteWhen: fc.constantFrom(undefined, 'gone'),
});

function tableQuery(join, counts, { type, deleteWhen }) {
  const match = `CASE WHEN ${counts} ${deleteWhen ? 'AND NOT b.gone' : ''} THEN b.n END`;
  return `SELECT a.id, a.n, ${match} AS right_n FROM a ${join} ${type === 'inner' ? `WHERE ${match} IS NOT NULL` : ''}`;
}

test('joinAsOf is ASOF JOIN', () =>
  check(
    fc.asyncProperty(story, tableOptions, fc.option(fc.nat(10), { nil: undefined }), async (rows, options, within) => {
      const join = `ASOF LEFT JOIN ${lastOf('id, ts')} ON a.id = b.id AND a.ts >= b.ts`;
      const expected = await answer(tableQuery(join, `a.ts - b.ts <= ${within ?? 99}`, options), rows);
      expect(await play(a.joinAsOf(b, { on: 'id', within, ...options }), rows)).toEqual(expected);
    }),
  ));

test('lookup, once its table is fixed, is the join with the last row of each key', () =>
  check(
    fc.asyncProperty(story, tableOptions, async (rows, options) => {
      const expected = await answer(tableQuery(`LEFT JOIN ${lastOf('id')} ON a.id = b.id`, 'true', options), rows);
      expect(await play(a.lookup(b, { on: 'id', ...options }), { ...rows, b: [] }, { b: rows.b })).toEqual(expected);
    }),
  ));
