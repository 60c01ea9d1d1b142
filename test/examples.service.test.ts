import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import protobuf from 'protobufjs';
import { expect, test } from 'vitest';
import { cli, launch, launchCli } from './support/cli.js';
import { duckdb, parquetIn } from './support/duckdb.js';
import { root, scratch, visible } from './support/folders.js';
import { parsed } from './support/kafka.js';
import { ownBroker, publisher } from './support/mqtt.js';
import { until } from './support/running.js';
import { clickHouse, clickHouseSql, describeWith, javaTool, kafka } from './support/services.js';

const example = (name) => join(root, 'examples', name);
const KAFKA_BROKERS = kafka?.address;

describeWith('kafka', 'fitness bands', () => {
  test('go from their producer through Kafka to Parquet, without their repeats', async () => {
    const at = scratch();
    await javaTool().createTopic('bands', { partitions: 4 });
    const job = launchCli(at(), ['run', example('kafka/bands.ts')], { KAFKA_BROKERS });
    const producer = launch([process.execPath, example('kafka/bands-producer.mjs'), '4'], at(), { KAFKA_BROKERS });
    expect(await producer.ended).toMatchObject({ status: 0 });
    const sent = parsed(await javaTool().consume('bands')).sort((a, b) => (a.usr + a.ts).localeCompare(b.usr + b.ts));
    expect(sent).toHaveLength(20);
    await until(job, () => visible(at('out')).length > 0);
    job.child.kill('SIGTERM');
    expect(await job.ended).toMatchObject({ status: 0 });
    expect(await cli(at(), ['run', example('kafka/bands.ts'), '--once'], '', { KAFKA_BROKERS })).toMatchObject({
      status: 0,
    });
    expect(await duckdb(`SELECT usr, tmp FROM ${parquetIn(at('out'))} ORDER BY usr, ts`)).toEqual(
      sent
        .filter(({ usr, tmp }, i) => usr !== sent[i - 1]?.usr || tmp !== sent[i - 1].tmp)
        .map(({ usr, tmp }) => ({ usr, tmp })),
    );
  });
});

describeWith(['kafka', 'clickhouse'], 'events', () => {
  const event = (event_id, minute) => ({
    key: event_id,
    value: JSON.stringify({ event_id, ts: new Date(Date.UTC(2024, 0, 1, 0, minute)), name: 'buy', amount: minute }),
  });

  test('lose their retries within a renewed hour, and go on to ClickHouse', async () => {
    const [at, { url, username, password }] = [scratch(), await clickHouse()];
    const env = { KAFKA_BROKERS, CLICKHOUSE_URL: url, CLICKHOUSE_USER: username, CLICKHOUSE_PASSWORD: password };
    await clickHouseSql(readFileSync(example('kafka/events.sql'), 'utf8'));
    await javaTool().createTopic('raw_events', { partitions: 2 });
    for (const records of [
      [event('a', 0), event('b', 1), event('a', 50)],
      [event('a', 100), event('b', 101), event('a', 161)],
    ]) {
      await javaTool().send('raw_events', records);
      for (const job of ['drop-retries', 'into-clickhouse'])
        expect(await cli(at(), ['run', example(`kafka/${job}.ts`), '--once'], '', env)).toMatchObject({ status: 0 });
    }
    expect((await clickHouseSql('SELECT event_id, amount FROM events ORDER BY ts')).map(Object.values)).toEqual([
      ['a', 0],
      ['b', 1],
      ['b', 101],
      ['a', 161],
    ]);
  });

  test('go to ClickHouse from the command line too', async () => {
    const [at, { url, username, password }] = [scratch({ 'in.csv': 'id,n\na,1\na,2\nb,3\n' }), await clickHouse()];
    await clickHouseSql('CREATE TABLE by_hand (id String, n Int32) ENGINE = MergeTree ORDER BY id');
    const env = { MILLRACE_CLICKHOUSE_USERNAME: username, MILLRACE_CLICKHOUSE_PASSWORD: password };
    const line = `dedup in.csv --key id --out ${url.replace('http', 'clickhouse')}/default.by_hand --checkpoint state`;
    expect(await cli(at(), line, '', env)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/deduplication_window.*--at-least-once/s),
    });
    expect(await cli(at(), `${line} --at-least-once`, '', env)).toMatchObject({ status: 0 });
    expect(await clickHouseSql('SELECT * FROM by_hand ORDER BY id')).toEqual([
      { id: 'a', n: 1 },
      { id: 'b', n: 3 },
    ]);
  });
});

describeWith('mosquitto', 'MQTT', () => {
  /** Runs an example once to subscribe, and again after `publish`. Gives what `columns` selects from its output. */
  async function runAround(name, publish, columns) {
    const [at, { url }] = [scratch(), await ownBroker()];
    const run = () => cli(at(), ['run', example(name), '--once'], '', { MQTT_URL: url });
    expect(await run()).toMatchObject({ status: 0 });
    await publish(await publisher(url));
    expect(await run()).toMatchObject({ status: 0 });
    return duckdb(`SELECT ${columns} FROM ${parquetIn(at('out'))}`);
  }

  test('temperatures are kept when they have moved', async () => {
    const publish = (sensor) => sensor.sendAll('sensors/hall', [20, 20.3, 20.6, 20.6, 19]);
    expect(await runAround('mqtt/temperatures.ts', publish, 'room, celsius')).toEqual(
      [20, 20.6, 19].map((celsius) => ({ room: 'hall', celsius })),
    );
  });

  test('readings in Protobuf are stored once, with their long ids and their zeros', async () => {
    const [, proto] = /parse\(`(.*?)`/s.exec(readFileSync(example('mqtt/meters.ts'), 'utf8'));
    const Reading = protobuf.parse(proto).root.lookupType('Reading');
    const reading = (id, watts) => Reading.encode(Reading.fromObject({ id, millis: 1e12, ...watts })).finish();
    const sent = [reading('9007199254740992', { watts: 1.5 }), reading('9007199254740993')];
    const publish = (meter) => meter.sendAll('meters/oven', [...sent, ...sent]);
    expect(await runAround('mqtt/meters.ts', publish, 'meter, id::VARCHAR AS id, epoch(ts) AS seconds, watts')).toEqual(
      [
        { meter: 'oven', id: '9007199254740992', seconds: 1e9, watts: 1.5 },
        { meter: 'oven', id: '9007199254740993', seconds: 1e9, watts: 0 },
      ],
    );
  });
});
