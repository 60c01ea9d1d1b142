import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createClient } from '@clickhouse/client';
import { Kafka, logLevel } from 'kafkajs';
import { expect, onTestFinished, test } from 'vitest';
import { launch } from './cli.js';
import { root, scratch } from './folders.js';
import {
  clickHouse,
  describeWith,
  javaTool,
  kafka,
  newTopic,
  startJavaTool,
  startKafka,
  startMosquitto,
  startSchemaRegistry,
  uniqueName,
} from './services.js';

const values = (records) => records.map(({ value }) => String(value));
const script = (source) => launch([process.execPath, '--input-type=module', '-e', source], join(root, 'services'));

async function logIn(address, options = {}) {
  const admin = new Kafka({ brokers: [address], logLevel: logLevel.NOTHING, ...options }).admin();
  onTestFinished(() => admin.disconnect());
  await admin.connect();
  await admin.listTopics();
}

describeWith('kafka', 'Kafka', () => {
  test.each(['none', 'gzip', 'snappy', 'lz4', 'zstd'])('a record comes back whole with the codec %s', async (codec) => {
    const topic = await newTopic({ partitions: 2 });
    const producer = await javaTool().producer({ 'compression.type': codec });
    const headers = [
      ['a', Buffer.from('é')],
      ['a', null],
    ];
    const record = { key: null, value: Buffer.from([0, 255]), headers, partition: 1, timestamp: 1000 };
    expect(await producer.send(topic, [record])).toEqual([{ partition: 1, offset: 0 }]);
    expect(await javaTool().consume(topic)).toEqual([{ ...record, offset: 0 }]);
  });

  test('of two open transactions, only the committed one is read', async () => {
    const topic = await newTopic();
    const open = async (value) => {
      const producer = await javaTool().producer({ 'transactional.id': uniqueName() });
      await producer.begin();
      await producer.send(topic, [{ value }]);
      return producer;
    };
    const [dropped, kept] = [await open('dropped'), await open('kept')];
    await kept.commit();
    expect(await javaTool().consume(topic)).toEqual([]);
    await dropped.abort();
    expect(values(await javaTool().consume(topic))).toEqual(['kept']);
  });

  test('a topic grows, loses its first records and goes', async () => {
    const [tool, topic, groupId] = [javaTool(), await newTopic(), uniqueName()];
    await tool.addPartitions(topic, 2);
    await tool.send(
      topic,
      ['a', 'b'].map((value) => ({ value, partition: 1 })),
    );
    await tool.deleteRecords(topic, 1, 1);
    expect(values(await tool.consume(topic))).toEqual(['b']);
    expect(await tool.committedOffsets(groupId)).toEqual({});
    await tool.consume(topic, { 'group.id': groupId });
    expect(await tool.committedOffsets(groupId)).toMatchObject({ [topic]: { 1: 2 } });
    await tool.deleteTopic(topic);
    await expect(tool.consume(topic)).rejects.toThrow('There is no topic');
  });

  test('the secure listeners take the right credentials only', async () => {
    const { ssl, saslSsl, saslPlaintext, ca, username, password } = kafka.secure;
    await logIn(ssl, { ssl: { ca } });
    for (const mechanism of ['plain', 'scram-sha-256', 'scram-sha-512']) {
      const sasl = { mechanism, username, password };
      await logIn(saslSsl, { ssl: { ca }, sasl });
      await logIn(saslPlaintext, { sasl });
    }
    const wrong = { ssl: { ca }, sasl: { mechanism: 'plain', username, password: 'wrong' }, retry: { retries: 0 } };
    await expect(logIn(saslSsl, wrong)).rejects.toThrow(/authentication failed/i);
  });

  test('a killed broker starts again with its records', async () => {
    const broker = await startKafka();
    onTestFinished(broker.kill);
    const tool = startJavaTool(broker.address);
    onTestFinished(tool.stop);
    await tool.createTopic('readings');
    await tool.send('readings', [{ value: 'a' }]);
    await broker.kill();
    await broker.start();
    expect(values(await tool.consume('readings'))).toEqual(['a']);
  });

  test("Java's Avro keeps a long exact", async () => {
    const schema = { type: 'record', name: 'Reading', fields: [{ name: 'id', type: ['null', 'long'] }] };
    const bytes = await javaTool().avroEncode(schema, { id: { long: 2n ** 63n - 1n } });
    expect(bytes.toString('hex')).toBe('02feffffffffffffffff01');
    expect(await javaTool().avroDecode(schema, bytes)).toBe('{"id":{"long":9223372036854775807}}');
  });
});

