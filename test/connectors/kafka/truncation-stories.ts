// What queries do when Kafka loses the records from offset 100 on, and gives their offsets to new ones. All stories
// share one outage: each function runs before it, and gives the one that runs after it.
import { join } from 'node:path';
import { foreachBatch, fromKafka, readStream } from 'millrace';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { temporaryFolder } from '../../../services/processes.mjs';
import { Topic } from '../../../src/connectors/kafka/client/topic.js';
import { FetchPositions } from '../../../src/connectors/kafka/source/fetch-positions.js';
import { readLines } from '../../support/folders.js';
import { failure, nowhere } from '../../support/jobs.js';
import { counted, numbers, numbersOf, records } from '../../support/kafka.js';

const gone = failure(
  'INPUT_GONE',
  /\[0] was read up to offset 200, but its records from 100 on were lost.*\n.*--skip-missing/,
);
const skipping = { skipMissing: true };
const fresh = (count) => numbers(1000, 1000 + count);

function queriesOf(tool, brokers, topic) {
  const folder = temporaryFolder('truncation');
  async function start(source = {}, options = {}, sink = nowhere) {
    const [checkpoint, rejected, rows] = [join(folder, 'checkpoint'), join(folder, 'rejected'), []];
    const query = await readStream(fromKafka({ brokers, topic, ...source }), counted)
      .writeStream(sink, { trigger: 'availableNow', checkpoint, rejected, ...options })
      .launch({ log: () => undefined });
    query.output$.subscribe((batch) => rows.push(...batch));
    const ended = query.awaitTermination().then(() => numbersOf({ rows }));
    ended.catch(() => undefined);
    return { query, rows, ended };
  }
  return {
    topic,
    start,
    read: async (...given) => (await start(...given)).ended,
    send: (from, to) => tool.producer().then((producer) => producer.send(topic, records(from, to))),
    gaps: () => readLines(join(folder, 'rejected')).map(({ kind, reason }) => `${kind}: ${reason}`),
  };
}

const stopped =
  (count, source = {}, options = {}) =>
  async ({ read, send, gaps }) => {
    await read(source, options);
    return async () => {
      await send(1000, 1000 + count);
      await expect(read(source, options)).rejects.toMatchObject(gone);
      expect(await read({ ...source, ...skipping }, options)).toEqual(fresh(count));
      expect(await read(source, options)).toEqual([]);
      expect(gaps()).toEqual([expect.stringMatching(/^gap: .*from 100 on were lost/)]);
    };
  };

const crashing = () => foreachBatch(() => expect.unreachable('crash'));

const STORIES = {
  'a query that was stopped notices, though the log is longer than it was': stopped(150),
  'a query that was stopped notices, though the log is just as long as it was': stopped(100),
  'a query that was stopped notices a shorter log, and does not go back to its start': stopped(50),
  'a query that started at the end and has had no batch notices': stopped(150, { startAt: 'latest' }),
  'a group notices': stopped(150, {}, { group: 'truncated' }),
  'a group that started at the end notices': stopped(150, { startAt: 'latest' }, { group: 'truncated-latest' }),

  async 'a position without an epoch, as earlier releases stored it, goes on at the first record of the new leader'(
    queries,
  ) {
    const without = vi.spyOn(FetchPositions.prototype, 'storedEpochs', 'get').mockReturnValue(undefined);
    return stopped(50)(queries).finally(() => without.mockRestore());
  },

  async 'a query that is running stops'({ start }) {
    const { query, ended } = await start({}, { trigger: 50 });
    await query.processAllAvailable();
    return () => expect(ended).rejects.toMatchObject(gone);
  },

  async 'a running query with skipMissing goes on where the logs diverge'({ start, send, gaps }) {
    const { query, ended } = await start(skipping, { trigger: 50 });
    await query.processAllAvailable();
    return async () => {
      await send(1000, 1150);
      await query.processAllAvailable().finally(() => query.stop());
      expect([await ended, gaps().length]).toEqual([[...numbers(0, 200), ...fresh(150)], 1]);
    };
  },

  async 'a drain notices between two fetches, and ends only after the new records'({ topic, start, read, send }) {
    await read();
    await send(200, 210);
    const { fetch } = Topic.prototype;
    let resume: (() => void) | undefined;
    vi.spyOn(Topic.prototype, 'fetch').mockImplementation(async function (request) {
      if (this.name === topic && !resume)
        await new Promise((resolve) => {
          resume = resolve;
        });
      return fetch.call(this, request);
    });
    const { ended } = await start(skipping, { trigger: 'drain' });
    await vi.waitUntil(() => resume, { timeout: 30_000 });
    return async () => {
      await send(1000, 1150);
      resume();
      expect(await ended).toEqual(fresh(150));
    };
  },

  async 'a planned batch is not run again on other records'({ read, send }) {
    await expect(read({}, {}, crashing())).rejects.toThrow('crash');
    return async () => {
      await send(1000, 1150);
      await expect(read()).rejects.toMatchObject(
        failure('INPUT_GONE', 'offsets 100 to 199 are still to be read, and were lost'),
      );
      expect(await read(skipping)).toEqual([...numbers(0, 100), ...fresh(150)]);
    };
  },

  async 'a batch that goes back records the gap, though it is run again'({ read, send, gaps }) {
    await read();
    return async () => {
      await send(1000, 1150);
      await expect(read(skipping, {}, crashing())).rejects.toThrow('crash');
      expect([await read(), gaps().length]).toEqual([fresh(150), 1]);
    };
  },

  async 'a query that had read none of the lost records goes on'({ start, read, send }) {
    const sink = foreachBatch(() => void run.then(({ query }) => query.stop()));
    const run = start({}, { batchRows: 60 }, sink);
    expect(await (await run).ended).toEqual(numbers(0, 60));
    return async () => {
      await send(1000, 1150);
      expect(await read()).toEqual([...numbers(60, 100), ...fresh(150)]);
    };
  },
};

/** `startCluster` gives its `address`, a Java `tool`, `newTopic`, `stop`, and `keep` and `lose`: what comes between those two is lost. */
export function tellTruncationStories(startCluster) {
  const endings = new Map();
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  beforeAll(async () => {
    cluster = await startCluster();
    const { tool, address } = cluster;
    const topics = Object.keys(STORIES).map((_, i) => `story-${i}`);
    for (const topic of topics) await cluster.newTopic(topic);
    for (const topic of topics) await tool.send(topic, records(0, 100));
    await cluster.keep(topics);
    for (const [i, [name, story]] of Object.entries(STORIES).entries()) {
      await tool.send(topics[i], records(100, 200));
      endings.set(name, await story(queriesOf(tool, address, topics[i])));
    }
    await cluster.lose(topics);
  }, 600_000);
  afterAll(async () => {
    vi.restoreAllMocks();
    await cluster?.stop();
  });
  test.each(Object.keys(STORIES))('%s', (name) => endings.get(name)());
}
