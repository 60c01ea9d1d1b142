import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { effort } from '../support/effort.js';
import { runAfterEach } from '../support/inferred.js';

// Each list is the spellings of one value.
const CSV = [[''], ['1', '1.0', '1.00', '1e0'], ['2.5', '2.50'], ['007'], ['7'], ['on'], ['unknown'], ['true', 'TRUE']];
const OBJECTS = ['{"x":1,"y":2}', '{"y":2, "x":1.0}'];
const JSON_KEYS = [['1', '1.0', '1e0'], ['2.1', '2.10'], ['"2.10"'], ['"007"'], ['7'], ['"on"'], ['true'], OBJECTS];
const JSON_VALUES = [['null'], ['1', '1.0', '"1"', '"1.00"'], ['"007"'], ['7'], ['"on"'], ['true', '"True"'], OBJECTS];
// Each pair of values is one double.
const LONG = [['9007199254740993'], ['9007199254740992'], ['1234567890123456.78'], ['1234567890123456.79']];

const csv = (rows) => `n,v\n${rows.map(([n, v]) => `${n},${v}\n`).join('')}`;
const json = (rows) => rows.map(([n, v]) => `{"n":${n},"v":${v}}\n`).join('');

/** The files of several runs, as pairs of a value's number and one of its spellings. */
function runsOf(values) {
  const cell = fc.nat(values.length - 1).chain((id) => fc.tuple(fc.constant(id), fc.constantFrom(...values[id])));
  return fc.array(fc.array(cell, { minLength: 1, maxLength: 6 }), { minLength: 1, maxLength: 3 });
}

const isChange = (ids, n) => n === 0 || ids[n] !== ids[n - 1];
const isFirst = (ids, n) => ids.indexOf(ids[n]) === n;

describe('the rows that are kept do not depend on what the first run held', () => {
  test.each([
    [
      'changes --value v',
      'CSV',
      csv,
      [...CSV, ...LONG, ['20 °C', '20.0°C'], ['20 °F'], ['5 m3', '5.0m3'], ['20']],
      isChange,
    ],
    ['changes --value v', 'JSON', json, [...JSON_VALUES, ...LONG, ['"20 %"', '"20.0%"']], isChange],
    ['dedup --key v', 'CSV', csv, [['1'], ['1.0'], ['2.5'], ['2.50'], ['007'], ['7'], ['on'], ...LONG], isFirst],
    ['dedup --key v', 'JSON', json, [...JSON_KEYS, ...LONG], isFirst],
    ['dedup', 'CSV', csv, [...CSV, ...LONG], isFirst],
    ['dedup', 'JSON', json, [['null'], ...JSON_KEYS, ...LONG], isFirst],
  ])('%s over %s', async (line, _, write, values, isKept) => {
    const isNumbered = line !== 'dedup';
    const check = async (runs) => {
      let n = 0;
      const files = runs.map((cells) => write(cells.map(([, text]) => [isNumbered ? n++ : 0, text])));
      const ids = runs.flat().map(([id]) => id);
      const kept = ids.flatMap((_, n) => (isKept(ids, n) ? [isNumbered ? n : 0] : []));
      expect((await runAfterEach(line, files)).rows().map((row) => row.n)).toEqual(kept);
    };
    await fc.assert(fc.asyncProperty(runsOf(values), check), { numRuns: effort(15, 600) });
  });

  test('a column that is null at first keeps the spelling of its values', async () => {
    const files = [json([[0, null]]), json(['1.0', '1', '2'].map((v) => [0, v]))];
    expect((await runAfterEach('changes --value v', files)).rows().map(({ v }) => v)).toEqual([null, '1.0', '2']);
  });
});

describe('numbers that differ only past the digits of a double', () => {
  const amounts = ['0.1', '0.100000000000000001', '0.100000000000000002', '1234567890123456.78', '1234567890123456.79'];
  const files = (write, values) => values.map((v) => write([[0, v]]));

  test.each([
    ['dedup', 'CSV', csv],
    ['dedup', 'JSON', json],
    ['dedup --key v', 'JSON', json],
    ['changes --value v', 'CSV', csv],
    ['changes --value v', 'JSON', json],
  ])('long numbers are all kept by %s over %s, with their digits beside them', async (line, _, write) => {
    const twice = amounts.flatMap((v) => [v, v]);
    const rows = (await runAfterEach(line, files(write, twice))).rows();
    expect(rows.map(({ v }) => v)).toEqual(amounts.map(Number));
    expect(rows.map(({ v, v_text }) => v_text ?? String(v))).toEqual(amounts);
  });

  test.each([
    ['a number', '0'],
    ['text', 'on'],
  ])('a long number is one value in all its spellings, in a column that began as %s', async (_, first) => {
    const values = [first, '0.100000000000000001', '0.1000000000000000010', '1.00000000000000001E-1'];
    expect((await runAfterEach('dedup', files(csv, values))).rows()).toHaveLength(2);
  });

  test('long numbers are all kept where they have a unit', async () => {
    const weights = amounts.map((v) => `${v} kg`);
    const rows = (
      await runAfterEach(
        'changes --value v',
        files(
          csv,
          weights.flatMap((v) => [v, v]),
        ),
      )
    ).rows();
    expect(rows.map(({ v, v_text, v_unit }) => v_text ?? `${v} ${v_unit}`)).toEqual(weights);
  });

  test('a float whose last printed digit is a tie, which C and JavaScript round differently, is no long number', async () => {
    const values = ['3.670000076293945312e+01', '3.670000076293945313e+01'];
    expect((await runAfterEach('dedup', files(csv, values))).rows()).toEqual([{ n: 0, v: Math.fround(36.7) }]);
  });

  test('long numbers are all kept in a sparse column', async () => {
    const wide = JSON.stringify(Object.fromEntries(Array.from({ length: 101 }, (_, i) => [`c${i}`, i])));
    const lines = [...amounts, ...amounts].map((v) => `{"v":${v}}\n`);
    const rows = (await runAfterEach('dedup', [`${wide}\n`, lines[0], lines.join('')])).rows().slice(1);
    expect(rows.map(({ v, v_text }) => v_text ?? String(v))).toEqual(amounts);
  });

  test.each([
    ['keep their digits in a column that is not compared', 'changes --value n', { v_text: amounts[1] }],
    ['are rounded under a tolerance', 'changes --value v --tolerance 1', {}],
    ['are rounded in a column that is given as double', 'dedup --schema v:double', {}],
  ])('%s', async (_, line, beside) => {
    expect((await runAfterEach(line, files(csv, amounts.slice(1, 3)))).rows()).toEqual([{ n: 0, v: 0.1, ...beside }]);
  });

  test('a double that is printed at length, as by C and NumPy, is no long number', async () => {
    const values = [
      '36.6',
      '36.600000000000001',
      '3.660000000000000142e+01',
      '36.60000000000000142109',
      '36.6000000000000000',
    ];
    expect((await runAfterEach('dedup', files(csv, values))).rows()).toEqual([{ n: 0, v: 36.6 }]);
  });
});

test('a column that is given as text is compared as text', async () => {
  const file = csv(['1.1', '1.10'].map((v) => [0, v]));
  expect((await runAfterEach('changes --value v --schema v:string', [file])).rows()).toHaveLength(2);
});
