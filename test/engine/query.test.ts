import { statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { foreachBatch, fromFiles, readStream, t, toJsonLines, tumbling } from 'millrace';
import { expect, test } from 'vitest';
import { allFiles, append, jsonLines, readLines, save, scratch } from '../support/folders.js';
import { failure, finish, nowhere, start } from '../support/jobs.js';
import { lastOf } from '../support/running.js';

const numbers = (...all) => jsonLines(all.map((n) => ({ n })));
const jobOf = (at, options, sink = toJsonLines(at('out'))) =>
  readStream(fromFiles(at('in')), { n: t.int() }).writeStream(sink, options);

test('an interval trigger picks up input as it comes, and reports only what is published', async () => {
  const at = scratch();
  const { query, rows, progress } = await start(jobOf(at, { trigger: '20ms' }));
  const published = [];
  query.output$.subscribe(() => published.push(readLines(at('out')).length));
  for (const n of [1, 2]) {
    save(at(`in/${n}`), numbers(n));
    await expect.poll(() => rows.length, { timeout: 20_000 }).toBe(n);
  }
  await query.stop();
  expect(published).toEqual([1, 2]);
  expect(progress[1]).toEqual({
    batchId: 1,
    inputRows: 1,
    outputRows: 1,
    sources: { source: 1 },
    outputs: { output: 1 },
    rejectedRows: 0,
    lateRows: 0,
    futureRows: 0,
    heldRows: 0,
    stateRows: 0,
    watermark: null,
    durationMs: expect.any(Number),
  });
});

test('an idle query writes nothing', async () => {
  const at = scratch({ in: numbers(1) });
  const { query } = await start(jobOf(at, { trigger: '20ms' }));
  await query.processAllAvailable();
  const stamps = () => allFiles(at()).map((name) => [name, statSync(at(name)).mtimeMs]);
  const before = stamps();
  await sleep(200);
  await query.processAllAvailable();
  await query.stop();
  expect(stamps()).toEqual(before);
});

test('a slow sink holds back the next batch, and a stop lets it finish', async () => {
  const at = scratch({ in: numbers(1, 2, 3, 4) });
  const events = [];
  const slow = foreachBatch(async ([{ n }]) => {
    events.push(`start ${n}`);
    if (n === 2) void run.query.stop();
    await sleep(60);
    events.push(`end ${n}`);
  });
  const run = await start(jobOf(at, { trigger: '20ms', batchRows: 1 }, slow));
  await run.query.awaitTermination();
  expect(events).toEqual(['start 1', 'end 1', 'start 2', 'end 2']);
  expect(run.progress).toHaveLength(2);
});

test('after a drain, input is refused', async () => {
  const at = scratch({ in: numbers(1) });
  await finish(jobOf(at, { trigger: 'availableNow' }));
  await finish(jobOf(at, { trigger: 'drain' }));
  expect((await finish(jobOf(at, { trigger: 'drain' }))).progress).toEqual([]);
  append(at('in'), numbers(2));
  await expect(finish(jobOf(at, { trigger: 'availableNow' }))).rejects.toMatchObject(failure('QUERY_DRAINED', 'in:2:'));
});

test('a first batch that is mostly unreadable stops the query and leaves nothing behind; a later one is a warning', async () => {
  const at = scratch({ in: jsonLines([{ m: 1 }, { m: 2 }]) });
  await expect(finish(jobOf(at, { trigger: 'availableNow' }))).rejects.toMatchObject(
    failure('UNREADABLE_INPUT', /in:1: there is no column "n".* The columns are "m"/),
  );
  expect(allFiles(at())).toEqual(['in']);
  save(at('in'), numbers(1));
  await finish(jobOf(at, { trigger: 'availableNow' }));
  append(at('in'), numbers('x', 'y', 3));
  expect((await finish(jobOf(at, { trigger: 'availableNow' }))).warnings).toEqual([
    expect.stringContaining('set aside 2 of its 3 rows'),
  ]);
});

test('a run that ends with open windows says so, and names the drain', async () => {
  const at = scratch({ in: jsonLines([{ ts: 1000 }]) });
  const windows = readStream(fromFiles(at('in')), { ts: t.timestamp() })
    .withWatermark('ts', 0)
    .groupByKey()
    .window(tumbling('1m'))
    .aggregate({});
  const { warnings } = await finish(windows.writeStream(toJsonLines(at('out')), { trigger: 'availableNow' }));
  expect(warnings).toEqual([expect.stringMatching(/1 open window.*drain/)]);
});

test.each([
  ['foreachBatch', {}],
  ['foreachBatch', { ui: 0 }],
  ['mapBatch', {}],
])('stop() inside %s ends the query after that batch, with the options %j', async (step, options) => {
  const at = scratch({ in: numbers(1, 2, 3) });
  const seen = [];
  const stopping = async (rows) => {
    await (await started).stop();
    seen.push(...rows);
    return rows;
  };
  const stream = readStream(fromFiles(at('in')), { n: t.int() });
  const [steps, sink] = step === 'mapBatch' ? [stream.mapBatch(stopping), nowhere] : [stream, foreachBatch(stopping)];
  const job = steps.writeStream(sink, { checkpoint: at('c'), batchRows: 1, ...options });
  const started = job.start();
  await (await started).awaitTermination();
  expect([seen, lastOf(at('c'), 'commits')]).toEqual([[{ n: 1 }], 0]);
});
