import { readdirSync, readFileSync } from 'node:fs';
import { count, fromFiles, max, min, readStream, session, sliding, sum, t, tumbling } from 'millrace';

import { expect, test } from 'vitest';
import { drive } from '../support/driver.js';

// spark/README.md gives the format of the cases, and the rules that they show.
const folder = new URL('spark/', import.meta.url);
const cases = readdirSync(folder)
  .filter((name) => name.endsWith('.json'))
  .map((name) => JSON.parse(readFileSync(new URL(name, folder), 'utf8')));

const row = { key: t.string().nullable(), ts: t.timestamp(), value: t.int() };
const totals = { count: count(), sum: sum('value'), min: min('value'), max: max('value') };
const call = {
  key: row.key,
  rows: t.int(),
  timedOut: t.boolean(),
  existed: t.boolean(),
  stateBefore: t.int().nullable(),
  watermark: t.int().nullable(),
};

/** `kept` is our model of the keys that have a value or a timeout: unlike Spark, we forget any other. */
function scripted(stream, job, kept) {
  const fn = (key, rows, state) => {
    const seen = {
      key,
      rows: rows.length,
      timedOut: state.hasTimedOut,
      existed: state.exists,
      stateBefore: state.get() ?? null,
      watermark: state.watermark,
    };
    const ops = state.hasTimedOut ? job.onTimeout : rows.flatMap((each) => each.ops);
    for (const [op, n] of ops) {
      if (op === 'update' || op === 'add') state.update(op === 'add' ? (state.get() ?? 0) + n : n);
      else if (op === 'remove') state.remove();
      else state.setTimeoutTimestamp(op === 'timeoutAt' ? n : state.watermark + n);
    }
    const sparkForgets = ops.findLast(([op]) => !op.startsWith('timeout'))?.[0] === 'remove';
    const isKept = state.exists || ops.some(([op]) => op.startsWith('timeout'));
    kept.calls.push({ key, isKept, sparkForgets });
    return job.api === 'mapGroupsWithState' ? seen : [seen];
  };
  const initialState = job.initialState?.map(({ key, state }) => [key, state]);
  return stream
    .groupByKey('key')
    [job.api](fn, { output: call, clock: job.timeout === 'eventTime' ? 'event' : undefined, initialState });
}

const KINDS = {
  scripted,
  changes: (stream) =>
    stream.groupByKey('key').flatMapGroupsWithState(function* (_, rows, state) {
      for (const each of rows) {
        if (each.value !== state.get()) yield each;
        state.update(each.value);
      }
    }),
  dropDuplicates: (stream, job) => stream.dropDuplicates(...job.keys),
  dropDuplicatesWithinWatermark: (stream) => stream.dropDuplicatesWithinWatermark('key'),
  window: (stream, job) =>
    stream
      .groupByKey('key')
      .window(sliding(job.size, job.slide))
      .aggregate(totals, { emit: job.outputMode === 'update' ? 'updates' : 'final' }),
  session: (stream, job) => stream.groupByKey('key').window(session(job.gap)).aggregate(totals),
  chain: (stream, job) =>
    stream.dropDuplicatesWithinWatermark('key').groupByKey().window(tumbling(job.size)).aggregate({ count: count() }),
};

function build(job, kept) {
  const stream = readStream(fromFiles('unused'), job.kind === 'scripted' ? { ...row, ops: t.json() } : row);
  const timed =
    job.watermarkDelay === null ? stream.withEventTime('ts') : stream.withWatermark('ts', job.watermarkDelay);
  return KINDS[job.kind](timed, job, kept);
}

/** Spark counts pairs of key and window, or of key and time. We count the rows that every window refused. */
function lateRowsOf(job, input, previous, recorded) {
  if (job.watermarkDelay === null || (job.kind !== 'window' && job.kind !== 'session')) return recorded;
  return input.filter(
    ({ ts }) => (job.kind === 'session' ? ts + job.gap : Math.floor(ts / job.slide) * job.slide + job.size) <= previous,
  ).length;
}

const asSpark = ({ windowStart, windowEnd, ...rest }) =>
  windowStart === undefined ? rest : { ...rest, start: windowStart, end: windowEnd };
const sorted = (rows) => rows.map((each) => JSON.stringify(Object.entries(each).sort())).sort();

test('all cases are here', () => expect(cases).toHaveLength(60));

const inBothStores = ['memory', 'disk'].flatMap((stateStore) => cases.map((each) => ({ ...each, stateStore })));

test.each(inBothStores)('$name, in the $stateStore store', async ({ job, steps, stateStore }) => {
  if (steps[0].batches[0].error === 'STREAMING_OUTPUT_MODE.UNSUPPORTED_OPERATION')
    return expect(() => build(job)).toThrow('needs a watermark');
  const kept = { calls: [], ours: new Set(), sparks: new Set() };
  const driver = await drive(build(job, kept), { stateStore });
  let previous = 0;
  for (const { input, restart, batches } of steps) {
    if (restart) await driver.restart();
    const running = driver.add(input, { settle: job.noDataBatches });
    if (batches.at(-1).error) return expect(running).rejects.toMatchObject({ code: batches.at(-1).error });
    const actual = await running;
    expect(actual.map(({ rows, progress }) => [progress.watermark, sorted(rows.map(asSpark))])).toEqual(
      batches.map(({ watermark, output }) => [watermark, sorted(output)]),
    );
    batches.forEach(({ watermark, output, stateRows, droppedByWatermark }, i) => {
      for (const { key, isKept, sparkForgets } of kept.calls.splice(0, output.length)) {
        kept.ours[isKept ? 'add' : 'delete'](key);
        if (isKept || sparkForgets) kept.sparks[isKept ? 'add' : 'delete'](key);
      }
      // The model is checked too: by Spark's rule, it must give Spark's count.
      if (job.kind === 'scripted') expect(kept.sparks.size).toBe(stateRows);
      expect(actual[i].progress).toMatchObject({
        stateRows: job.kind === 'scripted' ? kept.ours.size : stateRows,
        lateRows: lateRowsOf(job, i === 0 ? input : [], previous, droppedByWatermark),
      });
      previous = watermark;
    });
  }
});
