import fc from 'fast-check';
import { count, tumbling } from 'millrace';
import { describe, expect, test } from 'vitest';
import { Timers } from '../../../src/operators/state-functions/timers.js';
import { Variable } from '../../../src/operators/state-functions/variable.js';
import { at, drive, events, histories, inOrder, play, rowsOf } from '../../support/driver.js';
import { effort } from '../../support/effort.js';

const ORDERED = { clock: 'event', ordered: true };

describe('in order, a timer that is set behind its key', () => {
  const stream = events
    .withWatermark('ts', 5)
    .groupByKey('id')
    .transformWithState(
      {
        onRows(_, [{ ts, value }], context) {
          context.list('seen', { ttl: 4 }).append(ts);
          context.setTimer(value ? ts + 3 : ts - 2);
        },
        *onTimer(id, time, context) {
          yield at(context.watermark, id, 100 * time + context.list('seen').get().length);
          if (time % 4 !== 0) context.setTimer(time - 1);
        },
      },
      ORDERED,
    );

  test('the timer fires at once, at the time that the key has reached', async () => {
    const driver = await drive(stream);
    expect(rowsOf(await driver.add([at(10, 'a', 1), at(20, 'b', 0), at(40, 'c', 1)]))).toEqual([
      ...[1301, 1201].map((value) => at(13, 'a', value)),
      ...[1801, 1701, 1601].map((value) => at(20, 'b', value)),
    ]);
  });

  test('the output is that of one sorted batch, wherever batches are cut', async () => {
    const property = fc.asyncProperty(histories(), async (history) => {
      const whole = inOrder(history).map((row) => ({ row, after: '' }));
      expect(rowsOf(await play(stream, history))).toEqual(rowsOf(await play(stream, whole)));
    });
    await fc.assert(property, { numRuns: effort(25, 1000) });
  });

  test.each([
    ['itself', (time) => [time]],
    ['an earlier one', (time) => [time - 1]],
    ['both', (time) => [time - 1, time]],
  ])('is dropped as failed if it sets %s without end', async (_, next) => {
    const processor = {
      onRows: (_, [{ ts }], context) => context.setTimer(ts),
      onTimer: (_, time, context) => next(time).forEach(context.setTimer),
    };
    const driver = await drive(events.withWatermark('ts', 0).groupByKey('id').transformWithState(processor, ORDERED));
    const batches = await driver.add([at(1000), at(2000, 'b')]);
    expect(batches.at(-1).rejected[0]).toMatchObject({ kind: 'failed', values: { key: 'a' } });
    expect(await driver.state()).toEqual([]);
  });
});

const putOff = {
  'a timeout': (keyed) =>
    keyed.flatMapGroupsWithState(
      (id, rows, state) => (id === 'busy' ? (state.setTimeoutTimestamp(rows[0].ts + 15) ?? []) : rows),
      { clock: 'event' },
    ),
  'a timeout on the processing clock': (keyed) =>
    keyed.flatMapGroupsWithState((id, rows, state) => (id === 'busy' ? (state.setTimeoutDuration(15) ?? []) : rows), {
      clock: 'processing',
    }),
  'a timer': (keyed) =>
    keyed.transformWithState(
      {
        onRows(id, rows, context) {
          if (id !== 'busy') return rows;
          context.deleteTimer(rows[0].ts + 5);
          context.setTimer(rows[0].ts + 15);
        },
        onTimer: () => [],
      },
      ORDERED,
    ),
  'a timer that sets the next': (keyed) =>
    keyed.transformWithState(
      {
        onRows: (id, rows, context) => (id !== 'busy' ? rows : rows[0].ts === 10 ? context.setTimer(25) : []),
        onTimer: (_, time, context) => context.setTimer(time + 15),
      },
      ORDERED,
    ),
};

test.each(Object.entries(putOff))('%s that is always put off lets the next step go on', async (_, step) => {
  const made = step(events.withWatermark('ts', 0).groupByKey('id'));
  const driver = await drive(made.groupByKey().window(tumbling(10)).aggregate({ n: count() }));
  const batches = [];
  for (let ts = 10; ts <= 220; ts += 10)
    batches.push(...(await driver.add([at(ts, 'busy'), at(ts, 'other')])), ...(await driver.advanceClock(10)));
  expect(rowsOf(batches).slice(0, 2)).toEqual([10, 20].map((ts) => ({ windowStart: ts, windowEnd: ts + 10, n: 1 })));
  expect(batches.flatMap(({ rejected }) => rejected)).toEqual([]);
});

const steps = (...kinds) =>
  fc.array(fc.tuple(fc.constantFrom(...kinds), fc.nat(20), fc.nat(8)), { maxLength: 200, size: 'max' });

test('the queue of timers equals a search of them all', () => {
  const property = fc.property(steps('set', 'set', 'delete', 'after'), (all) => {
    const [timers, model] = [new Timers(), new Set()];
    for (const [kind, time] of all) {
      if (kind === 'after') expect(timers.after(time)).toBe(Math.min(...[...model].filter((each) => each > time)));
      else timers[kind](time, 0);
      if (kind !== 'after') model[kind === 'set' ? 'add' : 'delete'](time);
    }
  });
  fc.assert(property);
});

test('the live entries of a state equal a search of them all, through writes that are taken back', () => {
  const property = fc.property(steps('put', 'put', 'put', 'delete', 'clear', 'undo', 'call', 'call'), (all) => {
    const scope = { now: 0, undo: [] };
    const variable = new Variable(scope, 'map');
    let [model, before] = [new Map(), new Map()];
    for (const [kind, n, ttl] of all) {
      const key = String(n);
      if (kind === 'put') variable.put(key, n, model.set(key, ttl ? scope.now + ttl : Infinity).get(key));
      if (kind === 'delete' || kind === 'clear')
        for (const each of [variable, model]) each[kind](...(kind === 'delete' ? [key] : []));
      if (kind === 'undo') {
        for (const step of scope.undo.splice(0).reverse()) step();
        model = new Map(before);
      }
      if (kind === 'call') [scope.now, scope.undo, before] = [scope.now + (n % 3), [], new Map(model)];
      const live = [...model].filter(([, expires]) => expires > scope.now).map(([each]) => each);
      if (n % 2) expect([...variable.live().keys()].sort()).toEqual(live.sort());
    }
  });
  fc.assert(property);
});

test('the size of a state under a TTL looks only at the entries that have expired', () => {
  const scope = { now: 0, undo: [] };
  const variable = new Variable(scope, 'map');
  const entries = variable.live();
  let passes = 0;
  entries[Symbol.iterator] = () => ++passes && entries.entries();
  for (; scope.now < 100; scope.now++) {
    variable.put(String(scope.now), 1, scope.now + 10);
    expect(variable.live().size).toBe(Math.min(10, scope.now + 1));
  }
  expect(passes).toBe(1);
});
