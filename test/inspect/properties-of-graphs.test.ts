// Runs random stories through jobs with two sources, and holds `why` and `state` to what the query did.
import fc from 'fast-check';
import { foreachBatch, fromObservable, readStream, t, writeStreams } from 'millrace';
import { Subject } from 'rxjs';
import { expect, test } from 'vitest';
import { originText } from '../../src/columns/batch.js';
import { realEnvironment } from '../../src/engine/process.js';
import { Task } from '../../src/engine/task.js';
import { History } from '../../src/inspect/history.js';
import { KeyFilter } from '../../src/inspect/key-filter.js';
import { readChanges, readState } from '../../src/inspect/state-records.js';
import { explainKey } from '../../src/inspect/why/explain.js';
import { Machine } from '../../src/testing/machine.js';
import { seededRandom } from '../../src/testing/volatile-files.js';
import { effort } from '../support/effort.js';
import { schedulerAt } from '../support/jobs.js';

const START = Date.UTC(2024, 0, 1);
const KEYS = ['x', 'y', 'null'];
// The right side has its key in `ref`, and a column `id` that is no key.
const LEFT = { ts: t.timestamp(), id: t.string().nullable(), n: t.int(), pad: t.string() };
const RIGHT = { ...LEFT, ref: t.string().nullable(), gone: t.boolean() };
const on = { id: 'ref' };
const timed = (stream) => stream.withWatermark('ts', '10s');
const join = (type) => (a, b) => ({ all: timed(a).join(timed(b), { on, within: '10s', type }) });
const withSparse = (all) => ({
  all,
  sparse: all.filter(({ n }) => n % 2 === 0).deduplicate({ key: 'id', within: '5s' }),
});

const jobs = {
  'an inner join': join('inner'),
  'a left join': join('left'),
  'a full join': join('full'),
  'a semi join': join('semi'),
  lookup: (a, b) => ({ all: a.lookup(b, { on, deleteWhen: 'gone' }) }),
  joinAsOf: (a, b) => ({ all: timed(a).joinAsOf(timed(b), { on, within: '15s', type: 'inner', deleteWhen: 'gone' }) }),
  'a fork after a join': (a, b) => withSparse(join('left')(a, b).all),
  'a fork after joinAsOf': (a, b) => withSparse(timed(a).joinAsOf(timed(b), { on })),
  'a fork before a lookup': (a, b) => ({
    raw: a,
    all: a.filter(({ n }) => n % 3 > 0).lookup(b, { on, type: 'inner' }),
  }),
};

const row = fc.record({
  side: fc.constantFrom('a', 'b'),
  lag: fc.oneof({ weight: 9, arbitrary: fc.nat(2) }, fc.constant(12)),
  key: fc.constantFrom('x', 'x', 'y', null),
  // Long ones put a key's rows into chunks.
  pad: fc.constantFrom(0, 0, 1500),
  gone: fc.constantFrom(false, false, false, true),
});
const stories = fc.record({
  steps: fc.array(fc.record({ rows: fc.array(row, { minLength: 1, maxLength: 8 }), wait: fc.nat(3) }), {
    minLength: 2,
    maxLength: 7,
    size: 'max',
  }),
  drains: fc.boolean(),
});
const check = (property) => fc.assert(fc.asyncProperty(stories, property), { numRuns: effort(6, 300), seed: 8 });

async function tell(build, { steps, drains }, retainBatches) {
  const items = { a: new Subject(), b: new Subject() };
  const run = { input: [], outputs: {}, now: START };
  const streams = build(
    readStream(fromObservable(items.a), LEFT, { name: 'a' }),
    readStream(fromObservable(items.b), RIGHT, { name: 'b' }),
  );
  const outputs = Object.entries(streams).map(([name, stream]) => {
    run.outputs[name] = [];
    return [name, stream.to(foreachBatch((rows) => void run.outputs[name].push(...rows)))];
  });
  const { plan } = writeStreams(Object.fromEntries(outputs), { checkpoint: '/c', retainBatches });
  const disk = new Machine(seededRandom(1)).boot();
  const environment = { ...realEnvironment, disk, scheduler: schedulerAt(() => run.now), log: () => undefined };
  const task = await Task.open(plan, environment);
  for (const { rows, wait } of steps) {
    run.now += 5000 * wait;
    for (const { side, lag, key, pad, gone } of rows) {
      const common = { ts: run.now - 5000 * lag, n: run.input.length, pad: '.'.repeat(pad) };
      run.input.push({ side, key: String(key), n: common.n });
      items[side].next(side === 'a' ? { ...common, id: key } : { ...common, id: 'x', ref: key, gone });
    }
    await task.sources.poll('now');
    for (let batch = await task.sources.next(); batch; batch = await task.sources.next()) await task.run(batch, false);
    for await (const _ of task.passTime());
  }
  if (drains) for await (const _ of task.drain());
  await task.close();
  return { ...run, plan, environment };
}

