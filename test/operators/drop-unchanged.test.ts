import { t } from 'millrace';
import { expect, test } from 'vitest';
import { runBatches } from '../support/batches.js';
import { reading } from '../support/jobs.js';

/** The values that are kept, which must be the same in one batch and in a batch each. */
async function kept(type, values, options = {}) {
  const rows = values.map((v, i) => ({ ts: i * 1000, v }));
  const steps = (stream) => stream.withEventTime('ts').dropUnchanged({ value: 'v', ...options });
  const schema = { ts: t.timestamp(), v: type.nullable() };
  const together = await runBatches(schema, steps, rows);
  expect((await runBatches(schema, steps, ...rows.map((row) => [row]))).rows).toEqual(together.rows);
  return together.rows.map(({ v }) => v);
}

test('null equals null, NaN equals NaN, and 0 equals -0', async () => {
  expect(await kept(t.double(), [null, null, Number.NaN, Number.NaN, 0, -0, null, Infinity, Infinity])).toEqual([
    null,
    Number.NaN,
    0,
    null,
    Infinity,
  ]);
});

test('other types are compared whole', async () => {
  expect(await kept(t.string(), ['', '', null, 'a', 'A', 'A'])).toEqual(['', null, 'a', 'A']);
  expect(await kept(t.bigint(), [2n ** 53n, 2n ** 53n + 1n, 2n ** 53n + 1n, 1n, 1n])).toEqual([
    2n ** 53n,
    2n ** 53n + 1n,
    1n,
  ]);
  expect(await kept(t.boolean(), [false, false, true])).toEqual([false, true]);
  expect(await kept(t.json(), [{ a: 1, b: 2 }, { b: 2, a: 1 }, { a: 2 }])).toEqual([{ a: 1, b: 2 }, { a: 2 }]);
});

test('tolerance counts from the last kept row, so a slow drift is seen', async () => {
  expect(await kept(t.double(), [36.6, 36.65, 36.7, 36.75, 36.8, null, 36.8], { tolerance: 0.1 })).toEqual([
    36.6,
    36.75,
    null,
    36.8,
  ]);
});

test('a heartbeat keeps an unchanged row once it has passed', async () => {
  expect(await kept(t.int(), [1, 1, 1, 2, 2, 2, 2], { heartbeat: '2s' })).toEqual([1, 1, 2, 2]);
});

test('each value column has its own tolerance, and keys of several columns do not run together', async () => {
  const schema = { a: t.string(), b: t.string(), x: t.int(), y: t.int() };
  const rows = [
    ['a', 'bc', 0, 0],
    ['ab', 'c', 0, 0],
    ['a', 'bc', 5, 0],
    ['a', 'bc', 5, 1],
  ].map(([a, b, x, y]) => ({ a, b, x, y }));
  const steps = (stream) => stream.dropUnchanged({ key: ['a', 'b'], value: ['x', 'y'], tolerance: { x: 5 } });
  expect((await runBatches(schema, steps, rows)).rows).toEqual([rows[0], rows[1], rows[3]]);
});

test("a row behind its key's newest is processed as it comes, with a warning", async () => {
  const steps = (stream) => stream.withEventTime('ts').dropUnchanged({ key: 'usr', value: 'tmp' });
  const { rows, warnings } = await runBatches(
    reading,
    steps,
    [{ ts: 5, usr: 'a', tmp: 1 }],
    [
      { ts: 4, usr: 'a', tmp: 2 },
      { ts: 1, usr: 'b', tmp: 2 },
    ],
  );
  expect(rows).toHaveLength(3);
  expect(warnings).toEqual([expect.stringMatching(/1 row came after .* --watermark/)]);
});
