import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { launchCli } from '../../support/cli.js';
import { numbered } from '../../support/clickhouse.js';
import { save, scratch } from '../../support/folders.js';
import { postgres } from '../../support/postgres.js';
import { rowsIn } from '../../support/postgres-jobs.js';
import { until } from '../../support/running.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../../support/services.js';

describeWith(['kafka', 'postgres'], 'toPostgres in a group', () => {
  test('tasks make their tables together, and a member that is paused neither blocks nor harms the next', async () => {
    const [at, { url, password }, topic] = [scratch(), await postgres(), await newTopic({ partitions: 2 })];
    const env = { PGPASSWORD: password, MILLRACE_GROUP_TIMEOUT: '3s' };
    save(
      at('job.mjs'),
      `import { fromKafka, readStream, t, toPostgres, writeStreams } from 'millrace';
      const rows = readStream(fromKafka(${JSON.stringify({ brokers: kafka.address, topic })}), { n: t.int(), usr: t.string() });
      export default writeStreams(
        { all: rows.to(toPostgres({ url: '${url}', table: 'history' })), last: rows.to(toPostgres({ url: '${url}', table: 'latest', key: 'usr' })) },
        { checkpoint: 'checkpoint', trigger: '20ms', batchRows: 50, group: '${uniqueName()}' },
      );`,
    );
    const sent = [];
    async function send(count) {
      const rows = numbered(count, sent.length).map(({ n }) => ({ n, usr: `u${n % 10}` }));
      sent.push(...rows);
      await javaTool().send(
        topic,
        rows.map((row) => ({ key: row.usr, value: JSON.stringify(row) })),
      );
    }
    const reaching = (run, count) =>
      until(run, async () => (await rowsIn('history').catch(() => [])).length >= count || sleep(10));

    await send(1500);
    const paused = launchCli(at(), 'run job.mjs', env);
    await reaching(paused, 100);
    paused.child.kill('SIGSTOP');
    const next = launchCli(at(), 'run job.mjs', env);
    await send(100);
    await reaching(next, sent.length);
    paused.child.kill('SIGCONT');
    await until(paused, () => paused.printed.stderr.includes('It joins again'));
    await send(100);
    await reaching(next, sent.length);
    for (const run of [paused, next]) run.child.kill('SIGTERM');
    for (const run of [paused, next]) expect(await run.ended, run.printed.stderr).toMatchObject({ status: 0 });
    expect([await rowsIn('history'), await rowsIn('latest')]).toEqual([sent, sent.slice(-10)]);
  });
});
