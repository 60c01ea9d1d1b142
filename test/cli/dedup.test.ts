import { expect, test } from 'vitest';
import { cli, launchCli } from '../support/cli.js';
import { append, jsonLines, readLines, scratch, visible } from '../support/folders.js';

const event = (second, id, n = 0) => ({ ts: new Date(Date.UTC(2024, 0, 1, 0, 0, second)).toISOString(), id, n });

test('dedup compares whole rows across runs, also when a field appears later', async () => {
  const at = scratch({ in: jsonLines([{ a: 1 }, { a: 1 }, { a: 2 }]) });
  expect((await cli(at(), 'dedup in --out out --format jsonl')).stderr).toContain('--within');
  append(
    at('in'),
    jsonLines([
      { a: 2, b: null },
      { a: 2, b: 'x' },
    ]),
  );
  await cli(at(), 'dedup in --out out --format jsonl');
  expect(readLines(at('out'))).toEqual([{ a: 1 }, { a: 2 }, { a: 2, b: 'x' }]);
});

test.each([
  ['--within 10s', [0, 2]],
  ['--within 10s --renew', [0]],
  ['--within 10s --keep last', [1, 2]],
  ['--within 10s --clock processing', [1]],
  ['--flag again', [0, 1, 2]],
])('%s', async (flags, kept) => {
  const at = scratch({ in: jsonLines([event(6, 'a', 1), event(0, 'a', 0), event(12, 'a', 2)]) });
  expect((await cli(at(), `dedup in --key id --time ts ${flags}`)).rows().map(({ n }) => n)).toEqual(kept);
});

test('held rows wait in the checkpoint, late ones are rejected, and --drain is final', async () => {
  const at = scratch({ in: jsonLines([event(10, 'a'), event(30, 'b')]) });
  const run = (more = '') =>
    cli(at(), `dedup in --key id --time ts --within 1m --watermark 5s --out out --format jsonl --json${more}`);
  const first = await run();
  expect([first.rows(), first.stderr]).toMatchObject([
    [{ outputRows: 1, heldRows: 1 }],
    expect.stringMatching(/1 row held.*--drain.*final/),
  ]);
  expect((await run()).rows()).toMatchObject([{ batches: 0, heldRows: 1 }]);
  append(at('in'), jsonLines([event(24, 'late'), event(25, 'c')]));
  expect((await run(' --drain')).rows()).toMatchObject([
    { inputRows: 2, outputRows: 2, lateRows: 1, rejectedRows: 0, heldRows: 0 },
  ]);
  expect(readLines(at('out')).map(({ id }) => id)).toEqual(['a', 'c', 'b']);
  expect(readLines(at('out_rejected'))).toMatchObject([
    { position: { source: 'in', line: 3 }, values: { id: 'late' } },
  ]);
  append(at('in'), jsonLines([event(40, 'd')]));
  expect(await run()).toMatchObject({ status: 1, stderr: expect.stringContaining('QUERY_DRAINED') });
});

test('changes with a watermark gives the same rows however small its batches are', async () => {
  const at = scratch({ in: jsonLines([event(1, 'a', 1), event(3, 'a', 1), event(2, 'a', 2), event(20, 'a', 1)]) });
  expect(
    (await cli(at(), 'changes in --key id --time ts --value n --watermark 5s --batch-rows 1')).rows().map(({ n }) => n),
  ).toEqual([1, 2, 1]);
});

test('a running query releases a held row when its time comes, with no more input', async () => {
  const at = scratch({ in: jsonLines([event(0, 'a')]) });
  launchCli(at(), 'dedup in --key id --within 200ms --hold --out out --follow --trigger 50ms');
  const pipe = launchCli(at(), 'dedup - --key id --within 200ms --hold');
  pipe.child.stdin.write(jsonLines([event(0, 'a')]));
  await expect
    .poll(() => [visible(at('out')).length, pipe.printed.stdout], { timeout: 20_000 })
    .toEqual([1, jsonLines([event(0, 'a')])]);
});

test('rows without a key are all kept, and a word in a key of numbers is a key', async () => {
  const at = scratch({ in: jsonLines([{ id: 1 }, { n: 2 }, { n: 3 }, { id: 1 }]) });
  const command = 'dedup in --key id --out out --format jsonl';
  expect((await cli(at(), command)).stderr).toMatch(/2 rows have no "id".*4 rows in, 3 out/s);
  append(at('in'), jsonLines([{ id: 'A7' }, { id: 'A7' }, { n: 4 }]));
  expect((await cli(at(), command)).stderr).toMatch(/1 row has no "id".*3 rows in, 2 out/s);
  const fates = (await cli(at(), 'why out_checkpoint --key null --json')).rows();
  expect(fates.map(({ fate }) => fate)).toEqual(['kept', 'kept', 'kept']);
});

test('numbers in JSON differ by digits that a double lacks, and not by their spelling', async () => {
  const numbers = ['0.1', '0.1000000000000000001', '123456789012345.001', '123456789012345.002', '1e400', '2e400'];
  const distinct = [...numbers, 'null', '0', '1e-400', '"n1e400"'].map((x) => `{"v":{"x":${x},"y":"\\"1"}}`);
  const again = ['0.10000000000000001', '1.0000000000000000010E-1', '10e399'].map((x) => `{"v":{"y":"\\"1","x":${x}}}`);
  const at = scratch({ in: `${[...distinct, ...again].join('\n')}\n` });
  for (const flags of ['', ' --key v'])
    expect((await cli(at(), `dedup in${flags}`)).stdout.trim().split('\n')).toEqual(distinct);
});
