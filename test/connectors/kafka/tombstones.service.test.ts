import { foreachBatch, fromKafka, fromObservable, readStream, t } from 'millrace';
import { from } from 'rxjs';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { confluent, installConfluent } from '../../../services/confluent.mjs';
import { readLines, scratch } from '../../support/folders.js';
import { failure, finish, nowhere } from '../../support/jobs.js';
import { numbers, reader, sink, write } from '../../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, startSchemaRegistry } from '../../support/services.js';

const AT = 1_700_000_000_123;
const device = { id: t.string(), limit: t.double(), gone: t.boolean() };
const byId = { keyColumn: 'id', tombstones: 'gone' };
const source = (topic, options) => fromKafka({ brokers: [kafka.address], topic, ...options });
const tombstone = (key, more = {}) => ({ key, value: null, timestamp: AT, ...more });

async function topicWith(records, options = {}) {
  const topic = await newTopic(options);
  await javaTool().send(topic, records);
  return topic;
}

async function newRegistry() {
  const registry = await startSchemaRegistry();
  onTestFinished(registry.stop);
  return registry.url;
}

describeWith('kafka', 'with tombstones, a tombstone', () => {
  test.each([
    ['that cannot be null', t.boolean()],
    ['that can be null', t.boolean().nullable()],
  ])('is an input row, marked in a column %s', async (_, gone) => {
    const topic = await topicWith([
      { key: 'a', value: '{"limit":8}' },
      tombstone('a'),
      { key: 'b', value: '{"limit":9,"gone":true}' },
      { key: 'c', value: '{"limit":7,"gone":null}' },
    ]);
    const run = await reader(topic, { ...device, gone })(byId);
    expect(run.rows).toEqual([
      { id: 'a', limit: 8, gone: false },
      { id: 'a', limit: 0, gone: true },
      { id: 'b', limit: 9, gone: true },
      { id: 'c', limit: 7, gone: false },
    ]);
    expect(run.progress).toMatchObject([{ inputRows: 4, rejectedRows: 0, tombstones: 0 }]);
  });

  test('has an empty value in each column that cannot be null, and its metadata', async () => {
    const topic = await topicWith([tombstone('42', { partition: 1, headers: { by: 'ada' } })], { partitions: 2 });
    const columns = {
      id: [t.int().from('device.id'), 42],
      gone: [t.boolean().from('meta.gone'), true],
      text: [t.string(), ''],
      sameField: [t.string().nullable().from('text'), null],
      flag: [t.boolean(), false],
      int: [t.int(), 0],
      big: [t.bigint(), 0n],
      json: [t.json(), {}],
      day: [t.date(), '1970-01-01'],
      price: [t.decimal(6, 2), '0.00'],
      seconds: [t.timestamp({ unit: 's' }), AT],
      local: [t.timestamp({ format: 'dd/MM/yyyy HH:mm', zone: 'Asia/Tokyo' }).from('d', 'h'), AT],
      maybe: [t.timestamp().nullable(), null],
      at: [t.timestamp().from('$timestamp'), AT],
      topic: [t.string().from('$topic'), topic],
      partition: [t.int().from('$partition'), 1],
      offset: [t.int().from('$offset'), 0],
      by: [t.string().from('$headers.by'), 'ada'],
    };
    const part = (i) => Object.fromEntries(Object.entries(columns).map(([name, pair]) => [name, pair[i]]));
    expect((await reader(topic, part(0))(byId)).rows).toEqual([part(1)]);
  });

  test("has its record's time as its event time, though that column can be null", async () => {
    const topic = await topicWith([tombstone('a')]);
    const job = readStream(source(topic, byId), { ...device, ts: t.timestamp({ unit: 'us' }).nullable() })
      .withWatermark('ts', '1m')
      .writeStream(nowhere, { trigger: 'availableNow' });
    expect((await finish(job)).rows).toEqual([{ id: 'a', limit: 0, gone: true, ts: AT }]);
  });

  test('does not excuse a record with a value that lacks a column', async () => {
    const topic = await topicWith([tombstone('a'), { key: 'b', value: '{}' }]);
    const { rows, rejected } = await reader(topic, device)(byId);
    expect(rows).toHaveLength(1);
    expect(rejected).toMatchObject([{ key: 'b', raw: '{}', reason: expect.stringContaining('"limit"') }]);
  });

  test('takes its columns from a key that is a JSON object, if there is no keyColumn', async () => {
    const key = ' {"site":9007199254740993,\n"ID":"é","gone":false} ';
    const topic = await topicWith([{ key, value: '{"site":1,"id":"a","limit":8}' }, tombstone(key)]);
    expect((await reader(topic, { ...device, site: t.bigint() })({ tombstones: 'gone' })).rows).toEqual([
      { site: 1n, id: 'a', limit: 8, gone: false },
      { site: 9007199254740993n, id: 'é', limit: 0, gone: true },
    ]);
  });

  test.each([
    [undefined, [null, '7', '{}', '{"other":1}', '{"gone":true}', '{"id":', '{"id":"x"}', '{"id":null}'], '{"id":7}'],
    ['id', [null, '', 'x'], '7'],
  ])('is rejected if its key fills no column, with the keyColumn %s', async (keyColumn, keys, good) => {
    const topic = await topicWith([...keys, good].map((key) => tombstone(key)));
    const run = await reader(topic, { ...device, id: t.int() })({ ...byId, keyColumn });
    expect(run.rows).toEqual([{ id: 7, limit: 0, gone: true }]);
    const reason = expect.stringMatching(/tombstone.*keyColumn/);
    expect(run.rejected).toMatchObject(keys.map((key) => ({ kind: 'unreadable', key, reason })));
  });

  test('stays in its place among many records, and among many rejected ones', async () => {
    const isBad = (n) => n >= 60_000 && n % 7 > 0;
    const row = (n) => ({ id: `k${n % 100}`, name: n % 7 ? `name${n % 50}` : '', gone: n % 7 === 0 });
    const all = numbers(0, 120_000);
    const topic = await topicWith(
      all.map((n) => ({ key: row(n).id, value: row(n).gone ? null : isBad(n) ? '{}' : `{"name":"${row(n).name}"}` })),
    );
    const { rows } = await reader(topic, { id: t.string(), name: t.string(), gone: t.boolean() })(byId);
    expect(JSON.stringify(rows) === JSON.stringify(all.filter((n) => !isBad(n)).map(row))).toBe(true);
  });

  test('is the same row when its batch is run again', async () => {
    const topic = await topicWith(
      numbers(0, 30).map((n) => (n % 3 ? tombstone(`k${n}`, { timestamp: n }) : { key: 'a', value: '{"ts":1}' })),
      { partitions: 3 },
    );
    const seen = [];
    const job = readStream(source(topic, byId), { id: t.string(), ts: t.timestamp(), gone: t.boolean() }).writeStream(
      foreachBatch((rows) => void (seen.push(rows) === 2 && expect.unreachable())),
      { trigger: 'availableNow', checkpoint: scratch()(), batchRows: 11 },
    );
    await expect(finish(job)).rejects.toThrow();
    await finish(job);
    expect(seen[2]).toEqual(seen[1]);
    const deletes = seen.toSpliced(1, 1).flatMap((rows) => rows.filter(({ gone }) => gone));
    expect(deletes.sort((a, b) => a.ts - b.ts)).toEqual(
      numbers(0, 30).flatMap((n) => (n % 3 ? { id: `k${n}`, ts: n, gone: true } : [])),
    );
  });

  test.each([
    [{ tombstones: 'goen' }, /tombstones.*"goen"|"goen".*tombstones/s],
    [{ tombstones: 'limit' }, /"limit", whose type is double.*t\.boolean/],
    [{ tombstones: 'gone', keyColumn: 'gone' }, /keyColumn too/],
    [{ tombstones: 'gone', keyColumn: 'both' }, /joins several fields/],
  ])('needs columns that fit %j', async (options, message) => {
    const read = reader(await newTopic(), { ...device, both: t.string().from('a', 'b') });
    await expect(read(options)).rejects.toThrow(message);
  });
});

