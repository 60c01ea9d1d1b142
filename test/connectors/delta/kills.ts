import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { changes, GrowingInput, randomFrom } from '../../durability/growing-input.js';
import { cli, launchCli } from '../../support/cli.js';
import { snapshotOf } from '../../support/delta.js';
import { literal } from '../../support/duckdb.js';
import { lastOf, until } from '../../support/running.js';
import { strayFiles } from './logs.js';

const SEED = Number(process.env.SEED ?? 1);

/**
 * Kills the command `kills` times among its batches and merges, while its input grows, and then lets it finish.
 * `download` gives a folder with the table that is at `out`.
 */
export async function expectKillsToDoNoHarm(at, out, kills, download = async () => at(out)) {
  const random = randomFrom(SEED);
  const input = new GrowingInput(at('in'), randomFrom(SEED + 1));
  const once = [
    ...changes('in', out),
    ...'--format delta --batch-rows 20 --checkpoint state --rejected out_rejected'.split(' '),
  ];
  for (let kill = 0; kill < kills; kill++) {
    input.grow(200);
    const before = lastOf(at('state'), 'commits');
    const run = launchCli(at(), [...once, '--follow', '--trigger', '20ms']);
    const batches = Math.floor(9 * random());
    await until(run, () => lastOf(at('state'), 'commits') > before + batches);
    await sleep(20 * random());
    run.child.kill('SIGKILL');
    const { signal, stderr } = await run.ended;
    expect(signal, stderr).toBe('SIGKILL');
  }
  input.grow(200);
  expect(await cli(at(), once)).toMatchObject({ status: 0 });
  const table = await download();
  const live = [...(await snapshotOf(table)).files.keys()].map((name) => literal(`${table}/${name}`));
  expect([live.length < 20, await strayFiles(table)]).toEqual([true, []]);
  await input.checkWhole(at('out'), `read_parquet([${live}])`);
}
