import { statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { bin, cli, launch } from '../support/cli.js';
import { jsonLines, readLines, root, scratch, visible } from '../support/folders.js';

const job = (step, tail = '') => `import { fromFiles, readStream, t, toJsonLines } from 'millrace';
export default readStream(fromFiles('in'), { n: t.int() })
  .map(${step}).writeStream(toJsonLines('out'))${tail};`;

test.each([
  ['job.ts', '(row: { n: number }) => ({ n: row.n + 1 })'],
  ['job.js', '(row) => ({ n: row.n + 1 })'],
  ['job.mjs', '(row) => ({ n: row.n + 1 })'],
])('run takes %s, where nothing is installed', async (name, step) => {
  const at = scratch({ in: '{"n":1}\n', [name]: job(step) });
  expect(await cli(at(), `run ${name} --once`)).toMatchObject({ status: 0 });
  expect(readLines(at('out'))).toEqual([{ n: 2 }]);
});

test.each([
  [job('(row) => row.m.x'), 1, /The function of map failed in batch 0, at in:1: .*thrown from .*job.ts:3/s],
  [job('(row) => {'), 1, /job.ts could not be loaded/],
  ['export const x = 1;', 2, /does not export a job/],
])('run explains a broken job: %s', async (source, status, message) => {
  const result = await cli(scratch({ in: '{"n":1}\n', 'job.ts': source })(), 'run job.ts --drain');
  expect(result).toMatchObject({ status, stderr: expect.stringMatching(message) });
  expect(result.stderr).not.toMatch(/^\s+at /m);
});

test('show prints a table in which text stays text', async () => {
  const at = scratch({
    in: jsonLines([
      { s: '\x1b[2Ja', n: 10 },
      { s: null, n: 2.5 },
      { s: 'c', n: 3 },
    ]),
  });
  await cli(at(), 'changes in --value n --out out');
  expect((await cli(at(), 'show out --limit 2')).stdout).toBe(
    's             n\n----------  ---\n\\u001b[2Ja   10\nnull        2.5\n',
  );
});

test('a reader that has seen enough ends the output quietly', async () => {
  const at = scratch({ in: jsonLines(Array.from({ length: 100_000 }, (_, n) => ({ n }))) });
  const { ended } = launch(['sh', '-c', '"$0" "$1" changes in --value n | head -1', process.execPath, bin], at());
  expect(await ended).toMatchObject({ stdout: '{"n":0}\n', stderr: '' });
});

test('replay writes rows no sooner than their times say', async () => {
  const at = scratch({ 'in.csv': 'v,when\n1,2024-01-01 00:00\n2,2024-01-01 00:00\noff,2024-01-01 00:01\n' });
  const started = Date.now();
  expect(await cli(at(), 'replay in.csv --to out --speed 60')).toMatchObject({ status: 0 });
  expect(readLines(at('out')).map(({ v, when }) => [v, when.slice(11, 16)])).toEqual([
    [1, '00:00'],
    [2, '00:00'],
    ['off', '00:01'],
  ]);
  expect(visible(at('out'))).toHaveLength(2);
  expect(statSync(at(`out/${visible(at('out'))[1]}`)).mtimeMs - started).toBeGreaterThan(990);
});

test('--help prints the usage, and --version the version', async () => {
  expect(await cli(root, '--help')).toMatchObject({ status: 0, stdout: expect.stringContaining('replay') });
  expect(await cli(root, 'changes --help')).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('--time-format'),
  });
  expect((await cli(root, '--version')).stdout).toMatch(/^\d+\.\d+\.\d+\n$/);
});

test('the demo shows readings before and after, in several batches', async () => {
  const { status, stdout } = await launch([process.execPath, join(root, 'examples/demo.mjs')], scratch()()).ended;
  expect([status, stdout]).toEqual([0, expect.stringMatching(/Before.*36 rows.*Batch 2.*After.*10 rows/s)]);
});