describeWith('kafka', "a tombstone of Confluent's Avro serializer", () => {
  beforeAll(() => void installConfluent(), 900_000);
  const record = (name, fields) => ({
    type: 'record',
    name,
    fields: Object.entries(fields).map(([name, type]) => ({ name, type })),
  });

  test.each([
    ['text', 'id', 'string', 'a', { id: 'a' }],
    ['a record of one field', 'id', record('Key', { device: 'string' }), { device: 'a' }, { id: 'a' }],
    ['a record of one field', undefined, record('Key', { id: 'string' }), { id: 'a' }, { id: 'a' }],
    ['a record of two', undefined, record('Key', { id: 'string', n: 'int' }), { id: 'a', n: 7 }, { id: 'a', n: 7 }],
    ['text', undefined, 'string', 'a', undefined],
  ])('with a key that is %s, and the keyColumn %s', async (_, keyColumn, keySchema, key, expected) => {
    const [topic, registry] = [await newTopic(), await newRegistry()];
    const value = { id: 'a', n: 7, value: 'x' };
    const schemas = [keySchema, record('Device', { id: 'string', n: 'int', value: 'string' })];
    const records = [null, value].map((content) => [key, content]);
    await confluent({ broker: kafka.address, registry, topic, schemas, records });
    const read = reader(topic, { id: t.string(), n: t.int(), value: t.string(), gone: t.boolean() });
    const { rows, rejected } = await read({ ...byId, keyColumn, schemaRegistry: registry });
    const deletes = expected ? [{ n: 0, value: '', gone: true, ...expected }] : [];
    expect(rows).toEqual([...deletes, { ...value, gone: false }]);
    expect(rejected).toMatchObject(expected ? [] : [{ reason: expect.stringContaining('keyColumn') }]);
  });
});

