import { t } from 'millrace';
import { expect, test } from 'vitest';
import { drive, rowsOf } from '../../support/driver.js';
import { source } from '../../support/joins.js';

const reading = { dev: t.string().nullable(), ts: t.timestamp() };
const device = { dev: t.string().nullable(), ts: t.timestamp(), limit: t.double(), gone: t.boolean() };
const readings = source('readings', reading).withWatermark('ts', 0);
const devices = source('devices', device);
const versions = devices.withWatermark('ts', 0);
const read = (ts, dev = 'a') => ({ dev, ts });
const set = (ts, limit, dev = 'a') => ({ dev, ts, limit, gone: false });
const removed = (ts) => ({ ...set(ts, 0), gone: true });
const limitsOf = (batches) => rowsOf(batches).map(({ limit }) => limit);

test("lookup gives the row that arrived last, and the batch's own table rows come first", async () => {
  const driver = await drive(readings.lookup(devices, { on: 'dev' }));
  const first = await driver.add({
    readings: [read(1), read(2, 'b'), read(3, null)],
    devices: [set(9, 1), set(5, 2), set(1, 3, null)],
  });
  expect(rowsOf(first)).toEqual([
    { dev: 'a', ts: 1, right_ts: 5, limit: 2, gone: false },
    { dev: 'b', ts: 2, right_ts: null, limit: null, gone: null },
    { dev: null, ts: 3, right_ts: null, limit: null, gone: null },
  ]);
  await driver.restart();
  expect(limitsOf(await driver.add({ readings: [read(4)] }))).toEqual([2]);
  expect(await driver.state()).toEqual([
    { operator: 'lookup(dev)', key: 'a', value: { ts: 5, limit: 2, gone: false } },
  ]);
});

test('a device that is deleted is gone, and an inner lookup drops its readings', async () => {
  const driver = await drive(readings.lookup(devices, { on: 'dev', type: 'inner', deleteWhen: 'gone' }));
  expect(limitsOf(await driver.add({ devices: [set(1, 8)], readings: [read(1)] }))).toEqual([8]);
  expect(limitsOf(await driver.add({ devices: [removed(2)], readings: [read(2)] }))).toEqual([]);
  expect(await driver.state()).toEqual([]);
});

test("a lookup's table has no part in the watermark, even if it has one", async () => {
  const driver = await drive(readings.lookup(versions, { on: 'dev' }).dropUnchanged({ key: 'dev', value: 'limit' }));
  const batches = await driver.add({ devices: [set(1, 8)], readings: [read(1000), read(2000)] });
  expect([limitsOf(batches), batches.at(-1).progress.watermark]).toEqual([[8], 2000]);
});

test('joinAsOf waits for both watermarks, and gives the version of the time of the row', async () => {
  const driver = await drive(readings.joinAsOf(versions, { on: 'dev' }));
  expect(
    limitsOf(await driver.add({ readings: [5, 10, 19, 20, 99].map((ts) => read(ts)), devices: [set(10, 1)] })),
  ).toEqual([null]);
  await driver.restart();
  expect(limitsOf(await driver.add({ devices: [set(20, 2), set(10, 3), set(20, 4), set(30, 5)] }))).toEqual([3, 3, 4]);
  expect(limitsOf(await driver.drain())).toEqual([5]);
});

test('a late version is still stored unless a newer one is, and a late reading is set aside', async () => {
  const driver = await drive(readings.joinAsOf(versions, { on: 'dev' }));
  await driver.add({ readings: [read(100, 'c')], devices: [set(50, 1), set(100, 0, 'c')] });
  const [late] = await driver.add({
    devices: [set(40, 2), set(30, 3, 'b')],
    readings: [read(60), read(101), read(101, 'b')],
  });
  expect(late.rejected).toMatchObject([
    { kind: 'late', position: { source: 'readings', line: 2 }, values: { dev: 'a' } },
  ]);
  expect(limitsOf(await driver.drain())).toEqual([0, 1, 3]);
});

test('a delete counts from its time, and an older version that comes late does not undo it', async () => {
  const driver = await drive(readings.joinAsOf(versions, { on: 'dev', deleteWhen: 'gone' }));
  const batches = await driver.add({
    readings: [read(15), read(20), read(50, 'c')],
    devices: [set(10, 1), removed(20), set(50, 0, 'c')],
  });
  expect([limitsOf(batches), batches.at(-1).progress.stateRows, await driver.state()]).toEqual([[1, null], 0, []]);
  await driver.add({ devices: [set(12, 2)], readings: [read(60)] });
  expect(limitsOf(await driver.drain())).toEqual([0, null]);
});

test('a version older than within does not count, and leaves the state', async () => {
  const driver = await drive(readings.joinAsOf(versions, { on: 'dev', within: 10 }));
  const batches = await driver.add({
    readings: [read(20), read(21), read(50)],
    devices: [set(10, 1), set(50, 0, 'c')],
  });
  expect([limitsOf(batches), await driver.state()]).toEqual([[1, null], []]);
});
