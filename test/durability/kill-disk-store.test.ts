import { readdirSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cli, launchCli } from '../support/cli.js';
import { readLines, scratch, visible } from '../support/folders.js';
import { lastOf, until } from '../support/running.js';

// Long ids fill the store's memory with few rows: it saves after six batches.
const IDS = 45_000;
const idOf = (number) => String(number).padStart(1100, 'k');

test('kills during and after saves of the disk store lose and double nothing', async () => {
  const ids = Array.from({ length: IDS }, (_, id) => `${idOf(id)}\n${id % 10 === 9 ? `${idOf(id >> 2)}\n` : ''}`);
  const at = scratch({ 'in.csv': `id\n${ids.join('')}` });
  const args = 'dedup in.csv --state-store disk --out out --format jsonl --batch-rows 5500';
  const cacheBytes = () =>
    visible(at('out_checkpoint/cache'))
      .map((name) => statSync(at(`out_checkpoint/cache/${name}/data.mdb`), { throwIfNoEntry: false })?.size)
      .at(0) ?? 0;
  const hasCommitted = (batch) => () => lastOf(at('out_checkpoint'), 'commits') >= batch;
  for (const moment of [() => cacheBytes() > 2 ** 20, hasCommitted(6), hasCommitted(7)]) {
    const run = launchCli(at(), `${args} --follow --trigger 10ms`);
    await until(run, moment);
    run.child.kill('SIGKILL');
    await run.ended;
  }
  expect(await cli(at(), args)).toMatchObject({ status: 0 });
  const kept = readLines(at('out'));
  expect([kept.length, kept.findIndex(({ id }, i) => id !== idOf(i))]).toEqual([IDS, -1]);
});

test('a query without a checkpoint leaves no cache behind when it is killed', async () => {
  const [at, temporary] = [scratch({ 'in.csv': 'id\na\n' }), scratch()];
  const args = 'dedup in.csv --state-store disk --follow --trigger 10ms';
  const run = launchCli(at(), args, { TMPDIR: temporary() });
  await until(run, () => run.printed.stdout !== '');
  run.child.kill('SIGKILL');
  await run.ended;
  expect(readdirSync(temporary()).filter((name) => name.startsWith('millrace-state'))).toEqual([]);
});
