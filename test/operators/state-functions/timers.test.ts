import { avg, count, fromFiles, max, min, readStream, session, sliding, sum, t, tumbling } from 'millrace';
import { describe, expect, test } from 'vitest';
import { at, drive, events, NOW, rowsOf } from '../../support/driver.js';
import { failure } from '../../support/jobs.js';

const timed = events.withWatermark('ts', 0);
const values = (batches) => rowsOf(batches).map(({ value }) => value);

describe('a timeout on the processing clock', () => {
  const silent = events
    .groupByKey('id')
    .flatMapGroupsWithState(
      (id, _, state) => (state.hasTimedOut ? [at(0, id)] : (state.setTimeoutDuration('1m') ?? [])),
      { clock: 'processing' },
    );

  test('the timeout fires after a restart, though the key never comes again', async () => {
    const driver = await drive(silent);
    await driver.add([at(1)]);
    await driver.restart();
    expect(await driver.advanceClock('1m')).toEqual([]);
    expect(rowsOf(await driver.advanceClock(1))).toEqual([at(0)]);
    expect([await driver.advanceClock('1h'), await driver.state()]).toEqual([[], []]);
  });

  test('a timeout is refused unless the job has its clock', async () => {
    const driver = await drive(
      timed
        .groupByKey('id')
        .flatMapGroupsWithState((_, __, state) => state.setTimeoutDuration('1m'), { clock: 'event' }),
    );
    await expect(driver.add([at(1)])).rejects.toMatchObject(failure('TIMEOUT_NOT_ENABLED', "clock: 'processing'"));
  });
});

test('a key that gets data in the batch in which it would time out, and moves its timeout, does not time out', async () => {
  const fn = (id, rows, state) =>
    state.hasTimedOut ? [at(0, id)] : (state.setTimeoutTimestamp(rows[0].ts + 10) ?? []);
  const driver = await drive(timed.groupByKey('id').flatMapGroupsWithState(fn, { clock: 'event' }));
  await driver.add([at(1, 'a'), at(1, 'b'), at(100, 'c')], { settle: false });
  expect(rowsOf(await driver.add([at(100, 'a')]))).toEqual([at(0, 'b')]);
});

describe('transformWithState', () => {
  const ticking = (next) =>
    timed.groupByKey('id').transformWithState(
      {
        onRows(_, rows, context) {
          for (const { value } of rows) context[value > 0 ? 'setTimer' : 'deleteTimer'](Math.abs(value));
        },
        *onTimer(id, time, context) {
          yield at(time, id, time);
          if (next) context.setTimer(next(time));
        },
      },
      { clock: 'event' },
    );

  test('a key has many timers, one for each time, which fire in order', async () => {
    const driver = await drive(ticking());
    await driver.add([30, 10, 20, 10, 40, -20].map((value) => at(1, 'a', value)));
    await driver.restart();
    expect(values(await driver.add([at(40, 'b')]))).toEqual([10, 30]);
    expect(values(await driver.drain())).toEqual([40]);
  });

  test('timers that timers set catch up with the watermark, but a drain fires none of them', async () => {
    const driver = await drive(ticking((time) => time + 10));
    expect(values(await driver.add([at(35, 'a', 10)]))).toEqual([10, 20, 30]);
    expect(values(await driver.drain())).toEqual([40]);
    await expect(driver.add([at(50)])).rejects.toMatchObject(failure('QUERY_DRAINED'));
  });

  test('a timer that sets itself again does not hang the query', async () => {
    expect(values(await (await drive(ticking((time) => time))).add([at(35, 'a', 10)]))).toEqual([10]);
  });

  test('a TTL counts for each value, item and entry, and frees the key without input', async () => {
    const onRows = (_, [{ value }], context) => {
      if (value === 1) context.value('v', { ttl: '1m' }).update({ n: value });
      context.list('l', { ttl: '1m' }).append(value);
      context.map('m', { ttl: '1m' }).set([value], value);
    };
    const driver = await drive(events.groupByKey('id').transformWithState({ onRows }, { clock: 'processing' }));
    const state = async () => (await driver.state()).map(({ value }) => value);
    await driver.add([at(1, 'a', 1)]);
    await driver.advanceClock('40s');
    await driver.add([at(1, 'a', 2)]);
    await driver.restart();
    expect(await state()).toEqual([
      {
        v: { n: 1 },
        l: [1, 2],
        m: new Map([
          [[1], 1],
          [[2], 2],
        ]),
      },
    ]);
    await driver.advanceClock('40s');
    expect(await state()).toEqual([{ l: [2], m: new Map([[[2], 2]]) }]);
    await driver.advanceClock('40s');
    expect(await state()).toEqual([]);
  });

  test('initial state is there once, as the kind that it is used as', async () => {
    const onRows = (id, _, context) => {
      const n = context.value('n');
      n.update(n.get() + context.list('l').get().length + context.map('m').get('x'));
      return [at(0, id, n.get())];
    };
    const driver = await drive(
      events
        .groupByKey('id')
        .transformWithState({ onRows }, { initialState: [['a', { n: 100, l: [1, 2], m: new Map([['x', 10]]) }]] }),
    );
    expect(values(await driver.add([at(1)]))).toEqual([112]);
    await driver.restart();
    expect(values(await driver.add([at(1)]))).toEqual([124]);
  });

  test('firing a few timers does not touch the other keys', async () => {
    const woken = [];
    const processor = {
      onRows: (_, [{ value }], context) => context.setTimer(value),
      onTimer: (id) => void woken.push(id),
    };
    const driver = await drive(timed.groupByKey('id').transformWithState(processor, { clock: 'event' }));
    await driver.add(Array.from({ length: 5000 }, (_, i) => at(1, `k${i}`, 10 + ((i * 31) % 5000))));
    await driver.add([at(12, 'other', 1e6)]);
    expect(woken).toEqual(['k0', 'k3871']);
  });
});

