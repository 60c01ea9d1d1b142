import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { DeleteObjectCommand } from '@aws-sdk/client-s3';
import { fromFiles, readStream, t, toJsonLines, toParquet } from 'millrace';
import { expect, test } from 'vitest';
import { freePort } from '../../../services/processes.mjs';
import { startMinio } from '../../../services/s3.mjs';
import { forEachConcurrently } from '../../../src/base/promises.js';
import { realEnvironment } from '../../../src/engine/process.js';
import { openSharedStorage } from '../../../src/storage/locations.js';
import { readWhole } from '../../../src/storage/storage.js';
import { randomFrom } from '../../durability/growing-input.js';
import { bin, cli, launch, launchCli } from '../../support/cli.js';
import { duckdb, literal, parquetIn } from '../../support/duckdb.js';
import { effort, isLong } from '../../support/effort.js';
import { allFiles, allText, append, jsonLines, readLines, root, scratch } from '../../support/folders.js';
import { failure, finish, start } from '../../support/jobs.js';
import { until } from '../../support/running.js';
import { prefixOf, useS3 } from '../../support/s3.js';
import { describeWith, javaTool, kafka, newTopic } from '../../support/services.js';

// Each id comes twice.
const events = (from, to) =>
  jsonLines(Array.from({ length: to - from }, (_, i) => ({ id: (from + i) >> 1, kind: `k/${((from + i) >> 1) % 3}` })));
const tally = async (files) => (await duckdb(`SELECT count(*)::INT n, count(DISTINCT id)::INT ids FROM ${files}`))[0];
const dedupOf = (at, sink, options = {}) =>
  readStream(fromFiles(at('in')), { id: t.int() })
    .dropDuplicates('id')
    .writeStream(sink, { trigger: 'availableNow', ...options });

describeWith(['s3', 'kafka'], 'on SeaweedFS', () => testOn(useS3()));
if (isLong) describeWith(['minio', 'kafka'], 'on MinIO', () => testOn(useS3(startMinio)));

