import { setTimeout as sleep } from 'node:timers/promises';
import { fromKafka, readStream } from 'millrace';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { startKafkaCluster } from '../../../services/kafka.mjs';
import { startKafkaProxy } from '../../../services/kafka-proxy.mjs';
import { cli, launchCli } from '../../support/cli.js';
import { scratch } from '../../support/folders.js';
import { nowhere, start } from '../../support/jobs.js';
import { counted, noise, numbers, numbersOf, parsed, record, records } from '../../support/kafka.js';
import { until } from '../../support/running.js';
import { describeWith, javaTool, kafka, newTopic, startJavaTool, uniqueName } from '../../support/services.js';
import { tellTruncationStories } from './truncation-stories.js';

const ROWS = 30_000;
const ascending = (all) => all.toSorted((a, b) => a - b);

async function startThree(options) {
  const brokers = await startKafkaCluster(3, options);
  const tool = startJavaTool(brokers[0].address);
  const stop = () => Promise.all([tool.stop(), ...brokers.map((broker) => broker.kill())]);
  return { brokers, tool, address: brokers[0].address, stop };
}

const numbersIn = async (tool, topic, config) => ascending(parsed(await tool.consume(topic, config)).map(({ n }) => n));

/** Sends 30,000 rows of 6 MB, and as much in keys. Gives how many records were aborted. */
async function sendSlowly(tool, address, topic, env, flags, kills) {
  const at = scratch({
    'in.jsonl': numbers(0, ROWS)
      .map((n) => `${JSON.stringify({ n, id: noise(n, 180) })}\n`)
      .join(''),
  });
  const command = `dedup in.jsonl --key id --out kafka://${address}/${topic} --checkpoint state${flags}`;
  for (let kill = 0, seen = 0; kill < kills; kill++) {
    const run = launchCli(at(), command, env);
    await until(run, () => sleep(500).then(async () => (await numbersIn(tool, topic)).length > seen));
    await sleep(1500 * kill);
    run.child.kill('SIGKILL');
    await run.ended;
    seen = (await numbersIn(tool, topic)).length;
    expect(seen).toBeLessThan(ROWS);
  }
  expect(await cli(at(), command, '', env)).toMatchObject({ status: 0, stderr: expect.not.stringContaining('away') });
  expect((await numbersIn(tool, topic)).join()).toBe(numbers(0, ROWS).join());
  return (await numbersIn(tool, topic, { 'isolation.level': 'read_uncommitted' })).length - ROWS;
}

const slowRuns = [
  ['', 0],
  [' --compression none', 0],
  [' --compression none', 3],
];

describeWith('kafka', 'after an unclean election among three brokers', () => {
  tellTruncationStories(async () => {
    const cluster = await startThree();
    const { tool, brokers } = cluster;
    const [, leader, laggard] = brokers;
    await tool.createTopic('__consumer_offsets', { replicas: [[1]], config: { 'cleanup.policy': 'compact' } });
    return {
      ...cluster,
      newTopic: (topic) => tool.createTopic(topic, { replicas: [[2, 3]] }),
      async keep(topics) {
        await laggard.stop();
        for (const topic of topics) await tool.awaitInSync(topic, 0, 1);
      },
      async lose(topics) {
        await leader.kill();
        for (const topic of topics) await tool.awaitInSync(topic, 0, 0);
        await laggard.start();
        for (const topic of topics) await tool.electUnclean(topic, 0);
      },
    };
  });
});

