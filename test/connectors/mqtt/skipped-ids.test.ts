import { expect, test } from 'vitest';
import { SkippedIds } from '../../../src/connectors/mqtt/skipped-ids.js';

const ids = (from, to) => Array.from({ length: to - from + 1 }, (_, i) => from + i);

function skipsIn(...runs) {
  const skipped = new SkippedIds();
  return runs.flat().filter((id) => skipped.skipsTo(id));
}

test('a jump in orderly ids is a skip, also across the last id', () => {
  expect(skipsIn(ids(65_000, 65_535), ids(1, 300), [302], ids(301, 600), [900])).toEqual([302, 900]);
  expect(skipsIn(ids(65_000, 65_530), [5])).toEqual([5]);
});

test('a broker that starts again at 1, or keeps no order, has skipped nothing', () => {
  expect(skipsIn(ids(1, 5000), ids(1, 5000), [1, 7, 3, 900, 20])).toEqual([]);
});

test('jumps whose messages never come are soon no reason to connect again', () => {
  expect(skipsIn(...ids(1, 10).map((i) => ids(1000 * i, 1000 * i + 500)))).toEqual([2000, 3000, 4000]);
});
