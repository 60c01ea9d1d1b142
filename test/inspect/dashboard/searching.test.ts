// A search runs inside the query's process, and must leave it as it was.
import { once } from 'node:events';
import { mkdirSync } from 'node:fs';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { cli, launchCli } from '../../support/cli.js';
import { ask } from '../../support/dashboard.js';
import { jsonLines, parseLines, readLines, scratch, visible } from '../../support/folders.js';
import { until } from '../../support/running.js';

function watched(at, args, env = {}) {
  const run = launchCli(at(), `${args} --ui 0 --log json`, { MILLRACE_UI_TOKEN: '', ...env });
  const batches = (count) => until(run, () => run.printed.stderr.split('"batch"').length > count);
  async function search(query) {
    await until(run, () => /http:\S+"/.test(run.printed.stderr));
    return JSON.parse((await ask(`${/http:[^"\s]+/.exec(run.printed.stderr)[0]}api/key?${query}`)).body);
  }
  return { ...run, batches, search };
}

test('a query goes on reading its pipe after a search', async () => {
  const at = scratch();
  const run = watched(at, 'changes - --key usr --value tmp --out out --format jsonl');
  run.child.stdin.write(jsonLines([1, 1].map((tmp) => ({ usr: 'a', tmp }))));
  await run.batches(1);
  expect((await run.search('key=a')).fates).toMatchObject({ kept: 1, repeat: 1 });
  run.child.stdin.end(jsonLines([{ usr: 'a', tmp: 2 }]));
  expect((await run.ended).status).toBe(0);
  expect(readLines(at('out')).map(({ tmp }) => tmp)).toEqual([1, 2]);
});

test('a search before the first batch says so', async () => {
  const at = scratch();
  mkdirSync(at('in'));
  const { notices } = await watched(at, 'dedup in --key usr --out out --follow').search('key=a');
  expect(notices).toEqual(['No batch has been committed yet.']);
});

test('nothing typed is the empty key, and a stray space is pointed out', async () => {
  const at = scratch({ 'in.jsonl': jsonLines(['a', '', 'b'].map((usr) => ({ usr }))) });
  const run = watched(at, 'dedup in.jsonl --key usr --out out --follow');
  await run.batches(1);
  expect((await run.search('')).rows).toMatchObject([{ place: expect.stringMatching(/:2$/) }]);
  expect((await run.search('key=+a')).notices).toEqual([expect.stringContaining('" a"')]);
  expect((await cli(at(), ['state', 'out_checkpoint', '--key', ' a'])).stderr).toContain('Spaces are part of a key');
});

test('a key with more rows than the heap has room for is cut to its newest', async () => {
  const at = scratch({ 'in.csv': `usr,note\n${`a,${'x'.repeat(300)}\n`.repeat(200_000)}` });
  const run = watched(at, 'dedup in.csv --key usr --out out --batch-rows 50000 --follow', {
    NODE_OPTIONS: '--max-old-space-size=96',
  });
  await run.batches(4);
  const { notices, rows } = await run.search('key=a');
  expect(notices).toContainEqual(expect.stringContaining('more rows than can be shown'));
  expect(rows.at(-1).place).toMatch(/:200001$/);
});

const files = (path, more = '') => `WITH ('connector' = 'filesystem', 'path' = '${path}', 'format' = 'json'${more})`;
const events = jsonLines([1000, 5000, 9000].map((ts) => ({ ts, usr: 'a' })));

test('an event time that is computed is plotted', async () => {
  const at = scratch({
    'in/1.json': events,
    'job.sql': `
      CREATE TABLE events (ts BIGINT, usr STRING, t AS TO_TIMESTAMP_LTZ(ts, 3), WATERMARK FOR t AS t)
        ${files('in', ", 'source.monitor-interval' = '1s'")};
      CREATE TABLE firsts (usr STRING) ${files('out')};
      INSERT INTO firsts SELECT usr FROM (SELECT *, ROW_NUMBER() OVER (PARTITION BY usr ORDER BY t) n FROM events) WHERE n = 1;`,
  });
  const run = watched(at, 'sql job.sql');
  await run.batches(1);
  expect((await run.search('key=a')).points.map(({ time }) => time)).toEqual([1000, 5000, 9000]);
});

test("a script's earlier statement is logged and explained, and does not run if the port is in use", async () => {
  const at = scratch({
    'in/1.json': events,
    'job.sql': `
      CREATE TABLE events (usr STRING) ${files('in')};
      CREATE TABLE users (usr STRING) ${files('users')};
      CREATE TABLE marks (usr STRING) ${files('marks')};
      INSERT INTO users SELECT DISTINCT usr FROM events;
      INSERT INTO marks VALUES ('done');`,
  });
  const taken = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => void taken.close());
  await once(taken, 'listening');
  expect((await cli(at(), `sql job.sql --ui ${taken.address().port}`)).status).toBe(1);
  expect(visible(at())).toEqual(['in', 'job.sql']);
  const lines = parseLines((await cli(at(), 'sql job.sql --log json')).stderr);
  expect(lines.filter(({ event, inputRows }) => event === 'batch' && inputRows > 0)).toMatchObject([
    { inputRows: 3 },
    { inputRows: 1 },
  ]);
  const fates = (await cli(at(), 'why users_checkpoint --key a --job job.sql --json')).rows().map(({ fate }) => fate);
  expect(fates).toEqual(['kept', 'repeat', 'repeat']);
});
