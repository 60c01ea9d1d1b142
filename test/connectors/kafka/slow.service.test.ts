import { fromKafka, readStream } from 'millrace';
import { asyncScheduler } from 'rxjs';
import { afterEach, expect, test, vi } from 'vitest';
import { readLines, scratch } from '../../support/folders.js';
import { finish, nowhere, start } from '../../support/jobs.js';
import {
  committed,
  counted,
  failOnce,
  labelled,
  noise,
  numbers,
  numbersOf,
  parsed,
  proxy,
  record,
  sink,
  write,
} from '../../support/kafka.js';
import { describeWith, javaTool, kafka, newTopic, uniqueName } from '../../support/services.js';

const PRODUCE = 0;
const noisy = (count) => numbers(0, count).map((n) => ({ n, id: noise(n, 180) }));
const markersOf = async (topic) => parsed(await javaTool().consume(`${topic}-millrace-commits`));

/** A link on which a request takes as long as at 100 KB a second, by a clock that is set forward so that no test waits. */
async function slowLink() {
  let ahead = 0;
  const intercept = (key, request) => {
    if (key === PRODUCE) ahead += request.length / 100;
  };
  const scheduler = { now: () => Date.now() + ahead, schedule: asyncScheduler.schedule.bind(asyncScheduler) };
  return { brokers: (await proxy({ intercept })).address, environment: { scheduler } };
}

afterEach(() => vi.restoreAllMocks());

describeWith('kafka', 'on a slow link', () => {
  test('rows go in transactions of seconds, in their order, and none is aborted', async () => {
    const [topic, { brokers, environment }] = [await newTopic(), await slowLink()];
    await write(noisy(30_000), sink(topic, { brokers, compression: 'none' }), undefined, labelled, environment);
    const all = await javaTool().consume(topic, { 'isolation.level': 'read_uncommitted' });
    expect(
      parsed(all)
        .map(({ n }) => n)
        .join(),
    ).toBe(numbers(0, 30_000).join());
    const starts = [...(await markersOf(topic)).map(({ offsets }) => offsets[0][1]), 30_000];
    // 7,000 records take 15 seconds.
    expect(Math.max(...starts.slice(1).map((start, i) => start - starts[i]))).toBeLessThan(7000);
  });

  test.each([
    ['send', 'after', 2],
    ['commit', 'before', 2],
    ['commit', 'after', 1],
    ['commit', 'after', 2],
  ])(
    'a crash at %s, %s it takes effect for time %d inside a chunk, doubles and loses nothing',
    async (method, when, nth) => {
      const [topic, { brokers, environment }, at] = [await newTopic({ partitions: 3 }), await slowLink(), scratch()];
      failOnce(method, when, new Error('crash'), nth);
      const target = sink(topic, { brokers, keyColumn: 'id' });
      await expect(write(noisy(14_000), target, at(), labelled, environment)).rejects.toThrow('crash');
      expect((await markersOf(topic)).every(({ chunk }) => chunk === -1)).toBe(true);
      // The link is fast now, so the rest is cut in other places.
      await write([], sink(topic, { keyColumn: 'id' }), at());
      expect((await committed(topic)).sort((a, b) => a - b).join()).toBe(numbers(0, 14_000).join());
    },
  );

  test('a refused record is rejected once, though the next try cuts its chunk in other places', async () => {
    const [topic, { brokers, environment }, at] = [await newTopic(), await slowLink(), scratch()];
    const rows = noisy(6000).map((row) => (row.n % 1000 === 500 ? { ...row, id: noise(row.n, 60_000) } : row));
    failOnce('begin', 'before');
    await expect(write(rows, sink(topic), at())).rejects.toThrow('crash');
    await javaTool().deleteTopic(topic);
    await javaTool().createTopic(topic, { config: { 'max.message.bytes': 30_000 } });
    vi.restoreAllMocks();
    failOnce('commit', 'before');
    await expect(write([], sink(topic), at())).rejects.toThrow('crash');
    await write([], sink(topic, { brokers }), at(), labelled, environment);
    expect(
      readLines(at('rejected'))
        .map(({ raw }) => JSON.parse(raw).n)
        .sort((a, b) => a - b),
    ).toEqual([500, 1500, 2500, 3500, 4500, 5500]);
    expect(await committed(topic)).toHaveLength(5994);
  });

  test('an answer that keeps coming is waited for, however long it takes', async () => {
    const [topic, link] = [await newTopic(), await proxy({ down: 200_000 })];
    await javaTool().send(
      topic,
      numbers(0, 600).map((n) => record(n, { key: noise(n, 1000) })),
    );
    // Three seconds of this link are a minute by this clock.
    const scheduler = {
      now: () => 20 * Date.now(),
      schedule: (work, millis = 0, state) => asyncScheduler.schedule(work, millis / 20, state),
    };
    const job = readStream(fromKafka({ brokers: link.address, topic }), counted).writeStream(nowhere, {
      trigger: 'drain',
    });
    const run = await finish(job, { scheduler });
    expect([numbersOf(run), run.warnings]).toEqual([numbers(0, 600), []]);
  });
});

describeWith('kafka', 'under a quota', () => {
  test('a reader says that it is held to one, and not that Kafka is away', async () => {
    const [topic, clientId] = [await newTopic(), uniqueName()];
    await javaTool().setQuota(clientId, { consumer_byte_rate: 100_000 });
    await javaTool().send(
      topic,
      numbers(0, 1100).map((n) => record(n, { key: noise(n, 1000) })),
    );
    const run = await start(
      readStream(fromKafka({ brokers: kafka.address, topic, clientId }), counted).writeStream(nowhere),
    );
    await vi.waitUntil(() => run.warnings.length > 0, { timeout: 30_000 });
    await run.query.stop();
    expect(run.warnings[0]).toContain("this client's quota");
  });
});
