import { readdirSync, readFileSync } from 'node:fs';
import { count, fromFiles, readStream, t, tumbling } from 'millrace';
import { expect, test } from 'vitest';
import { drive, sorted } from '../support/driver.js';

// spark-joins/README.md gives the format of the cases, and the rules that they show.
const folder = new URL('spark-joins/', import.meta.url);
const cases = readdirSync(folder)
  .filter((name) => name.endsWith('.json'))
  .map((name) => JSON.parse(readFileSync(new URL(name, folder), 'utf8')));

const row = { key: t.string().nullable(), ts: t.timestamp(), value: t.int() };
const TYPES = { inner: 'inner', leftOuter: 'left', rightOuter: 'right', fullOuter: 'full', leftSemi: 'semi' };

const join = (left, right, { before, after, joinType = 'inner' }) =>
  left.join(right, { on: 'key', within: { before, after }, type: TYPES[joinType] });
const countByWindow = (stream, { size }) =>
  stream.groupByKey('key').window(tumbling(size)).aggregate({ count: count() });

const KINDS = {
  join,
  joinWindow: (left, right, job) => countByWindow(join(left, right, job), job),
  unionDedup: (left, right) => left.union(right).dropDuplicatesWithinWatermark('key'),
  unionWindow: (left, right, job) => countByWindow(left.union(right), job),
};

function asSpark(each) {
  const { key, ts, value, windowStart, windowEnd, ...rest } = each;
  if ('right_ts' in each)
    return { key, leftTs: ts, leftValue: value, rightTs: rest.right_ts, rightValue: rest.right_value };
  return windowStart === undefined ? each : { key, start: windowStart, end: windowEnd, ...rest };
}

test('all cases are here', () => expect(cases).toHaveLength(50));

const inBothStores = ['memory', 'disk'].flatMap((stateStore) => cases.map((each) => ({ ...each, stateStore })));

test.each(inBothStores)('$name, in the $stateStore store', async ({ job, steps, stateStore }) => {
  const side = (name) => readStream(fromFiles(name), row, { name }).withWatermark('ts', job[`${name}Delay`]);
  const driver = await drive(KINDS[job.kind](side('left'), side('right'), job), { stateStore });
  for (const { left, right, restart, batches, ours = batches } of steps) {
    if (restart) await driver.restart();
    const actual = await driver.add({ left, right }, { settle: job.noDataBatches });
    expect(actual.map(({ rows, progress }) => [progress.watermark, sorted(rows.map(asSpark))])).toEqual(
      ours.map(({ watermark, output }) => [watermark, sorted(output)]),
    );
    // Spark counts what a window drops by pairs of key and window.
    if (job.kind !== 'unionWindow')
      expect(actual.map(({ progress }) => progress.lateRows)).toEqual(ours.map((batch) => batch.droppedByWatermark));
  }
});
