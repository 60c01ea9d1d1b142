// What hosted clusters refuse or lack, imitated by a policy on the real broker or by a proxy in front of it.
import { fromKafka, readStream, t } from 'millrace';
import { expect, onTestFinished, test, vi } from 'vitest';
import { cli } from '../../support/cli.js';
import { effort } from '../../support/effort.js';
import { allText, scratch } from '../../support/folders.js';
import { failure, finish, nowhere, start } from '../../support/jobs.js';
import {
  committed,
  counted,
  numbers,
  numbersOf,
  proxy,
  reader,
  record,
  records,
  rowsOf,
  sink,
  write,
} from '../../support/kafka.js';
import { changeSource } from '../../support/seams.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../../support/services.js';

const [PRODUCE, FETCH, METADATA, END_TXN] = [0, 1, 3, 26];
const until = (check) => vi.waitFor(check, { timeout: 60_000 });

/** Has the broker refuse a request of one batch, by spoiling its checksum, and then puts another code in the answer. */
function refuseBatch(request, topic, code) {
  request[request.length - 1] ^= 1;
  return (response) => response.writeInt16BE(code, response.indexOf(topic) + topic.length + 8);
}

async function follow(job) {
  const run = await start(job);
  onTestFinished(() => run.query.stop());
  return run;
}

describeWith('kafka', 'the marker topic', () => {
  test.each([
    ['confluent', String(50 * 2 ** 20)],
    ['serverless', String(2 ** 30)],
  ])('is made under the policy %s', async (policy, segmentBytes) => {
    const topic = uniqueName(policy);
    await javaTool().createTopic(topic);
    await write(rowsOf(0, 2), sink(topic));
    expect(await committed(topic)).toEqual([0, 1]);
    expect(await javaTool().topicConfig(`${topic}-millrace-commits`)).toMatchObject({
      'cleanup.policy': 'compact',
      'segment.bytes': segmentBytes,
    });
  });

  test("is refused in the broker's own words", async () => {
    const topic = uniqueName('full');
    await javaTool().createTopic(topic);
    await expect(write(rowsOf(0, 2), sink(topic))).rejects.toMatchObject(
      failure('SINK_FAILED', 'has all the partitions'),
    );
  });
});

describeWith('kafka', 'the requests of Azure Event Hubs', () => {
  const versions = { [PRODUCE]: 7, [FETCH]: 6, [METADATA]: 5, 23: -1 };
  const withoutTransactions = { ...versions, 24: -1, [END_TXN]: -1 };

  test.each([
    versions,
    { [PRODUCE]: 3, [FETCH]: 4, [METADATA]: 4 },
    { [PRODUCE]: 5, [FETCH]: 8, [METADATA]: 7 },
    { [FETCH]: 10, [METADATA]: 9 },
  ])('are enough to write and to read: %j', async (own) => {
    const [topic, { address: brokers }] = [await newTopic({ partitions: 2 }), await proxy({ versions: own })];
    const [read, at] = [reader(topic), scratch()];
    for (const from of [0, 50]) {
      await write(
        numbers(from, from + 50).map((n) => ({ n, id: `${n}` })),
        sink(topic, { brokers, keyColumn: 'id' }),
        at(),
      );
      expect(await committed(topic)).toHaveLength(from + 50);
      expect(numbersOf(await read({ brokers })).sort((a, b) => a - b)).toEqual(numbers(from, from + 50));
    }
  });

  test('without transactions, toKafka says which tiers have them', async () => {
    const [topic, { address: brokers }] = [await newTopic(), await proxy({ versions: withoutTransactions })];
    await expect(write(rowsOf(0, 1), sink(topic, { brokers }))).rejects.toMatchObject(
      failure('SINK_FAILED', /no transactions.*\n.*Premium/),
    );
  });

  test('without compression, replay sends its records as they are', async () => {
    const topic = await newTopic();
    const intercept = (key, request) =>
      key === PRODUCE && request.includes(Buffer.of(0x1f, 0x8b, 8)) ? refuseBatch(request, topic, 43) : undefined;
    const { address } = await proxy({ versions: withoutTransactions, intercept });
    const at = scratch({ 'in.csv': ['n', ...numbers(0, 500)].join('\n') });
    const { status, stderr } = await cli(at(), `replay in.csv --to kafka://${address}/${topic}`);
    expect([status, stderr]).toEqual([0, expect.stringContaining('go uncompressed')]);
    expect(await committed(topic)).toEqual(numbers(0, 500));
  });
});

describeWith('kafka', 'an error that is newer than kafkajs', () => {
  test.each([
    [PRODUCE, 100],
    [PRODUCE, 120],
    [END_TXN, 90],
  ])('to the request %d, with the code %d, is tried again', async (refusedKey, code) => {
    const topic = await newTopic();
    let refusals = 0;
    const intercept = (key, request) => {
      if (key !== refusedKey || refusals++ > 0) return undefined;
      return key === PRODUCE ? refuseBatch(request, topic, code) : (response) => response.writeInt16BE(code, 12);
    };
    await write(rowsOf(0, 3), sink(topic, { brokers: (await proxy({ intercept })).address }));
    expect([await committed(topic), refusals > 0]).toEqual([[0, 1, 2], true]);
  });
});

