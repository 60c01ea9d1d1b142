import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { randomFrom } from '../durability/growing-input.js';
import { cli, launchCli } from '../support/cli.js';
import { tableRows } from '../support/delta.js';
import { duckdb, parquetIn } from '../support/duckdb.js';
import { effort } from '../support/effort.js';
import { readLines, save, scratch } from '../support/folders.js';
import { parsed } from '../support/kafka.js';
import { until } from '../support/running.js';
import { useS3 } from '../support/s3.js';
import { clickHouse, clickHouseSql, describeWith, javaTool, kafka, newTopic, uniqueName } from '../support/services.js';

const PARTITIONS = 12;
const env = { MILLRACE_GROUP_TIMEOUT: '3s' };

const jobWith = (source, sink, options) => `
import { fromKafka, readStream, t, toClickHouse, toDelta, toJsonLines, toKafka, toParquet } from 'millrace';
export default readStream(fromKafka(${JSON.stringify(source)}), { ts: t.timestamp({ unit: 'ms' }), usr: t.string(), tmp: t.int(), n: t.int() })
  .withWatermark('ts', '1 second')
  .dropUnchanged({ key: 'usr', value: 'tmp' })
  .select('n', 'usr')
  .writeStream(${sink}, ${JSON.stringify(options)});`;

/** Readings of 60 users, a little out of order. Without `isKeyed`, a user's are spread over all partitions. */
function readings(random, isKeyed) {
  let n = 0;
  const next = () => {
    const usr = `band-${Math.floor(60 * random())}`;
    const row = { ts: 1.7e12 + 100 * n + (n % 2 ? -150 : 0), usr, tmp: Math.floor(3 * random()), n: n++ };
    return { key: isKeyed ? usr : `${n}`, value: JSON.stringify(row) };
  };
  return (count) => Array.from({ length: count }, next);
}

const deltaRows = async (table) => (await tableRows(table)).map(({ n, usr }) => ({ n: Number(n), usr }));

function watch(run) {
  const lines = () =>
    run.printed.stderr
      .split('\n')
      .filter((line) => line.endsWith('}'))
      .map((line) => JSON.parse(line));
  const batches = () => lines().filter(({ event }) => event === 'batch').length;
  const tasks = () => Number([...run.printed.stderr.matchAll(/runs (\d+) of/g)].at(-1)?.[1] ?? 0);
  return { ...run, batches, tasks };
}

describeWith(['kafka', 's3', 'clickhouse'], 'three processes share twelve partitions', () => {
  const s3 = useS3();
  const sinks = {
    async Kafka() {
      const topic = await newTopic({ partitions: 3 });
      const code = `toKafka(${JSON.stringify({ brokers: kafka.address, topic, keyColumn: 'usr' })})`;
      return { code, read: async () => parsed(await javaTool().consume(topic)), isInOrder: true };
    },
    async Parquet() {
      const place = s3.newPlace();
      const read = async () => duckdb(`SELECT n::INT n, usr FROM ${parquetIn(await s3.download(place))}`);
      return { code: `toParquet('${place}')`, read };
    },
    async 'rolled Parquet on the disk'(at) {
      const read = () => duckdb(`SELECT n::INT n, usr FROM ${parquetIn(at('rolled'))}`);
      return { code: `toParquet('rolled', { rollAfter: '2s' })`, read, checkpoint: 'checkpoint' };
    },
    async Delta() {
      const place = s3.newPlace();
      return { code: `toDelta('${place}')`, read: async () => deltaRows(await s3.download(place)) };
    },
    async 'rolled Delta on the disk'(at) {
      return {
        code: `toDelta('rolled', { rollAfter: '2s' })`,
        read: () => deltaRows(at('rolled')),
        checkpoint: 'checkpoint',
      };
    },
    async ClickHouse() {
      const [table, { url, username, password }] = [uniqueName(), await clickHouse()];
      await clickHouseSql(
        `CREATE TABLE ${table} (n Int32, usr String) ENGINE = MergeTree ORDER BY n SETTINGS non_replicated_deduplication_window = 10000`,
      );
      const code = `toClickHouse(${JSON.stringify({ url, table, username, password })})`;
      return { code, read: () => clickHouseSql(`SELECT * FROM ${table}`) };
    },
  };
  const all = Object.keys(sinks).flatMap((name) => ['with', 'without'].map((way) => [way, name]));
  const cases = effort(all.slice(0, 1), all);

  test.each(cases)(
    '%s repartitioning, into %s: one is killed, one is paused and a fourth joins',
    { timeout: 600_000 },
    async (way, name) => {
      const [at, random] = [scratch(), randomFrom(Number(process.env.SEED ?? 1))];
      const topic = await newTopic({ partitions: PARTITIONS });
      const [sink, more] = [await sinks[name](at), readings(random, way === 'without')];
      const source = { brokers: kafka.address, topic, keyColumn: way === 'without' ? 'usr' : undefined };
      const checkpoint = sink.checkpoint ?? s3.newPlace();
      const options = {
        trigger: '300ms',
        checkpoint,
        rejected: `${checkpoint}_rejected`,
        retainBatches: 2,
        group: uniqueName(),
      };
      save(at('group.mjs'), jobWith(source, sink.code, options));
      save(at('single.mjs'), jobWith(source, "toJsonLines('single')", {}));
      const join = () => watch(launchCli(at(), 'run group.mjs --log json', env));
      const total = PARTITIONS * (way === 'with' ? 2 : 1);
      const sharing = async (...runs) => {
        for (const run of runs) await until(run, () => run.tasks() === total / runs.length || sleep(20));
        for (const [run, before] of runs.map((each) => [each, each.batches()]))
          await until(run, () => run.batches() > before + total / runs.length || sleep(20));
        await sleep(300 * random());
      };
      let isFlowing = true;
      const flow = (async () => {
        for (; isFlowing; await sleep(100)) await javaTool().send(topic, more(60));
      })();
      onTestFinished(() => {
        isFlowing = false;
      });

      const [killed, paused, steady] = [join(), join(), join()];
      await sharing(killed, paused, steady);
      killed.child.kill('SIGKILL');
      await sharing(paused, steady);
      paused.child.kill('SIGSTOP');
      await sharing(steady);
      paused.child.kill('SIGCONT');
      await until(paused, () => paused.printed.stderr.includes('It joins again'));
      const fourth = join();
      await sharing(fourth, paused, steady);
      isFlowing = false;
      await flow;
      for (const run of [paused, steady, fourth]) run.child.kill('SIGTERM');
      for (const run of [paused, steady, fourth])
        expect(await run.ended, run.printed.stderr.slice(-2000)).toMatchObject({ status: 0 });

      for (const file of ['group.mjs', 'single.mjs'])
        expect(await cli(at(), `run ${file} --drain`, '', env)).toMatchObject({
          status: 0,
          stderr: expect.any(String),
        });
      const expected = readLines(at('single'));
      const sorted = (rows) => rows.toSorted((a, b) => a.usr.localeCompare(b.usr) || (sink.isInOrder ? 0 : a.n - b.n));
      expect(expected.length).toBeGreaterThan(1000);
      await expect
        .poll(async () => (await sink.read()).length, { timeout: 20_000 })
        .toBeGreaterThanOrEqual(expected.length);
      expect(sorted(await sink.read())).toEqual(sorted(expected));
    },
  );
});
