// The machine's clock is a year ahead for one run, and right afterwards.
import { count, fromFiles, readStream, toJsonLines, tumbling } from 'millrace';
import { expect, test } from 'vitest';
import { at, event, NOW } from '../support/driver.js';
import { jsonLines, readLines, save, scratch } from '../support/folders.js';
import { finish, schedulerAt, start } from '../support/jobs.js';

const YEAR = 365 * 86_400_000;

/** Gives a function that adds rows, and runs the job once with the clock at `NOW + ahead`. */
function runner(steps) {
  const path = scratch({ 'in/0': '' });
  const job = steps(readStream(fromFiles(path('in')), event)).writeStream(toJsonLines(path('out')), {
    trigger: 'availableNow',
  });
  let files = 0;
  return (ahead, ...rows) => {
    if (rows.length > 0) save(path(`in/${++files}`), jsonLines(rows));
    return finish(job, { scheduler: schedulerAt(() => NOW + ahead) });
  };
}

test('a key is remembered for the time that it had left, and a new one for no longer than within', async () => {
  const run = runner((stream) => stream.deduplicate({ key: 'id', within: '10s', clock: 'processing' }));
  await run(YEAR, at(NOW, 'old'));
  const back = await run(0, at(NOW, 'old'), at(NOW, 'new'));
  expect([back.rows, back.warnings]).toEqual([[at(NOW, 'new')], [expect.stringContaining('clock has gone back')]]);
  expect(await run(9000, at(NOW, 'old'), at(NOW, 'new'))).toMatchObject({ rows: [], warnings: [] });
  expect((await run(11_000, at(NOW, 'old'), at(NOW, 'new'))).rows).toHaveLength(2);
});

test('a timer keeps the time that it had left, and is told its time by the clock as it is now', async () => {
  const processor = {
    onRows: (_, __, context) => context.setTimer(context.processingTime + 10_000),
    onTimer: (id, time) => [at(time, id)],
  };
  const run = runner((stream) => stream.groupByKey('id').transformWithState(processor, { clock: 'processing' }));
  await run(YEAR, at(NOW, 'old'));
  await run(0);
  await run(5000, at(NOW, 'new'));
  expect((await run(11_000)).rows).toEqual([at(NOW + 10_000, 'old')]);
  expect((await run(16_000)).rows).toEqual([at(NOW + 15_000, 'new')]);
});

test('a small step back only pauses the clock', async () => {
  const run = runner((stream) =>
    stream.groupByKey('id').mapGroupsWithState((id, _, state) => at(state.processingTime, id)),
  );
  await run(30_000, at(NOW));
  expect(await run(0, at(NOW))).toMatchObject({ rows: [at(NOW + 30_000)], warnings: [] });
});

test.each([
  ['a row with that clock', {}, (run) => run(YEAR, at(NOW + YEAR))],
  ['idleness', { idleAfter: '1m' }, (run) => run(YEAR)],
])('a watermark that %s has moved goes back, so the rows to come are not late', async (_, options, moveOn) => {
  const run = runner((stream) =>
    stream.withWatermark('ts', 0, options).groupByKey().window(tumbling('1s')).aggregate({ n: count() }),
  );
  await run(0, at(NOW));
  await moveOn(run);
  const { rows, progress } = await run(5000, at(NOW + 2000), at(NOW + 4000));
  expect(rows).toEqual([{ windowStart: NOW + 2000, windowEnd: NOW + 3000, n: 1 }]);
  expect(progress.filter(({ lateRows }) => lateRows > 0)).toEqual([]);
});

test.each([
  ['deduplicate', (stream) => stream.deduplicate({ key: 'id', within: '1m' })],
  ['dropUnchanged', (stream) => stream.dropUnchanged({ key: 'id', value: 'value' })],
])('a row with that clock does not disturb %s in event time', async (_, step) => {
  const run = runner((stream) => step(stream.withEventTime('ts')));
  await run(YEAR, at(NOW + YEAR, 'other'));
  expect((await run(0, at(NOW))).rows).toEqual([at(NOW)]);
  expect((await run(1000, at(NOW + 1000))).rows).toEqual([]);
});

test('rows that a sink keeps back are published after rollAfter', async () => {
  const path = scratch({ 'in/0': jsonLines([at(NOW)]) });
  const job = (trigger) =>
    readStream(fromFiles(path('in')), event).writeStream(toJsonLines(path('out'), { rollAfter: '1m' }), { trigger });
  await finish(job('availableNow'), { scheduler: schedulerAt(() => NOW + YEAR) });
  let now = NOW;
  save(path('in/1'), jsonLines([at(NOW, 'b')]));
  const { query } = await start(job('10ms'), { scheduler: schedulerAt(() => now) });
  await query.processAllAvailable();
  now += 61_000;
  await expect.poll(() => readLines(path('out')).length, { timeout: 20_000 }).toBe(2);
  await query.stop();
});

test('a step back waits to be recorded while the source has no schema', async () => {
  const path = scratch({ in: jsonLines([at(NOW)]) });
  const files = fromFiles(path('in'));
  const open = async (context) => Object.defineProperty(await files.open(context), 'resolvedSchema', {});
  const run = (source, now) =>
    finish(readStream(source, event).writeStream(toJsonLines(path('out')), { trigger: 'availableNow' }), {
      scheduler: schedulerAt(() => now),
    });
  await run(files, NOW + YEAR);
  expect((await run({ ...files, open }, NOW)).warnings).toEqual([]);
  expect((await run(files, NOW)).warnings).toEqual([expect.stringContaining('clock has gone back')]);
});