test('the schema registry registers, finds and refuses', async () => {
  const registry = await startSchemaRegistry({ username: 'u', password: 'p' });
  onTestFinished(registry.stop);
  const headers = { authorization: `Basic ${btoa('u:p')}`, 'content-type': 'application/json' };
  const ask = async (path, body?) =>
    (await fetch(registry.url + path, { headers, method: body ? 'POST' : 'GET', body: JSON.stringify(body) })).json();
  registry.register('unit', { type: 'enum', name: 'Unit', symbols: ['C'] });
  const entry = { schema: '["null","Unit"]', references: [{ name: 'Unit', subject: 'unit', version: 1 }] };
  const { id, guid } = await ask('/subjects/a/versions', entry);
  expect([id, await ask(`/schemas/guids/${guid}`)]).toEqual([2, entry]);
  expect(await ask('/subjects/b/versions', { ...entry, schema: '["null", "Unit"]' })).toEqual({ id, guid });
  expect(await ask('/schemas/ids/2')).toEqual(entry);
  expect(await ask('/subjects/a', entry)).toEqual({ subject: 'a', version: 1, id, guid, ...entry });
  expect(await ask('/subjects/a/versions/latest')).toMatchObject({ version: 1, id: 2 });
  expect(await ask('/subjects/c/versions/1')).toMatchObject({ error_code: 40401 });
  expect(await ask('/subjects/a/versions/2')).toMatchObject({ error_code: 40402 });
  expect(await ask('/schemas/ids/3')).toMatchObject({ error_code: 40403 });
  expect(await ask('/subjects/a/versions', { schema: '{' })).toMatchObject({ error_code: 42201 });
  expect((await fetch(`${registry.url}/subjects`)).status).toBe(401);
});

describeWith('clickhouse', 'ClickHouse', () => {
  async function client(options = {}) {
    const { url, username, password } = await clickHouse();
    const made = createClient({ url, username, password, log: { level: 127 }, ...options });
    onTestFinished(() => made.close());
    return made;
  }

  test.each([
    [100, [1, 1]],
    [0, [1, 1, 2]],
  ])('with a deduplication window of %i, a repeated token leaves %j', async (window, expected) => {
    const [db, table] = [await client(), uniqueName()];
    const engine = `MergeTree ORDER BY n SETTINGS non_replicated_deduplication_window = ${window}`;
    await db.command({ query: `CREATE TABLE ${table} (n Int32) ENGINE = ${engine}` });
    const insert = (n, insert_deduplication_token) =>
      db.insert({ table, format: 'JSONEachRow', values: [{ n }], clickhouse_settings: { insert_deduplication_token } });
    await insert(1, 'a');
    await insert(2, 'a');
    await insert(1, 'b');
    const result = await db.query({ query: `SELECT n FROM ${table} ORDER BY n`, format: 'JSONEachRow' });
    expect(await result.json()).toEqual(expected.map((n) => ({ n })));
  });

  test('errors have their codes', async () => {
    const [db, table] = [await client(), uniqueName()];
    const insert = { table, format: 'JSONEachRow', values: [{ n: 'text' }] };
    await expect(db.insert(insert)).rejects.toMatchObject({ code: '60', type: 'UNKNOWN_TABLE' });
    await db.command({ query: `CREATE TABLE ${table} (n Int32) ENGINE = Memory` });
    await expect(db.insert(insert)).rejects.toMatchObject({ code: '27', type: 'CANNOT_PARSE_INPUT_ASSERTION_FAILED' });
    await expect((await client({ password: 'wrong' })).insert(insert)).rejects.toMatchObject({ code: '516' });
  });
});

describeWith('mosquitto', 'mosquitto', () => {
  test('it accepts a client', async () => {
    const broker = await startMosquitto();
    onTestFinished(broker.stop);
    const socket = connect(broker.port, '127.0.0.1');
    onTestFinished(() => void socket.destroy());
    // CONNECT, and the CONNACK that accepts it.
    socket.write('\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00');
    expect([...(await once(socket, 'data'))[0]]).toEqual([0x20, 2, 0, 0]);
  });

  test('a service and its folder go when their parent is killed', async () => {
    const { child } = script(`
      import { startMosquitto } from './mosquitto.mjs';
      import { temporaryFolder } from './processes.mjs';
      console.log(JSON.stringify([(await startMosquitto()).port, temporaryFolder('test')]));`);
    const [port, folder] = JSON.parse((await once(child.stdout, 'data'))[0]);
    const socket = connect(port, '127.0.0.1');
    await once(socket, 'connect');
    child.kill('SIGKILL');
    await new Promise((resolve) => socket.on('error', resolve).on('close', resolve).resume());
    await expect.poll(() => existsSync(folder), { timeout: 20_000 }).toBe(false);
  });
});

test('two processes prepare a folder of the cache once', async () => {
  const source = `
    process.env.MILLRACE_CACHE = ${JSON.stringify(scratch()())};
    const { cached, run } = await import('./cache.mjs');
    cached('slow', (folder) => { run(folder, 'sleep', '0.5'); console.log('made'); });`;
  const results = await Promise.all([script(source).ended, script(source).ended]);
  expect(results.map(({ status, stdout }) => `${status} ${stdout.trim()}`).sort()).toEqual(['0 ', '0 made']);
});
