import { setTimeout as sleep } from 'node:timers/promises';
import { foreachBatch, t } from 'millrace';
import { expect, onTestFinished, test } from 'vitest';
import { isLong } from '../../support/effort.js';
import { failure } from '../../support/jobs.js';
import { eventually, numbers, setUp, valuesOf } from '../../support/mqtt.js';
import { describeWith } from '../../support/services.js';

const SMALL_WINDOWS = [
  ['3.1.1 with 20 in flight', { version5: 'refused' }, 20],
  ['a broker of MQTT 5 that keeps to its own 32', { window: 32 }, 32],
];

/** Publishes rising numbers until the test ends. */
function keepPublishing(device, from, everyMillis) {
  let next = from;
  const timer = setInterval(() => device.send('s/a', next++).catch(() => undefined), everyMillis);
  onTestFinished(() => clearInterval(timer));
}

describeWith('mosquitto', 'the flow of fromMqtt', () => {
  test.each(SMALL_WINDOWS)('a full window starts a batch early: %s', async (_, proxy, window) => {
    const { device, job } = await setUp({ proxy });
    const run = await job.follow({}, { trigger: '1 hour' });
    await sleep(50);
    await device.sendAll('s/a', numbers(10 * window));
    await eventually(() => run.rows.length).toBe(10 * window);
    expect(valuesOf(run)).toEqual(numbers(10 * window));
    expect(run.batches.length).toBeLessThanOrEqual(12);
  });

  test.each(SMALL_WINDOWS)('a run that ends takes the whole queue, though more comes: %s', async (_, proxy, window) => {
    const { device, job } = await setUp({ proxy });
    const queued = 5 * window + 3;
    await job.once();
    await device.sendAll('s/a', numbers(queued));
    keepPublishing(device, queued, 40);
    const first = valuesOf(await job.once());
    expect(first.length).toBeGreaterThanOrEqual(queued);
    const all = [...first, ...valuesOf(await job.once())];
    expect(all).toEqual(numbers(all.length));
  });

  test('a drain takes the queue, in batches of batchRows, and later messages stay with the broker', async () => {
    const { device, job } = await setUp();
    await job.once();
    await device.sendAll('s/a', numbers(250));
    const run = await job.once({}, { trigger: 'drain', batchRows: 100 });
    expect(run.batches.slice(0, 3).map((rows) => rows.length)).toEqual([100, 100, 50]);
    expect(valuesOf(run)).toEqual(numbers(250));
    await device.send('s/a', 1);
    for (let attempt = 0; attempt < 2; attempt++)
      await expect(job.once()).rejects.toMatchObject(failure('QUERY_DRAINED', 'mqtt:251'));
  });

  test('behind a slow sink, messages of QoS 0 wait at the broker and not in memory', async () => {
    const { device, job } = await setUp({ schema: { value: t.string() } });
    let release = () => undefined;
    const released = new Promise((resolve) => (release = resolve));
    // With this much memory, 2 MB of messages may wait.
    const run = await job.follow({ sink: foreachBatch(() => released) }, {}, { memoryBytes: 256 * 2 ** 20 });
    await device.sendAll('s/a', Array(2000).fill('x'.repeat(10_000)), { qos: 0 });
    await device.send('other', 'The broker has them all.');
    await sleep(100);
    release();
    await eventually(() => run.rows.length).toBe(2000);
    expect(Math.max(...run.batches.map((rows) => rows.length))).toBeLessThan(250);
  });

  test('messages that mosquitto skips while the query reads nothing still come, once and in order', async () => {
    const { device, job } = await setUp({ settings: ['max_queued_messages 300'] });
    let release = () => undefined;
    const released = new Promise((resolve) => (release = resolve));
    const run = await job.follow({ sink: foreachBatch(() => released) }, {}, { memoryBytes: 256 * 2 ** 20 });
    const messages = numbers(4000).map((value) => ({ value, padding: 'x'.repeat(5000) }));
    for (let at = 0; at < messages.length; at += 100) await device.sendAll('s/a', messages.slice(at, at + 100));
    release();
    keepPublishing(device, messages.length, 20);
    await eventually(() => run.rows.length).toBeGreaterThan(messages.length);
    expect(valuesOf(run)).toEqual(numbers(run.rows.length));
    expect(run.warnings).toEqual([expect.stringMatching(/has skipped messages.*max_queued_messages/)]);
  });

  test.runIf(isLong)('a query starts on a queue that is larger than its memory allows', async () => {
    const { device, job } = await setUp({ schema: { value: t.string() } });
    await job.once();
    await device.sendAll('s/a', Array(1000).fill('x'.repeat(10_000)));
    const run = await job.follow({}, {}, { memoryBytes: 256 * 2 ** 20 });
    await run.query.processAllAvailable();
    expect(run.rows.length).toBe(1000);
  });
});
