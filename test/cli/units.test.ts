import { expect, test } from 'vitest';
import { cli } from '../support/cli.js';
import { jsonLines, scratch } from '../support/folders.js';
import { runAfterEach } from '../support/inferred.js';

const TOLERANT = 'changes --value v --tolerance 0.5';
const csv = (cells) => `k;v\n${cells.map((v) => `a;${v}\n`).join('')}`;
const kept = async (line, ...files) => (await runAfterEach(line, files)).rows().map(({ k, ...row }) => row);
const measures = (...pairs) => pairs.map(([v, unit]) => ({ v, v_unit: unit }));

test.each(['°C', '%', 'hPa', 'kWh', 'km/h', 'µg/m³', 'm3', 'dBm', '% RH', 'Lux', '€'])(
  'numbers in %s are numbers, with or without a space, and the unit has a column',
  async (unit) => {
    const expected = measures([-21.5, unit], [1013, unit]);
    const points = [`-21.5 ${unit}`, `-21.50${unit}`, `1013\u00a0${unit}`];
    const commas = points.map((text) => text.replace('.', ','));
    for (const file of [csv(points), csv(commas), jsonLines(commas.map((v) => ({ v })))])
      for (const line of [TOLERANT, 'changes --value v']) expect(await kept(line, file)).toEqual(expected);
  },
);

test('numbers of different units are never equal, in one run or in several', async () => {
  const cells = ['20 °C', '20.2 °C', '20 °F', '20.2 °F', '20', '20.2', '20 °C', '20.4 °C'];
  const expected = measures([20, '°C'], [20, '°F'], [20, null], [20, '°C']);
  expect(await kept(TOLERANT, csv(cells))).toEqual(expected);
  expect(await kept(TOLERANT, ...cells.map((cell) => csv([cell])))).toEqual(expected);
});

test('a sensor that is offline at first still gives numbers with their unit', async () => {
  const rows = await kept(TOLERANT, csv(['unavailable']), csv(['45 %', '45.2 %', 'unavailable']));
  expect(rows).toMatchObject([{ v_text: 'unavailable' }, { v: 45, v_unit: '%' }, { v: null, v_unit: null }]);
});

test('any word is a unit only where a tolerance says that the column holds numbers', async () => {
  const file = csv(['12 steps', '12.2 steps']);
  expect(await kept(TOLERANT, file)).toEqual(measures([12, 'steps']));
  expect(await kept('changes --value v', file)).toEqual([{ v: '12 steps' }, { v: '12.2 steps' }]);
});

test.each(['4th', '0x1F', '5G', '10 pm', '12 Main St', '1.2.3 V'])('%s is no number', async (v) => {
  expect(await kept('changes --value v', csv([v]))).toEqual([{ v }]);
});

test('keys and columns that are not compared keep their text', async () => {
  const { rows } = await runAfterEach('changes --key k --value v', ['k,v,w\n5 V,1 A,5 W\n']);
  expect(rows()).toEqual([{ k: '5 V', v: 1, w: '5 W', v_unit: 'A' }]);
});

test('a mark in doubt is settled by the other numbers with a unit', async () => {
  expect(await kept(TOLERANT, csv(['1.013 hPa', '998,5 hPa']))).toEqual(measures([1013, 'hPa'], [998.5, 'hPa']));
});

test('state shows the unit', async () => {
  const at = scratch({ in: csv(['20.1 °C']) });
  await cli(at(), 'changes in --key k --value v --out out');
  expect((await cli(at(), 'state out_checkpoint --key a --json')).stdout).toContain('{"value":20.1,"unit":"°C"}');
});
