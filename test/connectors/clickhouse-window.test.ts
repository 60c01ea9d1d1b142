import { expect, test } from 'vitest';
import { describeDoubling } from '../../src/connectors/clickhouse/table.js';

test('a window that is enough for a lone query is too small for a group', () => {
  const engine_full = 'MergeTree ORDER BY n SETTINGS non_replicated_deduplication_window = 10';
  const table = { database: 'd', name: 't', engine: 'MergeTree', engine_full };
  expect(describeDoubling(table, {})).toBeUndefined();
  expect(describeDoubling(table, {}, true)).toContain('MODIFY SETTING non_replicated_deduplication_window = 1000');
});