function testOn(s3) {
  const { front } = s3;

  test('a job that has left S3 goes on, though its bucket has gone', async () => {
    const at = scratch({ in: `${events(0, 10)}oops\n` });
    const command = 'dedup in --key id --checkpoint state';
    expect(await cli(at(), `${command} --out ${s3.newPlace()}`)).toMatchObject({ status: 0 });
    append(at('in'), events(9, 12));
    const { status, stderr } = await cli(
      at(),
      `${command} --out local --format jsonl`,
      '',
      await front(() => 'have no bucket'),
    );
    expect([status, stderr.match(/cannot be checked for unpublished rows/g)?.length]).toEqual([0, 2]);
    expect(readLines(at('local'))).toMatchObject([{ id: 5 }]);
  });

  test('a single process keeps nothing on its disk, goes on from S3, and can be looked into', async () => {
    const [at, out] = [scratch({ in: `${events(0, 100)}oops\n` }), s3.newPlace()];
    const command = `dedup in --key id --out ${out} --partition-by kind --batch-rows 40 --state-store disk --json`;
    expect((await cli(at(), command)).rows()).toMatchObject([{ inputRows: 101, outputRows: 50, rejectedRows: 1 }]);
    append(at('in'), events(51, 200));
    expect((await cli(at(), command)).rows()).toMatchObject([{ outputRows: 50 }]);
    expect(allFiles(at())).toEqual(['in']);
    const files = `read_parquet(${literal(`${await s3.download(out)}/*/*.parquet`)})`;
    expect(await tally(files)).toEqual({ n: 100, ids: 100 });
    expect(readLines(await s3.download(`${out}_rejected`))).toMatchObject([{ raw: 'oops' }]);
    expect((await cli(at(), `state ${out}_checkpoint --json`)).rows()).toHaveLength(100);
    const fates = (await cli(at(), `why ${out}_checkpoint --key 30 --json`)).rows().map(({ fate }) => fate);
    expect(fates).toEqual(['kept', 'repeat', 'repeat', 'repeat']);
    expect(allText(await s3.download(`${out}_checkpoint`))).not.toContain('testtest');
  });

  test('kills, throttling and lost answers lose and double nothing', { timeout: 900_000 }, async () => {
    const [at, out, random] = [scratch(), s3.newPlace(), randomFrom(1)];
    const seen = { commits: 0, throttle: 0, 'lose the answer': 0 };
    const env = await front(({ method, url }) => {
      if (method === 'PUT' && url.includes('/commits/')) seen.commits++;
      const fate = ['throttle', 'lose the answer'][Math.floor(25 * random())];
      if (fate) seen[fate]++;
      return fate;
    });
    const command = `dedup in --key id --out ${out} --batch-rows 20 --retain-batches 2`;
    const kills = effort(4, 60);
    for (let kill = 0; kill < kills; kill++) {
      append(at('in'), events(200 * kill, 200 * kill + 200));
      const [run, before] = [
        launchCli(at(), `${command} --follow ${kill % 2 ? '--roll-after 200ms' : '--trigger 20ms'}`, env),
        seen.commits,
      ];
      await until(run, () => seen.commits > before + 2);
      await sleep(150 * random());
      run.child.kill('SIGKILL');
      await run.ended;
    }
    append(at('in'), events(200 * kills, 200 * kills + 2));
    expect(await cli(at(), command, '', env)).toMatchObject({ status: 0 });
    expect(await tally(parquetIn(await s3.download(out)))).toEqual({ n: 100 * kills + 1, ids: 100 * kills + 1 });
    expect(Math.min(seen.throttle, seen['lose the answer'])).toBeGreaterThan(10);
    expect((await s3.keys(`${out}_checkpoint/commits`)).length).toBeLessThan(14);
  });

  test('a large object goes in parts, and a long listing in pages', async () => {
    const storage = await openSharedStorage(s3.newPlace(), realEnvironment);
    const parts = Array.from({ length: 21 }, () => randomBytes(2 ** 20));
    expect(await storage.create('large', parts)).toBe('created');
    expect((await readWhole(await storage.read('large'))).equals(Buffer.concat(parts))).toBe(true);
    const names = Array.from({ length: 1050 }, (_, n) => `${n}`);
    await forEachConcurrently(names, (name) => storage.create(`many/${name}`, []));
    expect((await storage.list('many')).sort()).toEqual(names.sort());
    expect(await storage.create('many/7', [Buffer.from('another')])).toBe('exists');
  });

  test('of two processes on one checkpoint, the one that is overtaken stops and says so', async () => {
    const [at, out] = [scratch({ in: events(0, 10) }), s3.newPlace()];
    const slow = await start(dedupOf(at, toParquet(out), { trigger: '1h' }));
    // The second waits for the round of the first trigger too.
    for (const _ of [1, 2]) await slow.query.processAllAvailable();
    append(at('in'), events(10, 30));
    await finish(dedupOf(at, toParquet(out)));
    await expect(slow.query.processAllAvailable()).rejects.toMatchObject(
      failure('CHECKPOINT_LOCKED', 'give them all the same group'),
    );
    expect(await tally(parquetIn(await s3.download(out)))).toEqual({ n: 15, ids: 15 });
  });

  test('the checkpoint and the output may each be on S3 alone, and a file that was taken away stays away', async () => {
    const [at, out] = [scratch({ in: events(0, 10) }), s3.newPlace()];
    const jobs = [
      dedupOf(at, toJsonLines(out), { checkpoint: at('c') }),
      dedupOf(at, toJsonLines(at('out')), { checkpoint: s3.newPlace() }),
    ];
    for (const job of jobs) await finish(job);
    const [first] = (await s3.keys(out)).filter((key) => key.startsWith('part'));
    await s3.server.client.send(new DeleteObjectCommand({ Bucket: 'millrace', Key: prefixOf(out) + first }));
    append(at('in'), events(0, 14));
    for (const job of jobs) await finish(job);
    expect(readLines(await s3.download(out))).toEqual([{ id: 5 }, { id: 6 }]);
    expect(readLines(at('out'))).toHaveLength(7);
    await expect(finish(dedupOf(at, toJsonLines(out), { checkpoint: at('other') }))).rejects.toMatchObject(
      failure('OUTPUT_IN_USE', out),
    );
    await expect(finish(dedupOf(at, toJsonLines(s3.newPlace()), { checkpoint: at('c') }))).rejects.toMatchObject(
      failure('OUTPUT_MISSING'),
    );
  });

  test('a query that follows waits for a server that is down, and can be stopped meanwhile', async () => {
    const at = scratch({ in: events(0, 2) });
    let [isAway, hasPublished] = [false, false];
    const env = await front(({ method, url }) => {
      hasPublished ||= method === 'POST' && url.includes('uploadId');
      return isAway ? 'throttle' : undefined;
    });
    const run = launchCli(at(), `dedup in --key id --out ${s3.newPlace()} --follow`, env);
    await until(run, () => hasPublished);
    isAway = true;
    append(at('in'), events(2, 4));
    await until(run, () => run.printed.stderr.match(/warning: S3 at .* does not serve .* keeps trying/));
    run.child.kill('SIGTERM');
    expect(await run.ended).toMatchObject({ status: 0, stderr: expect.stringContaining('was stopped while S3') });
  });

  test('the commands of the pages on S3 and on deployment run', async () => {
    const [readings, topic] = [
      readFileSync(`${root}/examples/readings/bands.jsonl`, 'utf8'),
      await newTopic({ partitions: 2 }),
    ];
    await javaTool().send(
      topic,
      readings
        .trim()
        .split('\n')
        .map((value) => ({ key: JSON.parse(value).usr, value })),
    );
    for (const page of ['s3', 'deployment']) {
      const script = /```bash\n(.*?)```/s
        .exec(readFileSync(`${root}/docs/${page}.md`, 'utf8'))[1]
        .replace(/^npm install (.*)/m, `test -d "${root}/node_modules/$1"`)
        .replace(/^millrace/gm, `"${process.execPath}" "${bin}"`)
        .replace('http://127.0.0.1:8333', s3.server.url)
        .replace('broker:9092/bands', `${kafka.address}/${topic}`)
        .replace('s3://sensors', s3.newPlace())
        .replace('--follow', '');
      expect(await launch(['sh', '-ec', script], scratch({ readings })()).ended).toMatchObject({
        status: 0,
        stderr: expect.stringContaining('36 rows in, 10 out'),
      });
    }
  });

  test('a SQL script writes to S3, and aborts what a crash has left', async () => {
    const out = s3.newPlace();
    const table = `CREATE TABLE o (id INT) WITH ('connector' = 'filesystem', 'path' = '${out}', 'format' = 'json')`;
    const at = scratch({ 'q.sql': `${table}; INSERT INTO o VALUES (1), (2);` });
    const env = await front(({ method, url }) =>
      method === 'PUT' && url.includes('/commits/') ? 'have no bucket' : undefined,
    );
    await cli(at(), 'sql q.sql', '', env);
    expect(await s3.uploads(out)).toHaveLength(2);
    expect(await cli(at(), 'sql q.sql')).toMatchObject({ status: 0 });
    expect(readLines(await s3.download(out))).toEqual([{ id: 1 }, { id: 2 }]);
    expect(await s3.uploads(out)).toEqual([]);
  });

  test('a wrong bucket, key or address fails soon, and says which', async () => {
    const at = scratch({ in: events(0, 2) });
    const nowhere = `http://127.0.0.1:${await freePort()}`;
    const cases = [
      // The real server makes any bucket that its administrator writes to.
      ['s3://absent/out', await front(() => 'have no bucket'), 'has no bucket "absent"'],
      ['s3://millrace', {}, 'Write to a prefix'],
      [s3.newPlace(), { AWS_SECRET_ACCESS_KEY: 'wrong-secret' }, 'refuses the key'],
      [s3.newPlace(), { AWS_ENDPOINT_URL: nowhere, AWS_ENDPOINT_URL_S3: nowhere }, 'Check AWS_ENDPOINT_URL'],
    ];
    for (const [out, env, cause] of cases) {
      const { status, stderr } = await cli(at(), `dedup in --key id --out ${out}`, '', env);
      expect([status > 0, stderr]).toEqual([true, expect.stringContaining(cause)]);
      expect(stderr).not.toContain('wrong-secret');
    }
  });
}
