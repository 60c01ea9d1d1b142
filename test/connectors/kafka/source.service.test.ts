import { once } from 'node:events';
import { createServer, Socket } from 'node:net';
import { foreachBatch, fromKafka, readStream, t } from 'millrace';
import { asyncScheduler } from 'rxjs';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { RetryableError } from '../../../src/base/retry.js';
import { Topic } from '../../../src/connectors/kafka/client/topic.js';
import { allText, readLines, scratch } from '../../support/folders.js';
import { failure, finish, nowhere, start } from '../../support/jobs.js';
import { counted, numbers, numbersOf, reader, record, records } from '../../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, startSchemaRegistry, uniqueName } from '../../support/services.js';

const send = (topic, all) => javaTool().send(topic, all);
const transactional = () => javaTool().producer({ 'transactional.id': uniqueName() });
const source = (topic, options = {}) => fromKafka({ brokers: [kafka.address], topic, ...options });
const until = (check) => vi.waitFor(check, { timeout: 30_000 });

async function transact(producer, ending, topic, all) {
  await producer.begin();
  await producer.send(topic, all);
  await producer[ending]();
}

async function follow(job, environment = {}) {
  const run = await start(job, environment);
  onTestFinished(() => run.query.stop());
  return run;
}

afterEach(() => vi.restoreAllMocks());

describeWith('kafka', "records of Java's producer", () => {
  test.each(['none', 'gzip', 'snappy', 'lz4', 'zstd'])('arrive right with the codec %s', async (codec) => {
    const topic = await newTopic();
    const producer = await javaTool().producer({ 'compression.type': codec, 'batch.size': 500_000, 'linger.ms': 100 });
    const rows = numbers(0, 5000).map((n) => ({ n, text: `é${(n * 7919).toString(36).repeat(n % 40)}` }));
    await producer.send(
      topic,
      rows.map((row) => ({ value: JSON.stringify(row) })),
    );
    expect((await reader(topic, { ...counted, text: t.string() })()).rows).toEqual(rows);
  });

  test('are read once, in batches that end inside a batch of Kafka, and over several runs', async () => {
    const topic = await newTopic({ partitions: 3 });
    const read = reader(topic);
    const spread = (from, to) => numbers(from, to).map((n) => record(n, { partition: n % 3 }));
    await send(topic, spread(0, 100));
    const first = await read({}, { batchRows: 7 });
    expect(first.batches.map(({ length }) => length)).toEqual([...Array(14).fill(7), 2]);
    await send(topic, spread(100, 110));
    const all = [...numbersOf(first), ...numbersOf(await read())];
    expect(all.toSorted((a, b) => (a % 3) - (b % 3))).toEqual(numbers(0, 110).sort((a, b) => (a % 3) - (b % 3)));
    expect((await read()).progress).toEqual([]);
  });

  test('come again in the same order when their batch is run again', async () => {
    const topic = await newTopic({ partitions: 4 });
    await send(
      topic,
      numbers(0, 200).map((n) => record(n, { key: `k${n}` })),
    );
    const seen = [];
    const checkpoint = scratch()();
    const sink = foreachBatch((rows) => void (seen.push(rows) === 2 && expect.unreachable()));
    const job = readStream(source(topic), counted).writeStream(sink, {
      trigger: 'availableNow',
      checkpoint,
      batchRows: 80,
    });
    await expect(finish(job)).rejects.toThrow();
    await send(topic, records(200, 210));
    await finish(job);
    expect(seen[2]).toEqual(seen[1]);
    expect(numbersOf({ rows: seen.toSpliced(1, 1).flat() }).sort((a, b) => a - b)).toEqual(numbers(0, 210));
  });

  test('fill one batch of 10 MB', async () => {
    const size = 11 * 2 ** 20;
    const topic = await newTopic({ config: { 'max.message.bytes': size } });
    const producer = await javaTool().producer({
      'batch.size': size - 1000,
      'max.request.size': size,
      'linger.ms': 60_000,
    });
    await producer.send(topic, records(0, 480_000));
    expect(numbersOf(await reader(topic)()).join()).toBe(numbers(0, 480_000).join());
  });

  test('give columns by their key, time, partition, offset and headers', async () => {
    const topic = await newTopic({ partitions: 2 });
    const schema = {
      id: t.string().nullable(),
      at: t.timestamp().from('$timestamp'),
      partition: t.int().from('$partition'),
      offset: t.int().from('$offset'),
      trace: t.string().nullable().from('$headers.trace.id'),
    };
    await send(topic, [
      { key: 'a"\n', value: '{"id":"other","$offset":7}', partition: 1, timestamp: 5, headers: { 'trace.id': 'é' } },
      { key: null, value: '{\n}', partition: 1, timestamp: 1_700_000_000_123 },
    ]);
    expect((await reader(topic, schema)({ keyColumn: 'id' })).rows).toEqual([
      { id: 'a"\n', at: 5, partition: 1, offset: 0, trace: 'é' },
      { id: null, at: 1_700_000_000_123, partition: 1, offset: 1, trace: null },
    ]);
  });

  test('are counted and skipped if they are tombstones, and rejected with their offset if they cannot be read', async () => {
    const topic = await newTopic();
    const values = ['{"n":0}', null, '', '{"n":1}{"n":2}', '[1]', '{"n":"x"}', '{"n":\n3}', '{"n":4', null];
    await send(
      topic,
      values.map((value) => ({ value })),
    );
    const run = await reader(topic)();
    expect(numbersOf(run)).toEqual([0, 3]);
    expect(run.progress).toMatchObject([{ inputRows: 7, rejectedRows: 5, tombstones: 2 }]);
    expect(run.rejected.map(({ raw, position }) => [raw, JSON.stringify(position)])).toEqual(
      [2, 3, 4, 5, 7].map((offset) => [
        values[offset],
        expect.stringMatching(new RegExp(`${topic}\\[0].*\\b${offset}\\b`)),
      ]),
    );
  });
});

