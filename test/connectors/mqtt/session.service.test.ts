import { cpSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { foreachBatch } from 'millrace';
import mqtt from 'mqtt';
import { expect, test } from 'vitest';
import { realEnvironment } from '../../../src/engine/process.js';
import { cli } from '../../support/cli.js';
import { isLong } from '../../support/effort.js';
import { failure } from '../../support/jobs.js';
import { copyJob, eventually, numbers, ownBroker, publisher, setUp, valuesOf } from '../../support/mqtt.js';
import { describeWith } from '../../support/services.js';

const VERSIONS = [
  ['MQTT 5', {}],
  ['MQTT 3.1.1', { version5: 'refused' }],
];
const clientIdsIn = (broker) => [...new Set(broker.log().match(/(?<= as )(millrace|plant)\S*/g))];

/** A disk on which no batch can be planned until `open` is called. */
function gatedDisk() {
  const gate = { isReached: false };
  const opened = new Promise((resolve, reject) => Object.assign(gate, { open: resolve, fail: reject }));
  const wait =
    (call) =>
    async (...args) => {
      if (/offsets.\d+$/.test(args[0])) {
        gate.isReached = true;
        await opened;
      }
      return call.apply(realEnvironment.disk, args);
    };
  const disk = new Proxy(realEnvironment.disk, { get: (target, name) => wait(target[name]) });
  return Object.assign(gate, { disk });
}

describeWith('mosquitto', 'the session of fromMqtt', () => {
  test.each(VERSIONS)('%s: a message is acknowledged only once it is in the checkpoint', async (_, kind) => {
    const { proxy, device, job } = await setUp({ proxy: kind });
    await job.once();
    await device.sendAll('s/a', numbers(5));
    const gate = gatedDisk();
    const crashed = await job.follow({}, {}, { disk: gate.disk });
    await eventually(() => gate.isReached).toBe(true);
    await sleep(100);
    gate.fail(new Error('The disk has failed.'));
    await expect(crashed.query.awaitTermination()).rejects.toThrow('The disk has failed.');
    expect(proxy.acknowledged()).toBe(0);
    expect(valuesOf(await job.once())).toEqual(numbers(5));
    expect(proxy.acknowledged()).toBe(5);
    expect(valuesOf(await job.once())).toEqual([]);
  });

  test('messages wait through restarts of the query and of the broker, from before the first batch', async () => {
    const { broker, device, job } = await setUp({ persistence: true });
    expect((await job.once()).progress).toEqual([]);
    await device.send('s/a', 1);
    await broker.stop();
    await broker.start();
    const run = await job.follow();
    await eventually(() => valuesOf(run)).toEqual([1]);
    await broker.stop();
    await eventually(() => run.warnings).toEqual([expect.stringMatching(/MQTT broker at 127.0.0.1:\d+ is away/)]);
    await broker.start();
    await device.send('s/a', 2);
    await eventually(() => valuesOf(run)).toEqual([1, 2]);
    await eventually(() => run.warnings.slice(1)).toEqual([expect.stringContaining('is back')]);
    expect(job.rejected()).toEqual([]);
  });

  test('a stop does not wait for a broker that is away', async () => {
    const { broker, job } = await setUp();
    const run = await job.follow();
    await broker.kill();
    await sleep(100);
    await run.query.stop();
    await run.query.awaitTermination();
    expect(run.warnings.at(-1)).toMatch(/stopped while .* was away/);
  });

  test.each(VERSIONS)('%s: a lost session is warned of, recorded once as a gap, and made again', async (_, kind) => {
    const { broker, device, job } = await setUp({ proxy: kind });
    await job.once();
    await broker.kill();
    await broker.start();
    // This run notices the loss, and dies before it can record it.
    const gate = gatedDisk();
    const crashed = await job.follow({}, {}, { disk: gate.disk });
    await eventually(() => gate.isReached).toBe(true);
    gate.fail(new Error('The disk has failed.'));
    await crashed.query.awaitTermination().catch(() => undefined);
    expect(crashed.warnings).toEqual([expect.stringMatching(/no longer has the session.*persistence true/)]);
    await job.once();
    await device.send('s/a', 1);
    expect(valuesOf(await job.once())).toEqual([1]);
    expect(job.rejected()).toMatchObject([{ kind: 'gap', reason: expect.stringContaining('are lost') }]);
  });

  test('another client id leaves a gap, and one that is no longer given is kept', async () => {
    const { broker, device, job } = await setUp();
    await job.once({ clientId: 'plant1' });
    await job.once({ clientId: 'plant2' });
    await device.send('s/a', 1);
    expect(valuesOf(await job.once())).toEqual([1]);
    expect(clientIdsIn(broker)).toEqual(['plant1', 'plant2']);
    expect(job.rejected()).toMatchObject([{ kind: 'gap', reason: expect.stringContaining('was "plant1"') }]);
  });

  test.each(VERSIONS)('%s: topics may change, and retained messages come once for each', async (_, kind) => {
    const { proxy, device, job } = await setUp({ proxy: kind });
    for (const [i, topic] of ['a', 'b', 'c'].entries()) await device.send(topic, i, { retain: true });
    const run = await job.follow({ topic: ['a', 'b'] });
    await eventually(() => proxy.acknowledged()).toBe(2);
    await proxy.cut();
    await device.send('a', 10);
    await eventually(() => valuesOf(run)).toContain(10);
    await run.query.processAllAvailable();
    await run.query.stop();
    expect(valuesOf(run)).toEqual([0, 1, 10]);
    expect(valuesOf(await job.once({ topic: ['b', 'c'] }))).toEqual([2]);
    for (const [i, topic] of ['a', 'b', 'c'].entries()) await device.send(topic, 20 + i);
    expect(valuesOf(await job.once({ topic: ['b', 'c'] }))).toEqual([21, 22]);
  });

  test.each(VERSIONS)('%s: a query with no checkpoint leaves no session, and harms none', async (_, kind) => {
    const { broker, device, job } = await setUp({ proxy: kind });
    await job.once({ clientId: 'plant' });
    await device.send('s/a', 1);
    expect(valuesOf(await job.once({ clientId: 'plant' }, { checkpoint: undefined }))).toEqual([]);
    const visitor = mqtt.connect(broker.url, { clientId: clientIdsIn(broker)[1], clean: false });
    expect(await new Promise((resolve) => visitor.once('connect', resolve))).toMatchObject({ sessionPresent: false });
    await visitor.endAsync();
    expect(valuesOf(await job.once({ clientId: 'plant' }))).toEqual([1]);
  });

  test.each(VERSIONS)('%s: retained messages of QoS 0 come again after a run that has lost them', async (_, kind) => {
    const { broker, proxy, device, job } = await setUp({ proxy: kind });
    await device.send('s/a', 1, { qos: 0, retain: true });
    await device.send('other', 0);
    const line = `changes ${(proxy ?? broker).url}/s/# --value typo --out out --checkpoint state`;
    expect(await cli(job.at(), line)).toMatchObject({ status: 2 });
    expect(valuesOf(await job.once())).toEqual([1]);
    expect(valuesOf(await job.once())).toEqual([]);
  });

  test('a query stops when another process takes its client id', async () => {
    const { broker, device, job } = await setUp();
    const first = await job.follow();
    const copy = copyJob(broker.url);
    cpSync(job.at('state'), copy.at('state'), { recursive: true });
    const second = await copy.follow();
    await expect(first.query.awaitTermination()).rejects.toMatchObject(
      failure('SOURCE_FAILED', /another process uses the client id "millrace\w{15}"/),
    );
    await device.send('s/a', 1);
    await eventually(() => valuesOf(second)).toEqual([1]);
  });

  test('under 3.1.1, where the broker gives no reason, it stops after a few rounds', async () => {
    const { broker, job } = await setUp({ proxy: { version5: 'hangs up' } });
    const run = await job.follow({ clientId: 'plant' });
    await publisher(broker.url, { clientId: 'plant', clean: false });
    await expect(run.query.awaitTermination()).rejects.toMatchObject(
      failure('SOURCE_FAILED', 'seems to use the client id "plant"'),
    );
  });

  test('a session that an earlier client has left is taken over, with its messages of QoS 2', async () => {
    const { broker, device, job } = await setUp();
    const earlier = await mqtt.connectAsync(broker.url, { clientId: 'plant', clean: false });
    await earlier.subscribeAsync('s/#', { qos: 2 });
    await earlier.endAsync();
    for (const value of [1, 2]) await device.send('s/a', value, { qos: 2 });
    expect(valuesOf(await job.once({ clientId: 'plant' }))).toEqual([1, 2]);
    await device.send('s/a', 3, { qos: 2 });
    expect(valuesOf(await job.once({ clientId: 'plant' }))).toEqual([3]);
  });

  test('messages of QoS 0 are taken with a warning, and those that have come get a last batch', async () => {
    const { device, job } = await setUp();
    const run = await job.follow({}, { trigger: '1 hour' });
    await sleep(50);
    await device.send('s/a', 1, { qos: 0 });
    await eventually(() => run.warnings).toEqual([expect.stringContaining('"s/a" came at QoS 0')]);
    await run.query.stop();
    expect(valuesOf(run)).toEqual([1]);
  });

  test('a subscription that is refused stops the query, and one that is downgraded or shared is warned of', async () => {
    const refusing = await setUp({ proxy: { refusesSubscriptions: true } });
    await expect(refusing.job.once()).rejects.toMatchObject(
      failure('ACCESS_DENIED', 'refused the subscription to "s/#" (not authorized)'),
    );
    const { device, job } = await setUp({ settings: ['max_qos 0'] });
    const run = await job.follow({ topic: '$share/workers/s/+' });
    expect(run.warnings).toEqual([expect.stringContaining('is shared'), expect.stringContaining('only at QoS 0')]);
    await device.send('s/a', 1, { qos: 0 });
    await eventually(() => valuesOf(run)).toEqual([1]);
  });

  test.runIf(isLong)('the connection outlasts a long batch, and a blocked event loop loses nothing', async () => {
    const broker = await ownBroker({ settings: ['max_keepalive 10'] });
    const [device, job] = [await publisher(broker.url, { keepalive: 10 }), copyJob(broker.url)];
    const connections = () => broker.log().match(/ as millrace/g).length;
    const sink = foreachBatch(async ([{ value }]) => {
      if (value === 1) await sleep(20_000);
      if (value === 2) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 25_000);
    });
    const run = await job.follow({ sink });
    await device.send('s/a', 1);
    await eventually(() => valuesOf(run)).toEqual([1]);
    expect(connections()).toBe(1);
    await device.send('s/a', 2);
    await eventually(() => valuesOf(run)).toEqual([1, 2]);
    await device.send('s/a', 3);
    await eventually(() => valuesOf(run)).toEqual([1, 2, 3]);
    await eventually(connections).toBe(2);
  });
});