describeWith('kafka', 'three brokers with ACLs', () => {
  const replicas = [
    [1, 2, 3],
    [2, 3, 1],
    [3, 1, 2],
  ];
  let cluster: Awaited<ReturnType<typeof startThree>>;
  beforeAll(async () => {
    const config = {
      'authorizer.class.name': 'org.apache.kafka.metadata.authorizer.StandardAuthorizer',
      // Whoever comes without a login: the brokers, the Java tool, and the tests that are not about rights.
      'super.users': 'User:ANONYMOUS',
      'offsets.topic.replication.factor': 3,
      'transaction.state.log.replication.factor': 3,
    };
    cluster = await startThree({ secure: true, config });
  }, 600_000);
  afterAll(() => cluster?.stop());

  async function replicated(own = replicas) {
    const topic = uniqueName();
    await cluster.tool.createTopic(topic, { replicas: own });
    return topic;
  }

  test("each right that is lacking is named, and those of the manual's table are enough", async () => {
    const { tool, brokers } = cluster;
    const { saslPlaintext, username, password } = brokers[0].secure;
    const [input, output, at] = [await replicated(), await replicated(), scratch()];
    const markers = `${output}-millrace-commits`;
    await tool.send(input, records(0, 10));
    const run = () =>
      cli(at(), `dedup kafka://${saslPlaintext}/${input} --out kafka://${saslPlaintext}/${output} --checkpoint .`, '', {
        MILLRACE_KAFKA_USERNAME: username,
        MILLRACE_KAFKA_PASSWORD: password,
      });
    for (const [named, ...right] of [
      [`on the topic ${input}`, 'read', 'topic', input],
      [`on the topic ${output}`, 'write', 'topic', output],
      [`on the topic ${markers}`, 'read', 'topic', markers],
      [`${markers}, on which millrace records what it has published, cannot be created`, 'create', 'topic', markers],
      ['Write on the transactional id millrace-', 'write', 'transactional_id', 'millrace-', 'PREFIXED'],
      [`Write on the topic ${markers}`, 'write', 'topic', markers],
    ]) {
      // Brokers hear of a right one after another.
      await expect.poll(async () => (await run()).stderr, { timeout: 60_000 }).toContain(named);
      await tool.allow(username, ...right);
    }
    await expect.poll(async () => (await run()).status, { timeout: 60_000 }).toBe(0);
    expect(await numbersIn(tool, output)).toEqual(numbers(0, 10));
  });

  test.each(slowRuns)('under a quota of 50 KB a second, rows come once:%s, with %d kills', async (flags, kills) => {
    const clientId = uniqueName();
    await cluster.tool.setQuota(clientId, { producer_byte_rate: 50_000 });
    // Each broker has the quota for itself.
    const topic = await replicated(Array(6).fill([1, 2, 3]));
    const aborted = await sendSlowly(
      cluster.tool,
      cluster.address,
      topic,
      { MILLRACE_KAFKA_CLIENT_ID: clientId },
      flags,
      kills,
    );
    expect(aborted).toBeLessThanOrEqual(kills * 7000);
  });

  test('a group loses and doubles nothing while brokers are stopped and killed, and takes no election for a loss', async () => {
    const { tool, brokers, address } = cluster;
    const [input, output] = [await replicated(), await replicated()];
    const topics = `kafka://${address}/${input} --out kafka://${address}/${output}`;
    const run = launchCli(
      scratch()(),
      `dedup ${topics} --key n --checkpoint . --group ${uniqueName()} --follow --trigger 100ms`,
    );
    let sent = 0;
    const send = async () => {
      await tool.send(
        input,
        numbers(sent, sent + 500).flatMap((n) => [0, 1].map((i) => record(n, { partition: (n + i) % 3 }))),
      );
      sent += 500;
    };
    // Java's admin client can fail while a broker comes or goes.
    const caughtUp = () => until(run, async () => (await numbersIn(tool, output).catch(() => [])).length >= sent);
    for (const [broker, outage] of [
      [brokers[1], 'stop'],
      [brokers[2], 'kill'],
    ]) {
      await send().then(caughtUp).then(send);
      await broker[outage]();
      await send().then(caughtUp);
      await broker.start();
      for (const partition of [0, 1, 2]) await tool.awaitInSync(input, partition, 3);
    }
    await send().then(caughtUp);
    expect((await numbersIn(tool, output)).join()).toBe(numbers(0, sent).join());
  });

  test('the other partitions go on while the only broker of one is down', async () => {
    const { tool, brokers, address } = cluster;
    const topic = await replicated([[1], [3]]);
    await tool.send(topic, [record(0, { partition: 0 }), record(1, { partition: 1 })]);
    await brokers[2].stop();
    const run = await start(
      readStream(fromKafka({ brokers: address, topic }), counted).writeStream(nowhere, { trigger: 50 }),
    );
    onTestFinished(() => run.query.stop());
    await tool.send(topic, [record(2, { partition: 0 })]);
    await vi.waitFor(() => expect(numbersOf(run)).toEqual([0, 2]), { timeout: 60_000 });
    await brokers[2].start();
    await vi.waitFor(() => expect(numbersOf(run)).toEqual([0, 2, 1]), { timeout: 60_000 });
  });
});

// With one broker, since a client would get round the proxy by asking another for its address.
describeWith('kafka', 'a slow link', () => {
  test.each(slowRuns)('through a link of 100 KB a second, rows come once:%s, with %d kills', async (flags, kills) => {
    const link = await startKafkaProxy(kafka.address, { up: 100_000, down: 100_000 });
    onTestFinished(link.stop);
    const aborted = await sendSlowly(javaTool(), link.address, await newTopic({ partitions: 6 }), {}, flags, kills);
    expect(aborted).toBeLessThanOrEqual(kills * 7000);
    expect(link.sentBytes).toBeGreaterThan(4e6);
  });

  test('a record that alone takes longer than a transaction may is published in a longer one', async () => {
    const link = await startKafkaProxy(kafka.address, { up: 10_000 });
    onTestFinished(link.stop);
    const [topic, at] = [
      await newTopic(),
      scratch({ 'in.jsonl': `${JSON.stringify({ n: 1, id: noise(1, 700_000) })}\n` }),
    ];
    const command = `dedup in.jsonl --key n --out kafka://${link.address}/${topic} --checkpoint state --compression none`;
    expect(await cli(at(), command)).toMatchObject({ status: 0 });
    expect(await numbersIn(javaTool(), topic)).toEqual([1]);
  });
});