test.each(['flatMapGroupsWithState', 'transformWithState'])(
  "onError: 'reject' undoes a call of %s, and sets its rows aside",
  async (step) => {
    function* add(rows, total) {
      for (const row of rows) {
        total.update((total.get() ?? 0) + row.value);
        yield { ...row, value: total.get() };
        if (row.value < 0) throw new Error('negative');
      }
    }
    const fn =
      step === 'transformWithState'
        ? { onRows: (_, rows, context) => add(rows, context.value('total')) }
        : (_, rows, state) => add(rows, state);
    const driver = await drive(events.groupByKey('id')[step](fn, { onError: 'reject' }));
    await driver.add([at(1, 'a', 1)]);
    const [batch] = await driver.add([at(2, 'a', 10), at(3, 'a', -1), at(4, 'b', 5)]);
    expect(batch).toMatchObject({
      rows: [at(4, 'b', 5)],
      rejected: [
        { reason: expect.stringContaining('key "a": negative'), position: { line: 2 } },
        { values: { value: -1 } },
      ],
    });
    expect(values(await driver.add([at(5, 'a', 1)]))).toEqual([2]);
  },
);

describe('the watermark', () => {
  const perSecond = (options) =>
    events.withWatermark('ts', '1s', options).groupByKey().window(tumbling('1s')).aggregate({ n: count() });

  test('the watermark is not moved by one row a day ahead, which a warning names', async () => {
    const driver = await drive(perSecond());
    expect(await driver.add([at(NOW), at(NOW + 86_400_000)])).toMatchObject([
      { progress: { futureRows: 1 } },
      { progress: { watermark: NOW - 1000 } },
    ]);
    expect((await driver.add(Array.from({ length: 10 }, (_, i) => at(NOW + i))))[0].progress.lateRows).toBe(0);
    expect(driver.warnings).toEqual([
      expect.stringContaining('observable:2: the time 2024-01-02T00:00:00.000Z is ahead'),
    ]);
  });

  test('a whole batch ahead is a warning that names the zone, unless maxAhead allows it', async () => {
    const [strict, lax] = [await drive(perSecond()), perSecond({ maxAhead: '3h' })];
    await strict.add([at(NOW + 7_200_000)]);
    expect(strict.warnings).toEqual([expect.stringContaining('zone')]);
    expect((await (await drive(lax)).add([at(NOW + 7_200_000)])).at(-1).progress).toMatchObject({
      futureRows: 0,
      watermark: NOW + 7_199_000,
    });
  });

  test('the watermark waits for input, unless idleAfter lets it follow the clock, and never moves back', async () => {
    const [waiting, idle] = [await drive(perSecond()), await drive(perSecond({ idleAfter: '1m' }))];
    for (const driver of [waiting, idle]) await driver.add([at(10_000)]);
    expect([await waiting.advanceClock('1h'), await idle.advanceClock('61s')]).toEqual([[], []]);
    await idle.restart();
    expect(await idle.advanceClock('4s')).toMatchObject([{ rows: [{ n: 1 }], progress: { watermark: 14_000 } }]);
    expect(await idle.add([at(12_000)])).toMatchObject([{ progress: { watermark: 14_000, lateRows: 1 } }]);
  });
});

test('aggregates leave out nulls, and keep their types', async () => {
  const stream = readStream(fromFiles('unused'), {
    ts: t.timestamp(),
    n: t.bigint().nullable(),
    s: t.string(),
  }).withEventTime('ts');
  const driver = await drive(
    stream
      .groupByKey()
      .window(tumbling(10))
      .aggregate(
        { rows: count(), ns: count('n'), total: sum('n'), mean: avg('n'), low: min('s'), high: max('s') },
        { emit: 'updates' },
      ),
  );
  expect(rowsOf(await driver.add([{ ts: 1, s: '\uffee' }]))).toMatchObject([
    { rows: 1, ns: 0, total: null, mean: null },
  ]);
  expect(
    rowsOf(
      await driver.add([
        { ts: 2, n: 2n ** 60n, s: '😀' },
        { ts: 3, n: 1n, s: '\uffee' },
      ]),
    ),
  ).toEqual([
    { windowStart: 0, windowEnd: 10, rows: 3, ns: 2, total: 2n ** 60n + 1n, mean: 2 ** 59, low: '\uffee', high: '😀' },
  ]);
  expect(driver.warnings).toEqual([expect.stringContaining('withWatermark')]);
});