describeWith('kafka', 'a rejected value', () => {
  test("has its record's key, time and headers, whichever step rejects it", async () => {
    const [topic, at] = [await newTopic(), scratch()];
    await send(topic, [
      { key: 'a', value: 'broken', timestamp: 5, headers: { trace: 'é' } },
      { key: 'b', value: null },
      record(1, { key: 'c' }),
      record(2, { timestamp: 1_700_000_000_123 }),
    ]);
    const stream = readStream(source(topic), counted).filter(({ n }) => n < 2 || expect.unreachable(), {
      onError: 'reject',
    });
    await finish(
      stream.writeStream(nowhere, { trigger: 'availableNow', checkpoint: at('c'), rejected: at('rejected') }),
    );
    expect(readLines(at('rejected'))).toMatchObject([
      { kind: 'unreadable', raw: 'broken', key: 'a', timestamp: '1970-01-01T00:00:00.005Z', headers: { trace: 'é' } },
      { kind: 'failed', values: { n: 2 }, key: null, timestamp: '2023-11-14T22:13:20.123Z', headers: {} },
    ]);
  });

  test.each([{}, { keyColumn: 'id' }])('keeps its line breaks, with the options %j', async (options) => {
    const topic = await newTopic();
    const values = ['{\n"n":0}', '{\r\n"n":\n"x"\n}', '{"n":\n1}', '{"n":\r"y"\n}'];
    await send(
      topic,
      values.map((value) => ({ key: 'a', value })),
    );
    const { rejected } = await reader(topic, { ...counted, id: t.string().nullable() })(options);
    expect(rejected.map(({ raw }) => raw)).toEqual([values[1], values[3]]);
  });
});