describeWith('kafka', 'while a partition has no leader', () => {
  const timed = { n: t.int(), ts: t.timestamp({ unit: 'ms' }) };
  const at = (n, partition) => ({ value: JSON.stringify({ n, ts: n }), partition });
  const inOrder = (stream) => stream.withWatermark('ts', 10, { idleAfter: 1 }).deduplicate({ key: 'n', within: 1 });

  async function setUp(steps, plan = (own) => own) {
    const [topic, outage] = [await newTopic({ partitions: 2 }), { lasts: true }];
    // No error, the partition 1, and the leader 1.
    const entry = Buffer.from('00000000000100000001', 'hex');
    const intercept = (key) =>
      key === METADATA && outage.lasts
        ? (response) => response.writeInt32BE(-1, response.lastIndexOf(entry) + 6)
        : undefined;
    const { address: brokers } = await proxy({ intercept });
    await javaTool().send(topic, [at(100, 1), at(200, 0), at(5000, 0)]);
    const job = steps(readStream(fromKafka({ brokers, topic }), timed)).writeStream(nowhere, {
      trigger: 20,
      checkpoint: scratch()(),
    });
    return { outage, run: await follow({ plan: plan(job.plan) }) };
  }

  test('a job without event time goes on with the others', async () => {
    const { outage, run } = await setUp((stream) => stream);
    await until(() => expect(numbersOf(run)).toEqual([200, 5000]));
    expect(run.warnings).toEqual([expect.stringContaining('[1] has no leader. The other partitions go on')]);
    outage.lasts = false;
    await until(() => expect(numbersOf(run)).toEqual([200, 5000, 100]));
  });

  test.each([
    ['of the source', undefined, 'is away: partition 1'],
    // As in SQL, with a watermark on a computed column.
    [
      'that the job computes',
      (plan) => changeSource(plan, { schema: { ...plan.sources[0].schema, time: undefined } }),
      'go on',
    ],
  ])('no row of it gets late by a time %s, whatever idleAfter says', async (_, plan, warning) => {
    const { outage, run } = await setUp(inOrder, plan);
    await until(() => expect(run.warnings.join()).toContain(warning));
    if (plan) await until(() => expect(run.progress.at(-1)?.heldRows).toBe(2));
    outage.lasts = false;
    await until(() => expect(numbersOf(run).slice(0, 2)).toEqual([100, 200]));
  });
});

describeWith('kafka', 'OAUTHBEARER', () => {
  const { saslPlaintext: brokers } = kafka?.secure ?? {};
  const part = (json) => Buffer.from(JSON.stringify(json)).toString('base64url');
  const tokenFor = (seconds) =>
    `${part({ alg: 'none' })}.${part({ sub: 'millrace', exp: Date.now() / 1000 + seconds })}.`;
  const login = (oauthBearerProvider) => ({ brokers, sasl: { mechanism: 'oauthbearer', oauthBearerProvider } });

  test('gets a new token before its session ends, also for the heartbeats of a group', async () => {
    const [topic, at, said, rows] = [await newTopic(), scratch(), [], []];
    const tokens = [];
    // A session is renewed ten seconds before it ends.
    const options = login(async () => ({ value: tokens[tokens.push(tokenFor(12)) - 1], extensions: { pool: 'a' } }));
    const query = await readStream(fromKafka({ topic, ...options }), counted)
      .writeStream(nowhere, { trigger: 50, checkpoint: at(), group: uniqueName() })
      .launch({ log: (line) => said.push(line) });
    onTestFinished(() => query.stop());
    query.output$.subscribe((batch) => rows.push(...batch));
    await query.processAllAvailable();
    // The task and the heartbeats have a connection each, so in the long run this outlasts a token.
    const first = tokens.length;
    await until(() => expect(tokens.length).toBeGreaterThanOrEqual(first + effort(4, 16)));
    await javaTool().send(topic, records(0, 2));
    await until(() => expect(numbersOf({ rows })).toEqual([0, 1]));
    await query.stop();
    await query.awaitTermination();
    expect(said.filter((line) => line.includes('warning'))).toEqual([]);
    for (const token of tokens) expect(allText(at())).not.toContain(token);
  });

  test.concurrent.each([
    ['has expired', async () => ({ value: tokenFor(-60) }), 'ACCESS_DENIED', 'refused the token'],
    ['is not in { value }', async () => tokenFor(60), 'INVALID_OPTION', '{ value }'],
    ['cannot be had', () => Promise.reject(new Error('No credentials')), 'CONNECTION_FAILED', 'No credentials'],
  ])('says when a token %s, and does not show it', async (_, provider, code, text) => {
    const job = readStream(fromKafka({ topic: 'absent', ...login(provider) }), counted).writeStream(nowhere);
    const error = await finish(job).catch((thrown) => thrown);
    expect(error).toMatchObject(failure(code, text));
    expect(error.message).not.toContain(part({ alg: 'none' }));
  });

  test('on the command line takes the token from a file', async () => {
    const [topic, out, at] = [await newTopic(), await newTopic(), scratch({ token: `${tokenFor(600)}\n` })];
    await javaTool().send(topic, [record(1), record(1), record(2)]);
    const command = `dedup kafka://${brokers}/${topic} --out kafka://${brokers}/${out} --checkpoint state`;
    expect(await cli(at(), command, '', { MILLRACE_KAFKA_TOKEN_FILE: 'token' })).toMatchObject({ status: 0 });
    expect(await committed(out)).toEqual([1, 2]);
  });
});
