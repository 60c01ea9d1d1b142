import { foreachBatch, fromFiles, readStream, t, toParquet } from 'millrace';
import { testJob } from 'millrace/testing';
import { expect, test } from 'vitest';
import { at, drive, events, rowsOf } from '../support/driver.js';
import { allFiles, scratch } from '../support/folders.js';
import { changesByHand, failure, reading } from '../support/jobs.js';

test('a repeat is still dropped after a restart, and neither the source nor the sinks are touched', async () => {
  const path = scratch();
  const job = changesByHand(readStream(fromFiles(path('in')), reading)).writeStream([
    toParquet(path('out')),
    foreachBatch(() => expect.unreachable()),
  ]);
  const driver = await testJob(job);
  await driver.add([{ usr: 'a', ts: 1000, tmp: 98 }]);
  await driver.restart();
  const [batch] = await driver.add([
    { usr: 'a', ts: 2000, tmp: 98 },
    { usr: 'a', ts: 3000, tmp: 99 },
  ]);
  expect(batch.rows).toEqual([{ usr: 'a', ts: 3000, tmp: 99 }]);
  expect(await driver.state()).toEqual([{ operator: 'flatMapGroupsWithState(usr)', key: 'a', value: 99 }]);
  await driver.stop();
  expect(allFiles(path())).toEqual([]);
});

test('rows are given as the job sees them, and one that does not fit is rejected', async () => {
  const driver = await drive(readStream(fromFiles('unused'), { ts: t.timestamp({ unit: 's' }).from('a.when') }));
  expect(await driver.add([{ ts: 1500.25 }, { ts: 1 }, { ts: 'soon' }])).toMatchObject([
    { rows: [{ ts: 1500.25 }, { ts: 1 }], rejected: [{ raw: '{"ts":"soon"}' }] },
  ]);
});

test('a batch that failed is met again, as in a real query', async () => {
  let broken = true;
  const driver = await drive(events.map((row) => (broken ? null : row)));
  await expect(driver.add([at(1)])).rejects.toMatchObject(failure('INVALID_VALUE'));
  broken = false;
  await driver.restart();
  expect(rowsOf(await driver.add([at(2)]))).toEqual([at(1), at(2)]);
});
