import { fromFiles, fromKafka, readStream, t, toJsonLines } from 'millrace';
import { expect, test } from 'vitest';
import { jsonLines, readLines, scratch } from '../../support/folders.js';
import { failure, finish, nowhere } from '../../support/jobs.js';
import { describeWith, javaTool, kafka, newTopic } from '../../support/services.js';

const reading = { id: t.string(), ts: t.timestamp() };
const stream = (topic, schema, { name, ...options } = {}) =>
  readStream(fromKafka({ brokers: [kafka.address], topic, ...options }), schema, { name });
const send = (topic, rows, more = {}) =>
  javaTool().send(
    topic,
    rows.map((row) => ({ value: JSON.stringify(row), ...more })),
  );
const at = (...times) => times.map((ts) => ({ id: 'a', ts }));
const once = (checkpoint) => ({ checkpoint, trigger: 'availableNow' });

describeWith('kafka', 'a job with several sources', () => {
  test('reads a list of topics as one source, whose watermark follows the slowest partition, and can gain a topic', async () => {
    const [eu, us, asia] = [await newTopic({ partitions: 2 }), await newTopic(), await newTopic()];
    const checkpoint = scratch()();
    const run = (topic) =>
      finish(
        stream(topic, { ...reading, from: t.string().from('$topic') })
          .withWatermark('ts', 0)
          .dropUnchanged({ key: 'id', value: 'ts' })
          .writeStream(nowhere, once(checkpoint)),
      );
    await send(eu, at(1000, 5000), { partition: 0 });
    await send(eu, at(2000), { partition: 1 });
    expect((await run(eu)).rows).toEqual([{ id: 'a', ts: 1000, from: eu }]);
    await send(us, at(3000, 9000));
    await send(eu, at(4000), { partition: 1 });
    await send(eu, at(6000), { partition: 0 });
    const { rows, progress } = await run([us, eu]);
    expect(rows.map(({ ts, from }) => [ts, from])).toEqual([
      [2000, eu],
      [3000, us],
    ]);
    expect(progress[0].sources).toEqual({ source: 4 });
    await expect(run([asia, eu])).rejects.toMatchObject(failure('CHECKPOINT_MISMATCH', us));
  });

  test('forgets a device that a tombstone removes from its table', async () => {
    const [readings, devices] = [await newTopic(), await newTopic()];
    const table = stream(
      devices,
      { id: t.string(), limit: t.double(), gone: t.boolean() },
      { name: 'devices', keyColumn: 'id', tombstones: 'gone' },
    );
    const job = stream(readings, reading, { name: 'readings' })
      .lookup(table, { on: 'id', deleteWhen: 'gone' })
      .writeStream(nowhere, once(scratch()()));
    await send(readings, at(1));
    await send(devices, [{ limit: 8 }], { key: 'a' });
    expect((await finish(job)).rows).toMatchObject([{ limit: 8 }]);
    await send(readings, at(2));
    await javaTool().send(devices, [{ key: 'a', value: null }]);
    expect(await finish(job)).toMatchObject({
      rows: [{ limit: null }],
      progress: [{ stateRows: 0 }, { outputRows: 1 }],
    });
  });

  test("pins the live side of concat at the first start, so that 'latest' loses nothing during the backfill", async () => {
    const topic = await newTopic();
    const path = scratch({ old: jsonLines(at(1, 2, 3)) });
    const job = (failsAt) =>
      readStream(fromFiles(path('old')), reading, { name: 'old' })
        .concat(stream(topic, reading, { name: 'live', startAt: 'latest' }))
        .filter(({ ts }) => ts !== failsAt || JSON.parse('{'))
        .writeStream(toJsonLines(path('out')), { trigger: 'availableNow', batchRows: 1 });
    await send(topic, at(3));
    await expect(finish(job(3))).rejects.toThrow();
    await send(topic, at(4, 5));
    await finish(job());
    expect(readLines(path('out')).map(({ ts }) => Date.parse(ts))).toEqual([1, 2, 3, 4, 5]);
  });

  test("keeps the start that 'latest' chose while the topic was the only source, and had no commit", async () => {
    const topic = await newTopic();
    const path = scratch({ other: jsonLines(at(1)) });
    const live = stream(topic, reading, { name: 'live', startAt: 'latest' });
    const both = live.union(readStream(fromFiles(path('other')), reading, { name: 'other' }));
    const run = (job) => finish(job.writeStream(nowhere, once(path('checkpoint'))));
    await run(live);
    expect((await run(both)).rows).toEqual(at(1));
    await send(topic, at(2));
    expect((await run(both)).rows).toEqual(at(2));
  });
});
