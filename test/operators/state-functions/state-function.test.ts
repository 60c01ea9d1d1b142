import { t } from 'millrace';
import { expect, test } from 'vitest';
import { runBatches } from '../../support/batches.js';
import { failure, reading } from '../../support/jobs.js';

const row = { ts: 1, usr: 'a', tmp: 1 };
const withState = (fn) => (stream) =>
  stream.groupByKey('usr').flatMapGroupsWithState((key, rows, state) => fn(state, rows, key) ?? []);

test('rows come sorted by event time, with ties in source order', async () => {
  const steps = (stream) =>
    stream
      .withEventTime('ts')
      .groupByKey()
      .mapGroupsWithState((_, rows) => ({ order: rows.map(({ tmp }) => tmp) }), { output: { order: t.json() } });
  expect(
    (
      await runBatches(
        reading,
        steps,
        [2, 1, 2, 1].map((ts, tmp) => ({ ...row, ts, tmp })),
      )
    ).rows,
  ).toEqual([{ order: [1, 3, 0, 2] }]);
});

test('a key is the value of one column, or an array for several', async () => {
  const schema = { id: t.bigint(), s: t.string().nullable() };
  const keysBy = async (...columns) => {
    const keys = [];
    await runBatches(
      schema,
      (stream) => stream.groupByKey(...columns).flatMapGroupsWithState((key) => keys.push(key) && []),
      [{ id: 1, s: '' }, { id: 2n ** 53n + 1n }],
    );
    return keys;
  };
  expect(await keysBy('s')).toEqual(['', null]);
  expect(await keysBy('id', 's')).toEqual([
    [1n, ''],
    [2n ** 53n + 1n, null],
  ]);
});

test('state survives a restart, a change in place without update is discarded, and remove forgets', async () => {
  const stored = { at: new Date(5), ids: new Set([1n]), by: new Map([['a', Uint8Array.of(1)]]) };
  const script = [
    (state) => state.update(stored),
    (state) => state.get().ids.clear(),
    (state) => state.remove(),
    () => undefined,
  ];
  const seen = [];
  const steps = withState((state) => {
    seen.push([state.exists, structuredClone(state.get())]);
    script.shift()(state);
  });
  const { progress } = await runBatches(reading, steps, [row], [row], [row], [row]);
  expect(seen).toEqual([
    [false, undefined],
    [true, stored],
    [true, stored],
    [false, undefined],
  ]);
  expect(progress.map(({ stateRows }) => stateRows)).toEqual([1, 1, 0, 0]);
});

test.each([
  [{ list: [new URL('http://localhost')] }, 'state.list[0] is an instance of URL'],
  [() => 1, 'state is a function'],
  [undefined, 'state.remove()'],
])('state that would come back different is refused: %o', async (value, message) => {
  await expect(
    runBatches(
      reading,
      withState((state) => state.update(value)),
      [row],
    ),
  ).rejects.toMatchObject(failure('INVALID_STATE', message));
});

test.each([
  [[{ ...row, temp: 1 }], 'UNKNOWN_COLUMN', 'no column "temp". Did you mean "tmp"?'],
  [[{ ...row, tmp: '1' }], 'INVALID_VALUE', 'must be a number'],
  [[{ ts: 1, usr: 'a' }], 'INVALID_VALUE', '.nullable()'],
  [Promise.resolve([]), 'INVALID_VALUE', 'cannot be async'],
])('a wrong result is refused: %o', async (result, code, message) => {
  await expect(
    runBatches(
      reading,
      withState(() => result),
      [row],
    ),
  ).rejects.toMatchObject(failure(code, message));
});