describeWith('kafka', 'Avro', () => {
  const framed = (id, body) => ({ value: Buffer.concat([Buffer.from([0, 0, 0, id >> 8, id & 0xff]), body]) });

  async function registryWith(topic, ...fieldLists) {
    const registry = await startSchemaRegistry();
    onTestFinished(() => registry.stop());
    const writers = [];
    for (const fields of fieldLists) {
      const schema = JSON.stringify({ type: 'record', name: 'Row', fields });
      const answer = await fetch(`${registry.url}/subjects/${topic}-value/versions`, {
        method: 'POST',
        headers: { 'content-type': 'application/vnd.schemaregistry.v1+json' },
        body: JSON.stringify({ schema }),
      });
      const { id } = await answer.json();
      writers.push(async (row) => framed(id, await javaTool().avroEncode(schema, row)));
    }
    return { options: { schemaRegistry: registry.url }, writers };
  }

  test("of Java's encoder is read by each of two writer schemas", async () => {
    const topic = await newTopic();
    const note = { name: 'note', type: ['null', 'string'], default: null };
    const { options, writers } = await registryWith(
      topic,
      [{ name: 'n', type: 'int' }],
      [note, { name: 'n', type: 'long' }],
    );
    const [older, newer] = writers;
    await send(topic, [
      await older({ n: 0 }),
      await newer({ note: { string: 'é\n' }, n: 2 ** 40 }),
      await older({ n: 2 }),
    ]);
    expect((await reader(topic, { ...counted, note: t.string().nullable() })(options)).rows).toEqual([
      { n: 0, note: null },
      { n: 2 ** 40, note: 'é\n' },
      { n: 2, note: null },
    ]);
  });

  test('waits only seconds for a silent registry once it is stopped', async () => {
    const [topic, silent] = [await newTopic(), createServer((socket) => socket.resume()).listen(0, '127.0.0.1')];
    onTestFinished(() => void silent.close());
    await once(silent, 'listening');
    await send(topic, [framed(1, Buffer.of(2))]);
    const [schemaRegistry, asked] = [`http://127.0.0.1:${silent.address().port}`, once(silent, 'connection')];
    const run = await follow(readStream(source(topic, { schemaRegistry }), counted).writeStream(nowhere));
    await asked;
    await run.query.stop();
    await run.query.awaitTermination();
    expect(run.warnings).toEqual([expect.stringContaining('gave no answer')]);
  });

  test('goes on after 99 strays, each of which counts once', async () => {
    const topic = await newTopic();
    const { options, writers } = await registryWith(topic, [{ name: 'n', type: 'int' }]);
    await send(topic, [...numbers(1000, 1099).map((id) => framed(id, Buffer.of(2))), await writers[0]({ n: 7 })]);
    const run = await reader(topic)(options);
    expect([numbersOf(run), run.rejected.length]).toEqual([[7], 99]);
  });
});

describeWith('kafka', 'a broker in trouble', () => {
  test('that gives no answer holds up a stop for seconds, and the next run goes on', async () => {
    const [topic, checkpoint] = [await newTopic(), scratch()()];
    const job = (trigger) => readStream(source(topic), counted).writeStream(nowhere, { trigger, checkpoint });
    await send(topic, [record(0)]);
    const run = await follow(job(20));
    await run.query.processAllAvailable();
    // As behind a cut cable: nothing fails, and nothing arrives.
    const { write } = Socket.prototype;
    let lost = 0;
    vi.spyOn(Socket.prototype, 'write').mockImplementation(function (...args) {
      return kafka.address.endsWith(`:${this.remotePort}`) ? ++lost > 0 : write.apply(this, args);
    });
    await until(() => expect(lost).toBeGreaterThan(0));
    await send(topic, [record(1)]);
    const stopped = performance.now();
    await run.query.stop();
    expect(performance.now() - stopped).toBeLessThan(20_000);
    await run.query.awaitTermination();
    expect(run.warnings).toEqual([expect.stringContaining('gave no answer')]);
    vi.restoreAllMocks();
    expect(numbersOf(await finish(job('availableNow')))).toEqual([1]);
  });

  test('is waited for by many partitions at once, with no warning of a leak', async () => {
    const topic = await newTopic({ partitions: 12 });
    await send(
      topic,
      numbers(0, 12).map((n) => record(n, { partition: n })),
    );
    const { leader } = Topic.prototype;
    const tries = Array(12).fill(0);
    vi.spyOn(Topic.prototype, 'leader').mockImplementation(function (partition) {
      return tries[partition]++ < 8 ? Promise.reject(new RetryableError('away')) : leader.call(this, partition);
    });
    const warned = vi.spyOn(process, 'emitWarning');
    expect(numbersOf(await reader(topic)())).toEqual(numbers(0, 12));
    expect(warned).not.toHaveBeenCalled();
  });
});

