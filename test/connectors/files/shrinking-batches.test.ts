// A file that does not fit into a batch waits for the next, whose limit may be lower.
import { fromFiles, readStream } from 'millrace';
import { expect, test } from 'vitest';
import { scratch } from '../../support/folders.js';
import { changesBuiltIn, finish, nowhere, reading } from '../../support/jobs.js';

const START = Date.UTC(2024, 0, 1);
// The rows are long, so that the second file has several chunks.
const USER = 'x'.repeat(80);
const csv = (length, rowAt) => `ts,usr,tmp\n${Array.from({ length }, (_, i) => `${rowAt(i).join()}\n`).join('')}`;

function run(files, steps, batchRows) {
  const stream = steps(readStream(fromFiles(scratch(files)('in')), reading));
  return finish(stream.writeStream(nowhere, { trigger: 'drain', batchRows }));
}

test('a sort reads more than batchRows at once, and the file after it still comes whole and within batchRows', async () => {
  const files = {
    'in/a.csv': csv(20_000, (i) => [START + 19_999 - i, USER, 19_999 - i]),
    'in/b.csv': csv(90_000, (i) => [START + 20_000 + i, USER, 20_000 + i]),
  };
  const { rows, progress } = await run(files, changesBuiltIn, 10_000);
  expect(rows.map(({ tmp }) => tmp)).toEqual(Array.from({ length: 110_000 }, (_, i) => i));
  expect(Math.max(...progress.map(({ inputRows }) => inputRows))).toBe(10_000);
});

test('a flatMap that makes batches shrink loses no row of the file that had to wait', async () => {
  const files = {
    'in/a.csv': csv(1000, (i) => [START + i, 'many', i]),
    'in/b.csv': csv(110_000, (i) => [START + 1000 + i, USER, i]),
  };
  const multiply = (stream) => stream.flatMap((row) => Array(row.usr === 'many' ? 200 : 1).fill(row));
  const { rows } = await run(files, multiply, 100_000);
  expect(rows.slice(200_000).map(({ tmp }) => tmp)).toEqual(Array.from({ length: 110_000 }, (_, i) => i));
});
