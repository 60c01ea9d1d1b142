import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cli, launch } from '../support/cli.js';
import { ask } from '../support/dashboard.js';
import { jsonLines, parseLines, root, scratch, visible } from '../support/folders.js';
import { until } from '../support/running.js';

const readings = jsonLines([1, 1, 2, 2].map((tmp, i) => ({ ts: `2024-01-01T00:00:0${i}Z`, usr: 'a', tmp })));
const CHANGES = 'changes in.jsonl --key usr --time ts --value tmp --out out';

test('--log json gives a line for the address, each batch, each warning and the summary', async () => {
  const at = scratch({ 'in.jsonl': readings });
  const { stderr, rows } = await cli(at(), `${CHANGES} --batch-rows 2 --watermark 1h --log json --json --ui 0`);
  const lines = parseLines(stderr);
  const batches = lines.filter(({ event }) => event === 'batch');
  expect(batches.slice(0, 2)).toMatchObject([
    { level: 'info', batchId: 0, inputRows: 2, heldRows: 2 },
    { level: 'info', batchId: 1, inputRows: 2, heldRows: 4 },
  ]);
  expect(lines.filter(({ event }) => event !== 'batch')).toMatchObject([
    { level: 'info', event: 'notice', message: expect.stringMatching(/^the dashboard is at http:/) },
    { level: 'warn', event: 'warning', message: expect.stringMatching(/^The run ends with 4 /) },
    { level: 'info', event: 'summary', ...rows()[0], batches: batches.length },
  ]);
  for (const { time } of lines) expect(Math.abs(Date.parse(time) - Date.now())).toBeLessThan(120_000);
});

test("a failure is a line too, with the job's name and nothing that drives a terminal", async () => {
  const job = `import { foreachBatch, fromFiles, readStream, t } from 'millrace';
    export default readStream(fromFiles('in.jsonl'), { usr: t.string() })
      .writeStream(foreachBatch(() => { throw new Error('no\\u009b\\nroom'); }), { name: 'a\\u202e (b)' });`;
  const { status, stderr } = await cli(scratch({ 'in.jsonl': readings, 'job.ts': job })(), 'run job.ts --log json');
  expect(status).toBe(1);
  expect(stderr).toMatch(/^[ -~]+\n$/);
  expect(parseLines(stderr)).toMatchObject([
    {
      level: 'error',
      event: 'failure',
      query: 'a\u202e (b)',
      code: 'FUNCTION_FAILED',
      message: expect.stringMatching(/^foreachBatch.*room/s),
    },
  ]);
});

test.each([
  ['--log xml', '--log must be one of "text", "json"'],
  ['--ui-host localhost', '--ui-host needs --ui'],
  ['--ui 70000', 'must be a port'],
])('%s is wrong usage', async (flags, message) => {
  const at = scratch({ 'in.jsonl': readings });
  expect(await cli(at(), `${CHANGES} ${flags}`)).toMatchObject({ status: 2, stderr: expect.stringContaining(message) });
  expect(visible(at())).toEqual(['in.jsonl']);
});

test('the live demo has repeats, rejected rows and late ones, and leaves nothing after Ctrl-C', async () => {
  const at = scratch();
  const run = launch([process.execPath, join(root, 'examples/demo.mjs'), '--ui', '0'], at(), { TMPDIR: at() });
  await until(run, () => run.printed.stdout.includes('Ctrl-C'));
  const [url] = /http:\S+/.exec(run.printed.stderr);
  const total = async (name) =>
    Number(new RegExp(`^millrace_${name}_rows_total (\\d+)`, 'm').exec((await ask(`${url}metrics`)).body)[1]);
  await expect
    .poll(async () => Math.min(await total('rejected'), await total('late')), { timeout: 60_000 })
    .toBeGreaterThan(0);
  expect(await total('input')).toBeGreaterThan(2 * (await total('output')));
  expect(visible(at())).toHaveLength(1);
  run.child.kill('SIGINT');
  expect(await run.ended).toMatchObject({ status: 0 });
  expect(visible(at())).toEqual([]);
});