describeWith('kafka', 'deleteWhen', () => {
  const schema = { id: t.string().nullable(), n: t.int(), gone: t.boolean().nullable() };
  const deleting = { keyColumn: 'id', deleteWhen: 'gone' };

  test.each(['json', 'avro'])('writes tombstones among %s values, and refuses a delete with no key', async (format) => {
    const [topic, at] = [await newTopic(), scratch()];
    const options = { format, schemaRegistry: await newRegistry() };
    const rows = [
      { id: 'a', n: 1, gone: false },
      { id: 'a', n: 2, gone: true },
      { id: null, n: 3, gone: true },
      { id: null, n: 4, gone: null },
    ];
    await write(rows, sink(topic, { ...deleting, ...options }), at(), schema);
    const consumed = await javaTool().consume(topic);
    expect(consumed.map(({ key, value }) => [key && `${key}`, value === null])).toEqual([
      ['a', false],
      ['a', true],
      [null, false],
    ]);
    expect(readLines(at('rejected'))).toMatchObject([
      { kind: 'refused', reason: expect.stringContaining('keyColumn'), values: rows[2] },
    ]);
    expect((await reader(topic, schema)({ ...byId, ...options })).rows).toEqual([
      rows[0],
      { id: 'a', n: 0, gone: true },
      { id: null, n: 4, gone: false },
    ]);
  });

  test('needs keyColumn, and a boolean column', () => {
    const build = (options) => () =>
      readStream(fromObservable(from([])), schema).writeStream(sink('a', options), { checkpoint: 'unused' });
    expect(build({ deleteWhen: 'gone' })).toThrow(expect.objectContaining(failure('INVALID_OPTION', /keyColumn/)));
    expect(build({ ...deleting, deleteWhen: 'goen' })).toThrow(/"goen"/);
    expect(build({ ...deleting, deleteWhen: 'n' })).toThrow(/"n", whose type is int/);
    expect(build({ ...deleting, deleteWhen: true })).toThrow(/deleteWhen must be text/);
  });
});
