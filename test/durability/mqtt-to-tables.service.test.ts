import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bin, cli, launch, launchCli } from '../support/cli.js';
import { skipsPython, tableRows, withDeltalake } from '../support/delta.js';
import { effort } from '../support/effort.js';
import { allText, root, scratch } from '../support/folders.js';
import { ownBroker, publisher } from '../support/mqtt.js';
import { postgres, postgresSql, postgresUrl } from '../support/postgres.js';
import { lastOf, until } from '../support/running.js';
import { describeWith } from '../support/services.js';

const JOB = `
import { fromMqtt, readStream, t, toDelta, toPostgres, writeStreams } from 'millrace';
const { MQTT_URL, POSTGRES_URL: url } = process.env;
const schema = { id: t.int(), dev: t.string().from('$topic.1'), tmp: t.double() };
const unique = readStream(fromMqtt({ url: MQTT_URL, topic: 'sensors/+' }), schema).deduplicate({ key: 'id' });
export default writeStreams(
  {
    lake: unique.to(toDelta('lake')),
    history: unique.to(toPostgres({ url, table: 'history' })),
    latest: unique.to(toPostgres({ url, table: 'latest', key: 'dev' })),
  },
  { checkpoint: 'checkpoint', trigger: 50 },
);`;

const readingOf = (id) => ({ id, dev: `d${id % 7}`, tmp: id / 4 });
const byId = (rows) => rows.map(({ id, dev, tmp }) => ({ id: Number(id), dev, tmp })).sort((a, b) => a.id - b.id);

describeWith(['mosquitto', 'postgres'], 'from MQTT to tables', () => {
  test('under kills and restarts of both servers, each table has every message once', async () => {
    const at = scratch({ 'job.mjs': JOB });
    const [broker, database] = await Promise.all([ownBroker({ persistence: true }), postgres()]);
    const env = { MQTT_URL: broker.url, POSTGRES_URL: await postgresUrl() };
    const device = await publisher(broker.url);
    const runOnce = async () => expect(await cli(at(), 'run job.mjs --once', '', env)).toMatchObject({ status: 0 });
    // The broker keeps messages for a client only once that has subscribed.
    await runOnce();

    const sent = [];
    let isSending = true;
    const sending = (async () => {
      while (isSending) {
        const burst = Array.from({ length: 20 }, (_, i) => readingOf(sent.length + i));
        sent.push(...burst);
        await Promise.all([sleep(10), ...burst.map(({ dev, ...rest }) => device.send(`sensors/${dev}`, rest))]);
      }
    })();
    for (const [kill, millis] of fc.sample(fc.nat(150), effort(4, 50)).entries()) {
      const before = lastOf(at('checkpoint'), 'offsets');
      const run = launchCli(at(), 'run job.mjs', env);
      await until(run, () => lastOf(at('checkpoint'), 'offsets') > before);
      if (kill % 4 === 1) await broker.stop().then(broker.start);
      if (kill % 4 === 2) await database.kill().then(database.start);
      await sleep(millis);
      run.child.kill('SIGKILL');
      expect((await run.ended).signal, run.printed.stderr).toBe('SIGKILL');
    }
    isSending = false;
    await sending;
    await runOnce();

    expect(byId(await tableRows(at('lake')))).toEqual(sent);
    expect(byId(await postgresSql('SELECT * FROM history'))).toEqual(sent);
    expect(byId(await postgresSql('SELECT * FROM latest'))).toEqual(sent.slice(-7));
    expect(byId((await cli(at(), 'show lake --format jsonl')).rows())).toEqual(sent);
    if (!skipsPython)
      expect(byId(withDeltalake(at(), "result = read('lake', readers=['deltalake'])").deltalake)).toEqual(sent);
    expect(allText(at('checkpoint'))).not.toContain(database.password);
  });

  test('the command in Getting started keeps a table of current values', async () => {
    const at = scratch();
    const [broker, database] = await Promise.all([ownBroker(), postgres()]);
    const [, shown] = /```bash\nnpx millrace (changes 'mqtt.*?)```/s.exec(
      readFileSync(join(root, 'docs/getting-started.md'), 'utf8'),
    );
    const command = shown
      .replace('mqtt://localhost:1883', broker.url)
      .replace('localhost:5432', `127.0.0.1:${database.port}`);
    expect(command).not.toContain('localhost');
    const device = await publisher(broker.url);
    await device.send('sensors/hall', '20', { retain: true });
    const run = launch(['sh', '-c', `exec "${process.execPath}" "${bin}" ${command}`], at(), {
      PGPASSWORD: database.password,
    });
    const current = () => postgresSql('SELECT * FROM current ORDER BY "$topic"').catch(() => []);
    await until(run, async () => (await current()).length === 1);
    await device.sendAll('sensors/hall', ['20', '21.5', '21.5']);
    await device.send('sensors/shed', '-3');
    await until(run, async () => (await current()).length === 2);
    expect(await current()).toEqual([
      { $topic: 'sensors/hall', $timestamp: expect.any(Date), value: 21.5 },
      { $topic: 'sensors/shed', $timestamp: expect.any(Date), value: -3 },
    ]);
  });
});
