import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { cli, launchCli } from '../support/cli.js';
import { effort, isLong } from '../support/effort.js';
import { scratch } from '../support/folders.js';
import { lastOf, until } from '../support/running.js';
import { changes, GrowingInput, randomFrom } from './growing-input.js';

const SEED = Number(process.env.SEED ?? 1);
const KILLS = effort(12, 200);
const once = [...changes('in', 'out'), '--batch-rows', '100'];
const following = [...once, '--follow', '--trigger', '20ms'];

const last = (at, kind) => lastOf(at('out_checkpoint'), kind);

test(`${KILLS} kills at random moments, while the input grows, lose and double nothing`, async () => {
  const at = scratch();
  const random = randomFrom(SEED);
  const input = new GrowingInput(at('in'), randomFrom(SEED + 1));
  const landed = { beforeAnyCommit: 0, amongBatches: 0, betweenPlanAndCommit: 0 };
  let startUpMillis = 200;
  for (let kill = 0; kill < KILLS; kill++) {
    input.grow(100);
    const before = last(at, 'commits');
    const started = performance.now();
    const run = launchCli(at(), following);
    // The input grows during the start and after each commit. By the clock alone, it would outrun a slow machine.
    let grownAt: number | undefined;
    const growing = setInterval(() => {
      const commit = last(at, 'commits');
      if (commit !== grownAt) input.grow(30);
      grownAt = commit;
    }, 10);
    try {
      // Moments are taken from the run's own progress, so that they spread alike on a slow machine and a fast one.
      if (kill % 3 === 0) {
        // Most of a start is Node's own, and recovery comes at its end.
        await sleep(startUpMillis * Math.sqrt(random()));
      } else {
        await until(run, () => last(at, 'commits') > before);
        startUpMillis = performance.now() - started;
        await sleep(random() * 100);
        if (kill % 3 === 2) await until(run, () => last(at, 'offsets') > last(at, 'commits'));
      }
    } finally {
      run.child.kill('SIGKILL');
      clearInterval(growing);
    }
    const { signal, stderr } = await run.ended;
    expect(signal, stderr).toBe('SIGKILL');
    landed[last(at, 'commits') > before ? 'amongBatches' : 'beforeAnyCommit']++;
    if (last(at, 'offsets') > last(at, 'commits')) landed.betweenPlanAndCommit++;
    await input.checkSoFar(at('out'));
  }
  if (isLong) console.log(landed);
  for (const count of Object.values(landed)) expect(count, JSON.stringify(landed)).toBeGreaterThanOrEqual(KILLS / 12);
  expect(await cli(at(), once)).toMatchObject({ status: 0 });
  await input.checkWhole(at('out'));
});

test('a second process on the checkpoint is refused, and does the first no harm', async () => {
  const at = scratch();
  const input = new GrowingInput(at('in'), randomFrom(SEED));
  input.grow(300);
  const first = launchCli(at(), following);
  await until(first, () => last(at, 'commits') >= 0);
  expect(await cli(at(), once)).toMatchObject({ status: 1, stderr: expect.stringContaining('CHECKPOINT_LOCKED') });
  input.grow(300);
  await expect.poll(() => input.checkSoFar(at('out')), { timeout: 60_000 }).toEqual({ rows: 0, badLines: 0 });
});
