import { expect, test } from 'vitest';
import { retentionAfter } from '../../src/checkpoint/retention.js';

function after(sizes, asked, budget = 16_000) {
  return sizes.reduce((before, bytes, batchId) => retentionAfter(before, { batchId, bytes }, asked, budget), undefined);
}

test('small batches are kept a hundred deep', () => {
  expect(after(Array(250).fill(10)).oldest).toBe(150);
});

test('large batches are kept within the budget, and the last one always', () => {
  expect(after(Array(250).fill(2000)).oldest).toBe(242);
  expect(after([10, 10, 50_000]).oldest).toBe(2);
});

test('a number that was asked for has no budget', () => {
  expect(after(Array(250).fill(2000), 40).oldest).toBe(210);
});

test('history that is gone stays gone when more is asked for', () => {
  expect(retentionAfter(after(Array(20).fill(1), 2), { batchId: 20, bytes: 1 }, 100).oldest).toBe(18);
});

test('a commit holds few marks, however old the query', () => {
  expect(after(Array.from({ length: 20_000 }, (_, i) => (i * 37) % 1100)).stretches.length).toBeLessThanOrEqual(33);
});
