import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { java } from '../../../bench/install.mjs';
import { launch } from '../../support/cli.js';
import { parseLines, scratch, visible } from '../../support/folders.js';
import { CASES, FOLDERS, TEXTS, writeCases } from './partitioned-outputs.js';

const EXPECTED = {
  ...Object.fromEntries(Object.entries(CASES).map(([name, [, values]]) => [name, values])),
  ...TEXTS,
  alone: [1, 1, 2],
  // JSON.parse rounds it.
  bigint: [1, 2 ** 53],
  boolean: ['true', 'false', null],
  double: ['1.5', '-2', '1e+21', null],
  nan: [1.5, 'NaN', 'Infinity'],
  decimal: [1.5, -3, null],
  day: ['2024-01-31T01:02:03.456000Z', null],
};

async function readBySpark(at, name) {
  await writeCases(at, [name]);
  return launch(java('spark', 'SparkPeer', 'read', at(name), at('read')), at()).ended;
}

// No other name of a folder means empty text to any reader.
test('Spark refuses the folder of empty text, as the manual says', async () => {
  expect((await readBySpark(scratch(), 'empty')).stderr).toMatch(/empty partition column value|EMPTY_PARTITION/i);
});

test.each(FOLDERS.filter((name) => name !== 'empty'))('Spark reads a partition column: %s', async (name) => {
  const at = scratch();
  const { status, stderr } = await readBySpark(at, name);
  expect(status, stderr).toBe(0);
  const rows = parseLines(readFileSync(at(`read/${visible(at('read')).at(-1)}`), 'utf8'));
  expect(rows.sort((a, b) => (a.n ?? a.p) - (b.n ?? b.p)).map(({ p }) => p)).toEqual(EXPECTED[name]);
});
