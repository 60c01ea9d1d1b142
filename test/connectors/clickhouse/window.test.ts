import { expect, test } from 'vitest';
import { findWindowProblem } from '../../../src/connectors/clickhouse/deduplication.js';
import { findExpiredWindow, WindowWatcher } from '../../../src/connectors/clickhouse/window.js';

const features = { defaults: { plain: {}, replicated: {} } };

// The test engine has no Keeper, and its defaults cannot be changed.
test.each([
  ['ReplicatedMergeTree', '', {}, undefined],
  ['ReplicatedMergeTree', 'non_replicated_deduplication_window = 0', {}, undefined],
  ['ReplicatedMergeTree', 'replicated_deduplication_window = 0', {}, 'replicated_deduplication_window = 1000'],
  [
    'SharedMergeTree',
    '',
    { replicated_deduplication_window_seconds: '0' },
    'replicated_deduplication_window_seconds = 604800',
  ],
  ['MergeTree', '', { non_replicated_deduplication_window: '50' }, undefined],
  [
    'MergeTree',
    'non_replicated_deduplication_window = 0',
    { non_replicated_deduplication_window: '50' },
    'non_replicated_deduplication_window = 1000',
  ],
])('a %s with %j on a server with %j needs %s', (engine, own, defaults, remedy) => {
  const table = { database: 'a', name: 'b', engine, engine_full: `${engine} ORDER BY n SETTINGS ${own}` };
  expect(
    findWindowProblem(table, { defaults: { plain: defaults, replicated: defaults } }, false)?.remedy.split(
      'MODIFY SETTING ',
    )[1],
  ).toBe(remedy);
});

test('a window that is enough for a single query is too small for a group', () => {
  const engine_full = 'MergeTree ORDER BY n SETTINGS non_replicated_deduplication_window = 10';
  const table = { database: 'd', name: 't', engine: 'MergeTree', engine_full };
  expect(findWindowProblem(table, features, false)).toBeUndefined();
  expect(findWindowProblem(table, features, true).remedy).toMatch(
    /MODIFY SETTING non_replicated_deduplication_window = 10000$/,
  );
});

test.each([
  [1000, 59, undefined],
  [1001, 1, '`d`.`t`'],
  [1, 600, undefined],
  [2, 61, '`d`.`t`'],
])('a replicated table with %i more parts after %i minutes is in doubt: %s', async (parts, minutes, doubt) => {
  const description = { dataTables: [{ database: 'd', name: 't', engine: 'ReplicatedMergeTree', engine_full: '' }] };
  let [count, now] = [40, 0];
  const server = { selectIfAllowed: async () => [{ counts: [['d', 't', '7', `${count}`]] }] };
  const watcher = new WindowWatcher(server, features, () => now);
  const before = await watcher.observe(description);
  [count, now] = [count + parts, minutes * 60_000];
  expect(findExpiredWindow(before, await watcher.observe(description))).toBe(doubt);
});