describeWith('kafka', 'transactions', () => {
  test('an aborted record never arrives, though its key is four zero bytes', async () => {
    const [topic, producer] = [await newTopic(), await transactional()];
    const key = Buffer.alloc(4);
    await transact(producer, 'abort', topic, records(0, 3, { key }));
    await transact(producer, 'commit', topic, records(3, 5, { key }));
    await until(async () => expect(numbersOf(await reader(topic)())).toEqual([3, 4]));
  });

  // The broker lists transactions in the order of their ends. Batches of one row fetch from inside both.
  test.each([1, 1000])(
    'aborted records never arrive when two open transactions end in the other order, in batches of %d',
    async (batchRows) => {
      const [topic, a, b] = [await newTopic(), await transactional(), await transactional()];
      await Promise.all([a.begin(), b.begin()]);
      for (const n of numbers(0, 4)) {
        for (const producer of [a, b]) await producer.send(topic, [record(-1)]);
        await send(topic, [record(n)]);
      }
      await b.abort();
      await a.abort();
      await transact(a, 'commit', topic, [record(4)]);
      await until(async () => expect(await javaTool().consume(topic)).toHaveLength(5));
      expect(numbersOf(await reader(topic)({}, { batchRows }))).toEqual(numbers(0, 5));
      const [, { timestamp }] = await javaTool().consume(topic);
      expect(numbersOf(await reader(topic)({ startAt: { timestamp } }))).toEqual(numbers(1, 5));
    },
  );

  test('aborted records are skipped anywhere in a range, and an open transaction holds back all after it', async () => {
    const [topic, producer] = [await newTopic(), await transactional()];
    const read = reader(topic);
    const settled = (count) => until(async () => expect(await javaTool().consume(topic)).toHaveLength(count));
    for (const [ending, n] of [
      ['abort', -1],
      ['commit', 0],
      ['abort', -1],
      ['commit', 1],
      ['abort', -1],
    ])
      await transact(producer, ending, topic, [record(n)]);
    await settled(2);
    expect(numbersOf(await read())).toEqual([0, 1]);
    await transact(producer, 'abort', topic, records(-5, 0));
    await producer.begin();
    await producer.send(topic, [record(2)]);
    await send(topic, [record(3)]);
    expect(numbersOf(await read())).toEqual([]);
    await producer.commit();
    await settled(4);
    expect(numbersOf(await read())).toEqual([2, 3]);
  });
});