test.each([
  [() => events.dropDuplicatesWithinWatermark('id'), 'needs a watermark'],
  [() => events.groupByKey('id').flatMapGroupsWithState(() => [], { clock: 'event' }), 'needs a watermark'],
  [() => events.deduplicate({ clock: 'event' }), 'needs an event time'],
  [() => events.deduplicate({ flag: 'id' }), 'a new column'],
  [() => timed.withWatermark('ts', 1), 'one watermark'],
  [() => timed.groupByKey().window(session(1)).aggregate({}, { emit: 'updates' }), 'Sessions cannot'],
  [() => timed.groupByKey('id').window(tumbling(1)).aggregate({ id: count() }), 'two columns named "id"'],
  [
    () =>
      timed
        .groupByKey()
        .window(tumbling(1))
        .aggregate({ s: sum('id') }),
    'which is string',
  ],
  [() => tumbling(1000 / 3), 'whole number of milliseconds'],
  [() => sliding('1s', '2s'), 'at most its size'],
  [
    () =>
      events.groupByKey('id').mapGroupsWithState(() => at(0), {
        initialState: [
          ['a', 1],
          ['a', 2],
        ],
      }),
    'twice',
  ],
])('a job that cannot work is refused when it is built: %s', (build, message) => {
  expect(build).toThrow(expect.objectContaining(failure('INVALID_OPTION', message)));
});

test("onError: 'reject' also takes back timers, lists and maps", async () => {
  const onRows = (_, [{ value }], context) => {
    context.list('l').update([value]);
    context.map('m').delete(1);
    context.map('m').set(value, value);
    context.deleteTimer(101);
    context.setTimer(100 + value);
    if (value > 1) throw new Error('no');
  };
  const driver = await drive(
    timed
      .groupByKey('id')
      .transformWithState(
        { onRows, onTimer: (id, time) => [at(time, id, time)] },
        { clock: 'event', ordered: true, onError: 'reject' },
      ),
  );
  await driver.add([at(1, 'a', 1), at(2, 'a', 2), at(3, 'b', 2)]);
  expect(await driver.state()).toMatchObject([{ key: 'a', value: { l: [1], m: new Map([[1, 1]]) } }]);
  expect(values(await driver.drain())).toEqual([101]);
});

test('a timeout that is put off still holds the watermark for the row that it will emit', async () => {
  const firstOfRun = (_, rows, state) => {
    if (state.hasTimedOut) return [state.get()];
    state.update(state.get() ?? rows[0]);
    state.setTimeoutTimestamp(rows[0].ts + 30);
    return [];
  };
  const driver = await drive(
    timed
      .groupByKey('id')
      .flatMapGroupsWithState(firstOfRun, { clock: 'event' })
      .groupByKey()
      .window(tumbling(5))
      .aggregate({ n: count() }),
  );
  for (const row of [at(1), at(20), at(40, 'b')]) await driver.add([row]);
  expect(rowsOf(await driver.add([at(60, 'c')]))).toEqual([{ windowStart: 0, windowEnd: 5, n: 1 }]);
});

test('a timeout that is set again behind the watermark starts no batch until that moves', async () => {
  const again = (_, __, state) => state.setTimeoutTimestamp(state.watermark) ?? [];
  const driver = await drive(timed.groupByKey('id').flatMapGroupsWithState(again, { clock: 'event', ordered: true }));
  await driver.add([at(10), at(100, 'b')]);
  expect(await driver.advanceClock('1h')).toEqual([]);
});

test("on the event clock, a TTL goes by the rows' own times, but for one from the future", async () => {
  function* onRows(_, rows, context) {
    const seen = context.map('seen', { ttl: 50 });
    for (const row of rows) if (!seen.has(row.value)) yield seen.set(row.value, true) ?? row;
  }
  const driver = await drive(timed.groupByKey('id').transformWithState({ onRows }, { clock: 'event' }));
  await driver.add([at(10, 'a', 1), at(NOW * 2, 'a', 2), at(100, 'b')], { settle: false });
  expect(rowsOf(await driver.add([at(59, 'a', 1)]))).toEqual([]);
  expect(rowsOf(await driver.add([at(101, 'a', 1)]))).toHaveLength(1);
});

test('without a watermark, a state function is warned of rows that come a batch late', async () => {
  const driver = await drive(
    events
      .withEventTime('ts')
      .groupByKey('id')
      .flatMapGroupsWithState((_, rows, state) => state.update(1) ?? rows, { ordered: true }),
  );
  for (const ts of [10, 5]) await driver.add([at(ts)]);
  expect(driver.warnings).toEqual([expect.stringContaining('--watermark')]);
});
