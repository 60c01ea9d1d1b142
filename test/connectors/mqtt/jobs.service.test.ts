import { fromFiles, fromMqtt, readStream, t } from 'millrace';
import { expect, test } from 'vitest';
import { ask, serve } from '../../support/dashboard.js';
import { jsonLines, scratch } from '../../support/folders.js';
import { finish, nowhere } from '../../support/jobs.js';
import { eventually, numbers, setUp, valuesOf } from '../../support/mqtt.js';
import { describeWith } from '../../support/services.js';

const reading = { room: t.string().from('$topic.1'), value: t.double() };
const streamOf = ({ url }, name, schema = reading) =>
  readStream(fromMqtt({ url, topic: `${name}/+` }), schema, { name });
const once = (stream, at, options = {}) =>
  finish(stream.writeStream(nowhere, { trigger: 'availableNow', checkpoint: at('state'), ...options }));

describeWith('mosquitto', 'fromMqtt in a job', () => {
  test('each source has its own session, also after a renaming, and a table of retained messages is read first', async () => {
    const [at, { proxy, device }] = [scratch(), await setUp({ proxy: { version5: 'refused' } })];
    for (const n of numbers(50)) await device.send(`limits/room${n}`, n, { retain: true });
    await device.send('readings/room49', 60, { retain: true });
    const joined = (readings) => readings.lookup(streamOf(proxy, 'limits'), { on: 'room', name: 'limit' });
    expect((await once(joined(streamOf(proxy, 'readings')), at)).rows).toEqual([
      { room: 'room49', value: 60, right_value: 49 },
    ]);
    await device.send('readings/room3', 1);
    const renamed = readStream(fromMqtt({ url: proxy.url, topic: 'readings/+' }), reading, { name: 'sensors' });
    expect((await once(joined(renamed), at)).rows).toEqual([{ room: 'room3', value: 1, right_value: 3 }]);
  });

  test('a join pairs the queues of two topics', async () => {
    const [at, { broker, device }] = [scratch(), await setUp()];
    const side = (name) => streamOf(broker, name, { ...reading, ts: t.timestamp() }).withWatermark('ts', '1m');
    const joined = side('set').join(side('got'), { on: 'room', within: '1s' });
    await once(joined, at);
    await device.send('set/hall', { ts: 1e12, value: 21 });
    await device.send('got/hall', { ts: 1e12 + 500, value: 20 });
    expect((await once(joined, at)).rows).toMatchObject([{ room: 'hall', value: 21, right_value: 20 }]);
  });

  test('behind a backfill its rows come last, and in a union beside it', async () => {
    const { broker, device } = await setUp();
    const at = scratch({ 'in.jsonl': jsonLines(numbers(5).map((value) => ({ room: 'hall', value }))) });
    const files = readStream(fromFiles(at('in.jsonl')), { room: t.string(), value: t.double() }, { name: 'files' });
    await device.send('live/hall', 5, { retain: true });
    expect(valuesOf(await once(files.concat(streamOf(broker, 'live')), at, { batchRows: 2 }))).toEqual(numbers(6));
    const union = await once(files.union(streamOf(broker, 'live')), scratch(), { trigger: 'drain' });
    expect(valuesOf(union).sort()).toEqual(numbers(6));
  });

  test('the dashboard says that the broker is away', async () => {
    const { broker } = await setUp();
    const job = streamOf(broker, 'live').writeStream(nowhere, { trigger: 20, ui: 0, rejected: scratch()() });
    const { url } = await serve(job, { MILLRACE_STUCK_AFTER: '1s' });
    const health = () => ask(new URL('healthz', url));
    expect(await health()).toMatchObject({ status: 200 });
    await broker.kill();
    await eventually(health).toMatchObject({ status: 503, body: expect.stringMatching(/MQTT broker at \S+ is away/) });
    await broker.start();
    await eventually(health).toMatchObject({ status: 200 });
  });
});