describeWith('kafka', 'positions', () => {
  test('startAt counts for a new checkpoint alone, even if its first run had no batch', async () => {
    const topic = await newTopic({ partitions: 2 });
    await send(
      topic,
      numbers(0, 6).map((n) => record(n, { timestamp: 1000 * n, partition: n < 2 ? 0 : 1 })),
    );
    const [latest, timed] = [reader(topic), reader(topic)];
    expect(numbersOf(await latest({ startAt: 'latest' }))).toEqual([]);
    expect(numbersOf(await timed({ startAt: { timestamp: new Date(3500) } }))).toEqual([4, 5]);
    await send(topic, [record(6, { partition: 0 })]);
    expect(numbersOf(await latest({ startAt: 'latest' }))).toEqual([6]);
    expect(numbersOf(await timed({ startAt: 'earliest' }))).toEqual([6]);
  });

  test('a partition that is added is read from its start, and a consumer group shows the offsets', async () => {
    const [topic, name] = [await newTopic(), uniqueName()];
    const options = { trigger: 20, checkpoint: scratch()(), name };
    const run = await follow(readStream(source(topic, { startAt: 'latest' }), counted).writeStream(nowhere, options));
    await send(topic, records(0, 2));
    await until(() => expect(numbersOf(run)).toEqual([0, 1]));
    await javaTool().addPartitions(topic, 2);
    await (await javaTool().producer()).send(topic, records(2, 5, { partition: 1 }));
    await until(() => expect(numbersOf(run)).toEqual(numbers(0, 5)));
    await run.query.stop();
    expect(await javaTool().committedOffsets(`millrace-${name}`)).toEqual({ [topic]: { 0: 2, 1: 3 } });
  });

  test('offsets that have aged out stop the query, which can be told to go on and record them', async () => {
    const topic = await newTopic();
    const read = reader(topic);
    await send(topic, records(0, 3));
    await javaTool().deleteRecords(topic, 0, 1);
    expect(numbersOf(await read())).toEqual([1, 2]);
    await send(topic, records(3, 10));
    await javaTool().deleteRecords(topic, 0, 8);
    await expect(read()).rejects.toMatchObject(
      failure('INPUT_GONE', /\[0]: offsets 3 to 7 .*deleted.*\n.*--skip-missing/),
    );
    const run = await read({ skipMissing: true });
    expect(numbersOf(run)).toEqual([8, 9]);
    expect(run.rejected).toEqual([
      { kind: 'gap', reason: expect.stringContaining('offsets 3 to 7'), position: expect.anything() },
    ]);
  });

  test.each([1, 5, 9])('a topic of 5 records that is made again with %d stops the query', async (count) => {
    const topic = await newTopic();
    const read = reader(topic);
    await send(topic, records(0, 5));
    await read();
    await javaTool().deleteTopic(topic);
    await javaTool().createTopic(topic);
    await (await javaTool().producer()).send(topic, records(100, 100 + count));
    await expect(read()).rejects.toMatchObject(failure('INPUT_GONE', 'deleted and made again'));
    expect(numbersOf(await read({ skipMissing: true }))).toEqual(numbers(100, 100 + count));
    expect((await read()).rows).toEqual([]);
  });
});