const distinct = (numbers) => [...new Set(numbers.filter((n) => typeof n === 'number'))].sort((a, b) => a - b);

test.each(Object.entries(jobs))('%s: the rows that why calls kept for an output are in it', async (name, build) => {
  const seen = new Set();
  await check(async (story) => {
    const { plan, environment, input, outputs } = await tell(build, story);
    const all = [];
    for (const key of KEYS) {
      const { rows, notices } = await explainKey(plan, [key], environment);
      const own = rows.map((each) => ({ ...each, n: JSON.parse(each.json).n }));
      expect(notices).toEqual([]);
      expect(distinct(own.map(({ n }) => n))).toEqual(input.filter((each) => each.key === key).map(({ n }) => n));
      all.push(...own);
    }
    for (const { n, source } of all) expect(source).toBe(input[n].side);
    const isSemi = name.includes('semi');
    for (const [output, written] of Object.entries(outputs)) {
      const outcomes = all.flatMap((each) => {
        const outcome = each.outputs ? each.outputs.find((other) => other.output === output) : each;
        return outcome && !(isSemi && each.source === 'b') ? { ...each, matched: undefined, ...outcome } : [];
      });
      const kept = outcomes.filter(({ fate }) => fate === 'kept');
      expect(distinct(kept.map(({ n }) => n))).toEqual(distinct(written.flatMap(({ n, right_n }) => [n, right_n])));
      for (const { fate } of outcomes) seen.add(fate);
      if (story.drains) expect(outcomes.filter(({ fate }) => fate === 'held')).toEqual([]);
      if (output !== 'all' || isSemi) continue;
      const placeOf = (wanted) => originText(all.find(({ n }) => n === wanted).origin);
      for (const { n, matched } of kept) {
        const partners = written.flatMap((pair) => (pair.n === n ? pair.right_n : pair.right_n === n ? pair.n : []));
        expect(matched.toSorted()).toEqual(distinct(partners).map(placeOf).sort());
      }
    }
  });
  expect([...seen]).toEqual(expect.arrayContaining(name === 'a full join' ? ['kept'] : ['kept', 'unmatched']));
});

test.each(['an inner join', 'a full join', 'joinAsOf'])('%s: with little history, the fates stay', (name) =>
  check(async (story) => {
    const [whole, cut] = [await tell(jobs[name], story), await tell(jobs[name], story, 3)];
    const [{ oldest }] = await History.openAll('/c', cut.environment);
    const fatesOf = async ({ plan, environment }) =>
      (await explainKey(plan, ['x'], environment)).rows
        .filter(({ batchId }) => batchId >= oldest)
        .map(({ json, fate, matched }) => ({ json, fate, matches: matched?.length }));
    expect(await fatesOf(cut)).toEqual(await fatesOf(whole));
  }),
);

test.each(['a left join', 'joinAsOf'])('%s: a key has one state, and its changes lead from each to the next', (name) =>
  check(async (story) => {
    const [history] = await History.openAll('/c', (await tell(jobs[name], story)).environment);
    const options = { key: new KeyFilter([]), stateBytes: 20_000 };
    const expected = new Map();
    for (let batchId = 0; batchId <= history.last.batchId; batchId++) {
      for await (const { key, state, change } of readChanges(
        history,
        [batchId, batchId],
        options,
        expect.unreachable,
      )) {
        expect(change.before).toEqual(expected.get(key));
        if (state) expected.set(key, state);
        else expected.delete(key);
      }
      const states = [];
      for await (const { key, state } of readState(history, batchId, options)) states.push([key, state]);
      expect([states.length, new Map(states)]).toEqual([expected.size, expected]);
    }
  }),
);
