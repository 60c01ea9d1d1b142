import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { effort } from '../support/effort.js';
import { runAfterEach } from '../support/inferred.js';

// Each list is the spellings of one value.
const CSV = [[''], ['1', '1.0', '1.00', '1e0'], ['2.5', '2.50'], ['007'], ['7'], ['on'], ['unknown'], ['true', 'TRUE']];
const OBJECTS = ['{"x":1,"y":2}', '{"y":2, "x":1.0}'];
const JSON_KEYS = [['1', '1.0', '1e0'], ['2.1', '2.10'], ['"2.10"'], ['"007"'], ['7'], ['"on"'], ['true'], OBJECTS];
const JSON_VALUES = [['null'], ['1', '1.0', '"1"', '"1.00"'], ['"007"'], ['7'], ['"on"'], ['true', '"True"'], OBJECTS];
const LONG = [['9007199254740993'], ['9007199254740992']];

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

test('a column that is given as text is compared as text', async () => {
  const file = csv(['1.1', '1.10'].map((v) => [0, v]));
  expect((await runAfterEach('changes --value v --schema v:string', [file])).rows()).toHaveLength(2);
});