describeWith('kafka', 'the watermark', () => {
  const timed = { n: t.int(), ts: t.timestamp({ unit: 'ms' }) };
  const at = (ts, partition) => ({ value: JSON.stringify({ n: ts, ts }), partition });
  const inOrder = (topic, options, writeOptions) =>
    readStream(source(topic), timed)
      .withWatermark('ts', 10, options)
      .deduplicate({ key: 'n', within: 1 })
      .writeStream(nowhere, { checkpoint: scratch()(), ...writeOptions });

  test('is not fooled by a backlog in which one partition is far denser', async () => {
    const topic = await newTopic({ partitions: 2 });
    await send(
      topic,
      numbers(1, 3001).map((ts) => at(ts, ts % 30 === 0 ? 0 : 1)),
    );
    const run = await finish(inOrder(topic, {}, { trigger: 'drain', batchRows: 100 }));
    expect(numbersOf(run)).toEqual(numbers(1, 3001));
    expect(Math.max(...run.progress.map(({ heldRows }) => heldRows))).toBeLessThan(500);
  });

  test.each([
    ['mapBatch', (stream) => stream.mapBatch((rows) => rows.map((row) => ({ ...row })).reverse())],
    ['a state function', (stream) => stream.groupByKey('n').flatMapGroupsWithState((_, rows) => rows)],
  ])('does not follow the fastest partition after %s', async (_, step) => {
    const topic = await newTopic({ partitions: 2 });
    const job = step(readStream(source(topic), timed))
      .withWatermark('ts', 10)
      .deduplicate({ key: 'n', within: 1 })
      .writeStream(nowhere, { checkpoint: scratch()(), trigger: 'availableNow' });
    await send(topic, [at(100, 1), at(300, 1), at(200, 0), at(5000, 0)]);
    expect(numbersOf(await finish(job))).toEqual([100, 200]);
    await send(topic, [at(400, 1), at(500, 1)]);
    expect(numbersOf(await finish(job))).toEqual([300, 400]);
  });

  test('names a partition that has held it back for long', async () => {
    const topic = await newTopic({ partitions: 2 });
    await send(topic, [at(5000, 0)]);
    let ahead = 0;
    const scheduler = { now: () => Date.now() + ahead, schedule: asyncScheduler.schedule.bind(asyncScheduler) };
    const run = await follow(inOrder(topic, {}, { trigger: 20 }), { scheduler });
    await run.query.processAllAvailable();
    expect(run.warnings).toEqual([]);
    ahead = 60_000;
    await until(() => expect(run.warnings.join()).toMatch(/\[1] has had no input.*idleAfter/));
  });

  test('waits for a silent partition until idleAfter, and never moves back when that wakes', async () => {
    const topic = await newTopic({ partitions: 2 });
    await send(topic, [at(100, 1), at(200, 0), at(5000, 0)]);
    const run = await follow(inOrder(topic, { idleAfter: 1500 }, { trigger: 20 }));
    await run.query.processAllAvailable();
    expect(run.rows).toEqual([]);
    let ts = 5000;
    await until(async () => {
      await send(topic, [at(++ts, 0)]);
      expect(numbersOf(run).slice(0, 2)).toEqual([100, 200]);
    });
    await send(topic, [at(300, 1)]);
    await until(() => expect(run.progress.some(({ lateRows }) => lateRows === 1)).toBe(true));
    const watermarks = run.progress.map(({ watermark }) => watermark);
    expect(watermarks).toEqual(watermarks.toSorted((a, b) => a - b));
  });
});

describeWith('kafka', 'connecting', () => {
  const { ssl, saslSsl, saslPlaintext, ca, username, password } = kafka?.secure ?? {};
  const login = (mechanism, secret = password) => ({ mechanism, username, password: secret });

  test.each([
    ['TLS', { brokers: ssl, ssl: { ca } }],
    ['PLAIN over TLS', { brokers: saslSsl, ssl: { ca }, sasl: login('plain') }],
    ['SCRAM-SHA-256 over TLS', { brokers: saslSsl, ssl: { ca }, sasl: login('scram-sha-256') }],
    ['SCRAM-SHA-512', { brokers: saslPlaintext, sasl: login('scram-sha-512') }],
  ])('works with %s, and stores no secret', async (_, options) => {
    const topic = await newTopic();
    await send(topic, [record(1)]);
    const run = await reader(topic)(options);
    expect(numbersOf(run)).toEqual([1]);
    expect(allText(run.checkpoint)).not.toContain(password);
  });

  test.concurrent.each([
    ['topic', {}, 'INPUT_NOT_FOUND', 'There is no topic "absent"'],
    ['password', { brokers: saslPlaintext, sasl: login('plain', 'hunter2') }, 'ACCESS_DENIED', 'password'],
    [
      'SCRAM password',
      { brokers: saslPlaintext, sasl: login('scram-sha-256', 'hunter2') },
      'ACCESS_DENIED',
      'password',
    ],
    ['authority', { brokers: ssl, ssl: true }, 'CONNECTION_FAILED', 'certificate'],
    ['port, which wants TLS', { brokers: ssl }, 'CONNECTION_FAILED', 'TLS'],
    ['port, which wants a login', { brokers: saslPlaintext }, 'CONNECTION_FAILED', 'login'],
    ['port, which takes no TLS', { ssl: true }, 'CONNECTION_FAILED', 'TLS'],
  ])('fails with a wrong %s, and says so', async (_, options, code, part) => {
    const error = await finish(readStream(source('absent', options), counted).writeStream(nowhere)).catch(
      (thrown) => thrown,
    );
    expect(error).toMatchObject(failure(code, part));
    expect(error.message).not.toContain('hunter2');
  });
});
