import { readFileSync } from 'node:fs';
import { parse } from 'csv-parse/sync';
import fc from 'fast-check';
import { toCsv, toParquet } from 'millrace';
import { expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { duckdb, parquetIn } from '../support/duckdb.js';
import { effort } from '../support/effort.js';
import { allText, jsonLines, scratch, visible } from '../support/folders.js';
import { runAfterEach } from '../support/inferred.js';

const VALUES = [(i) => i + 0.5, (i) => `"é\n${i}`, (i) => i % 2 === 0, (i) => ({ x: [i] })];
const cell = (field, i) => [`f${field}`, VALUES[field % 4](i)];
/** Rows that make a schema wide, and fix each field's type. */
const FIRST = Array.from({ length: 200 }, (_, n) => ({ ts: 1e9 + n, k: -1 - n, ...Object.fromEntries([cell(n, 0)]) }));
const withTime = (row) => ({ ...row, ts: new Date(row.ts * 1000).toISOString() });
const withoutNulls = (row) =>
  Object.fromEntries(Object.entries(row).filter(([, value]) => value !== null && value !== ''));

const laterRows = fc
  .array(
    fc.tuple(fc.nat(5), fc.nat(2), fc.array(fc.tuple(fc.integer({ min: 190, max: 205 }), fc.nat(1)), { maxLength: 2 })),
    { minLength: 1, maxLength: 30, size: 'max' },
  )
  .map((rows) =>
    rows.map(([ts, k, cells]) => ({
      ts: 2e9 - 4e8 + ts,
      k,
      ...Object.fromEntries(cells.map(([field, i]) => cell(field, i))),
    })),
  );

const byTime = (rows) => rows.toSorted((a, b) => a.ts - b.ts);
const textOf = (row) => JSON.stringify(Object.entries(row).sort());
const firsts = (rows) => rows.filter((row, i) => rows.findIndex((each) => textOf(each) === textOf(row)) === i);
const lasts = (rows) => rows.filter((row, i) => rows.findLastIndex(({ k }) => k === row.k) === i);
const changed = (rows) => rows.filter(({ k }, i) => k !== rows[i - 1]?.k);

test.each([
  ['dedup', firsts],
  ['dedup --key k --time ts --keep last', (rows) => lasts(byTime(rows)).map(withTime)],
  ['changes --time ts --value k', (rows) => changed(byTime(rows)).map(withTime)],
  ['changes --time ts --value k --watermark 1d', (rows) => changed(byTime(rows)).map(withTime)],
])('%s keeps the fields that each row has, and writes no other', async (line, model) => {
  const check = async (later, batchRows) => {
    const { rows } = await runAfterEach(line, [jsonLines(FIRST), jsonLines(later)], { batchRows });
    expect(rows()).toEqual(model([...FIRST, ...later]));
  };
  await fc.assert(fc.asyncProperty(laterRows, fc.constantFrom(17, 1000), check), { numRuns: effort(5, 200) });
});

test('a whole row is known again in a later run, with its fields in any order', async () => {
  const later = ['{"k":1,"f4":1,"f8":2}\n', '{"f8":2.0,"f12":null,"f4":1,"k":1}\n{"k":1,"f8":1,"f4":2}\n'];
  const { rows } = await runAfterEach('dedup', [jsonLines(FIRST), ...later]);
  expect(rows().slice(FIRST.length)).toEqual([1, 2].map((f4) => ({ ts: null, k: 1, f4, f8: 3 - f4 })));
});

test('words, null values, repeated names and broken lines are read as in any column', async () => {
  const later = '{"k":1,"f4":"off","f8":-200}\n{"k":2,"f4":7,"f5":"a",}\n{"k":3,"f4":1,"f4":2}\n';
  const { rows, rejects } = await runAfterEach('dedup --key k --null-values -200', [jsonLines(FIRST), later]);
  expect([rows().slice(FIRST.length).map(withoutNulls), rejects().length]).toEqual([
    [
      { k: 1, f4_text: 'off' },
      { k: 3, f4: 2 },
    ],
    1,
  ]);
});

test('a file of CSV may fill a sparse column', async () => {
  const { rows } = await runAfterEach('dedup --key k', [jsonLines(FIRST), 'k,f4\n1,\n2,7\n']);
  expect(rows().slice(FIRST.length).map(withoutNulls)).toEqual([{ k: 1 }, { k: 2, f4: 7 }]);
});

test('Parquet and CSV have every column', async () => {
  const runs = [1, 2, 3, 5].map((k) => ({ ts: 0, k, f1: 'x'.repeat(k * 200_000), f4: k }));
  const rows = [...FIRST, ...runs].map(({ ts, k, f1, f2, f4 }) =>
    withoutNulls({ ts, k, f1: f1 ?? null, f2: f2 ?? null, f4: f4 ?? null }),
  );
  const file = jsonLines([...FIRST, ...runs]);
  const parquet = await runAfterEach('dedup', [file], { sink: (out) => toParquet(out, { rollAfter: '1h' }) });
  expect((await duckdb(`SELECT ts, k, f1, f2, f4 FROM ${parquetIn(parquet.at('out'))}`)).map(withoutNulls)).toEqual(
    rows,
  );
  const { at } = await runAfterEach('dedup', [file], { sink: toCsv });
  const cells = parse(readFileSync(at(`out/${visible(at('out'))[0]}`)), { columns: true });
  expect(cells.map(({ f4 }) => f4)).toEqual(rows.map(({ f4 = '' }) => String(f4)));
});

test('20,000 rows over 4,000 names are one batch, and take state and output by their values', async () => {
  const rows = Array.from({ length: 20_000 }, (_, k) => ({ k, [`f${(k * 7) % 4000}`]: 1 }));
  const at = scratch({ in: jsonLines(rows) });
  const { stderr } = await cli(at(), 'dedup in --out out --format jsonl');
  expect(stderr).toContain('20,000 out, 1 batch');
  expect(allText(at('out')).length).toBeLessThan(50 * rows.length);
  expect(allText(at('out_checkpoint')).length).toBeLessThan(200 * rows.length);
});
