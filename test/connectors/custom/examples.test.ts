import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { cli, launchCli } from '../../support/cli.js';
import { duckdb, parquetIn } from '../../support/duckdb.js';
import { allText, parseLines, root, scratch } from '../../support/folders.js';
import { until } from '../../support/running.js';

const example = (name) => join(root, 'examples/connectors', name);

/** `answer` gives a status and a body. */
async function serve(answer) {
  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request);
    response.writeHead(status).end(JSON.stringify(body));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

test('the HTTP source reads each reading once, through errors of the API and a kill', async () => {
  const at = scratch();
  const all = Array.from({ length: 3000 }, (_, i) => ({ id: 2 * i + 1, ts: i, sensor: `s${i % 2}`, celsius: i >> 2 }));
  let [available, requests, newestAsked] = [1700, 0, 0];
  const API_URL = await serve(({ url, headers }) => {
    if (headers.authorization !== 'Bearer sesame') return [401];
    if (++requests % 3 === 0) return [500];
    const [after, limit] = url.match(/\d+/g).map(Number);
    newestAsked = after;
    const unread = all.slice(0, available).filter(({ id }) => id > after);
    return [200, unread.slice(0, limit)];
  });
  const args = ['run', example('http-source.ts')];
  const env = { API_URL, API_TOKEN: 'sesame' };
  const refused = await cli(at(), args, '', { API_URL, API_TOKEN: 'wrong' });
  expect(refused.stderr).toContain('The source "readings API" failed in latest: the API answered 401.');
  const run = launchCli(at(), args, env);
  await until(run, () => newestAsked === all[available - 1].id);
  run.child.kill('SIGKILL');
  await run.ended;
  available = all.length;
  expect(await cli(at(), [...args, '--once'], '', env)).toMatchObject({ status: 0 });
  const ids = await duckdb(`select id::int as id from ${parquetIn(at('out'))} order by id`);
  expect(ids).toEqual(all.filter((_, i) => i % 4 < 2).map(({ id }) => ({ id })));
  expect(allText(at('out_checkpoint'))).not.toContain('sesame');
  expect((await cli(at(), 'state out_checkpoint')).stdout).toContain('3,000 items read, up to the offset 5999');
  const requestsBefore = requests;
  const why = await cli(at(), ['why', 'out_checkpoint', '--job', example('http-source.ts'), '--key', 's1'], '', env);
  expect([why.status, why.stdout, requests]).toEqual([0, expect.stringContaining('readings API:3000'), requestsBefore]);
});

test('the webhook outlasts a 503 and a kill, and gets the same batch under the same key', async () => {
  const readings = readFileSync(join(root, 'examples/readings/bands.jsonl'), 'utf8');
  const at = scratch({ 'readings/bands.jsonl': readings });
  const posts = [];
  const WEBHOOK_URL = await serve(async (request) => {
    posts.push({ key: request.headers['idempotency-key'], rows: await json(request) });
    return [posts.length < 5 ? 503 : 200];
  });
  const args = ['run', example('webhook.ts'), '--once'];
  const run = launchCli(at(), args, { WEBHOOK_URL });
  await until(run, () => posts.length >= 2);
  run.child.kill('SIGKILL');
  await run.ended;
  for (const _ of ['delivers', 'has nothing to do'])
    expect(await cli(at(), args, '', { WEBHOOK_URL })).toMatchObject({ status: 0 });
  expect(posts).toEqual(Array(5).fill(posts[0]));
  const last = new Map();
  const changes = parseLines(readings)
    .sort((a, b) => Date.parse(a.ts) - Date.parse(b.ts))
    .filter(({ usr, tmp }) => last.get(usr) !== tmp && last.set(usr, tmp));
  expect(posts[0].rows.map(({ usr, tmp }) => [usr, tmp])).toEqual(changes.map(({ usr, tmp }) => [usr, tmp]));
});
