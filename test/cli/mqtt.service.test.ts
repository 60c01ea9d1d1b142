import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { cli, launchCli } from '../support/cli.js';
import { duckdb, parquetIn } from '../support/duckdb.js';
import { allText, readLines, root, scratch, visible } from '../support/folders.js';
import { setUp } from '../support/mqtt.js';
import { until } from '../support/running.js';
import { describeWith } from '../support/services.js';

const succeeds = { status: 0 };
const fails = (status, text) => ({ status, stderr: expect.stringContaining(text) });
const rowsRead = ({ printed }) =>
  [...printed.stderr.matchAll(/"inputRows":(\d+)/g)].reduce((sum, [, rows]) => sum + Number(rows), 0);
const blockOf = (language) =>
  new RegExp(`\`\`\`${language}\n(.*?)\n\`\`\``, 's').exec(readFileSync(`${root}/docs/mqtt.md`, 'utf8'))[1];

describeWith('mosquitto', 'mqtt:// on the command line', () => {
  test("the manual's command keeps the changes of bare values, and why and state explain them", async () => {
    const [at, { broker, device }] = [scratch(), await setUp()];
    const line = blockOf('bash')
      .replace(/^millrace |'/g, '')
      .replace('mqtt://localhost:1883', broker.url);
    // The first message shows no column.
    await device.send('sensors/camera', Buffer.of(0xff, 0xd8), { retain: true });
    const run = launchCli(at(), `${line} --trigger 20ms --log json`);
    await until(run, () => visible(at('changes_rejected')).length > 0);
    await device.sendAll('sensors/hall', [21.5, 21.5, 'offline', 'offline', 22]);
    await device.sendAll('sensors/door', ['ON', 'ON', 'OFF']);
    await until(run, () => rowsRead(run) === 9);
    // A broker with no persistence loses the session, which must not keep why from its work.
    await broker.kill();
    await broker.start();
    await until(run, () => readLines(at('changes_rejected')).length === 2);
    run.child.kill('SIGTERM');
    expect(await run.ended).toMatchObject(succeeds);
    await broker.kill();
    const [shown, why, state] = await Promise.all(
      [
        'show changes --format jsonl',
        'why changes_checkpoint --key sensors/hall --json',
        'state changes_checkpoint',
      ].map((words) => cli(at(), words)),
    );
    expect(shown.rows().map((row) => [row.$topic, row.value ?? row.value_text])).toEqual([
      ...[21.5, 'offline', 22].map((value) => ['sensors/hall', value]),
      ...['ON', 'OFF'].map((value) => ['sensors/door', value]),
    ]);
    expect(await duckdb(`SELECT DISTINCT typeof("$timestamp") AS type FROM ${parquetIn(at('changes'))}`)).toEqual([
      { type: 'TIMESTAMP WITH TIME ZONE' },
    ]);
    expect(why.rows().map(({ fate }) => fate)).toEqual(['kept', 'repeat', 'kept', 'repeat', 'kept']);
    expect(state).toMatchObject({ status: 0, stdout: expect.stringMatching(/dropUnchanged/) });
    expect(state.stdout).toMatch(/mqtt: \d+ messages read/);
  });

  test('--watermark goes by the time of arrival, where that is the default', async () => {
    const [at, { broker, device }] = [scratch(), await setUp()];
    await device.send('sensors/hall', 21.5, { retain: true });
    const [changes, dedup] = await Promise.all(
      [
        ['changes', 'changes --value value'],
        ['dedup', 'dedup'],
      ].map(([name, command]) =>
        cli(at(), `${command} ${broker.url}/sensors/# --watermark 1s --out ${name} --format jsonl --drain`),
      ),
    );
    expect(changes).toMatchObject(succeeds);
    expect(readLines(at('changes'))).toMatchObject([{ value: 21.5 }]);
    expect(dedup).toMatchObject(fails(2, '--watermark needs --time'));
  });

  test("the manual's job runs", async () => {
    const { broker, device } = await setUp();
    const at = scratch({ 'job.mjs': blockOf('js').replace('mqtt://localhost:1883', broker.url) });
    mkdirSync(at('node_modules'));
    symlinkSync(root, at('node_modules/millrace'), 'junction');
    for (const room of ['hall', 'hall2'])
      await device.send(`sensors/${room}`, { id: 'a', celsius: 20 }, { retain: true });
    expect(await cli(at(), 'run job.mjs --once')).toMatchObject(succeeds);
    expect(await duckdb(`SELECT * FROM ${parquetIn(at('readings'))}`)).toEqual([
      { id: 'a', room: 'hall', celsius: 20 },
    ]);
  });

  test('a status that comes first does not stop a job that names other columns', async () => {
    const [at, { broker, device }] = [scratch(), await setUp()];
    for (let i = 0; i < 25; i++) await device.send(`home/config${i}`, 'on', { qos: 0, retain: true });
    await device.send('home/bridge', 'online', { retain: true });
    const line = `changes ${broker.url}/home/+ --key $topic.1 --value celsius --out out --format jsonl`;
    expect(await cli(at(), line)).toMatchObject(fails(2, 'celsius'));
    const run = launchCli(at(), `${line} --follow --trigger 20ms`);
    await until(run, () => run.printed.stderr.includes('waits for a message that has it'));
    await device.send('home/hall', { celsius: 20 });
    await until(run, () => visible(at('out')).length > 0);
    expect(readLines(at('out')).filter(({ value }) => value !== 'on')).toMatchObject([
      { '$topic.1': 'bridge', value: 'online' },
      { '$topic.1': 'hall', celsius: 20 },
    ]);
  });

  test('show and dedup read retained messages, with a login and TLS from the environment', async () => {
    const login = { username: 'ada', password: 'correct-horse' };
    const [at, { broker, device }] = [scratch(), await setUp({ login, tls: true })];
    const env = {
      MILLRACE_MQTT_USERNAME: login.username,
      MILLRACE_MQTT_PASSWORD: login.password,
      MILLRACE_MQTT_CA: broker.caFile,
      MILLRACE_MQTT_CLIENT_ID: 'plant',
    };
    await device.send('50%/a@b?', 1, { retain: true });
    await device.send('/b', 2, { retain: true });
    const inputs = `${broker.tlsUrl}/50%/a@b? ${broker.tlsUrl}//+`;
    const [shown, unique, none] = await Promise.all(
      [`show ${inputs} --format jsonl`, `dedup ${inputs} --out out --format jsonl`, `show ${broker.tlsUrl}/none`].map(
        (line) => cli(at(), line, '', env),
      ),
    );
    const rows = [
      { $topic: '50%/a@b?', value: 1 },
      { $topic: '/b', value: 2 },
    ];
    expect(shown.rows()).toEqual(rows.map((row) => ({ ...row, $timestamp: expect.stringMatching(/Z$/) })));
    expect(readLines(at('out'))).toEqual(rows);
    expect(none).toMatchObject(fails(0, 'only the retained messages'));
    expect(broker.log()).toContain(' as plant (');
    expect(allText(at()) + shown.stderr + unique.stderr).not.toContain(login.password);
  });

  test('mistakes are named, and credentials in an address are not shown', async () => {
    const at = scratch();
    const cases = [
      ['mqtt://ada:hunter2@broker.invalid/a', 'MILLRACE_MQTT_PASSWORD'],
      ['mqtt://ada:hunter2/x@broker.invalid/a', 'MILLRACE_MQTT_PASSWORD'],
      ['mqtt://broker.invalid', 'mqtt://host:port/topic'],
      ['mqtt://broker.invalid/a mqtt://other.invalid/b', 'only in their topics'],
      ['mqtt://broker.invalid/a in.csv', 'other inputs'],
      ['mqtt://broker.invalid/a --delimiter ;', 'is for files'],
    ];
    const results = await Promise.all(cases.map(([inputs]) => cli(at(), `dedup ${inputs}`)));
    expect(results).toMatchObject(cases.map(([, text]) => fails(2, text)));
    expect(results.map(({ stderr }) => stderr).join()).not.toContain('hunter2');
  });
});
