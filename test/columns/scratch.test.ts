import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Scratch } from '../../src/columns/scratch.js';

test('no two arrays that are in use share memory', () => {
  const step = fc.oneof(
    fc.constantFrom(100, 300_000, 400_000, 900_000),
    fc.constantFrom('free', 'free twice', 'reset'),
  );
  fc.assert(
    fc.property(fc.array(step, { maxLength: 30 }), (steps) => {
      const scratch = new Scratch();
      let inUse = [];
      for (const each of steps) {
        if (each === 'reset') {
          scratch.reset();
          inUse = [];
        } else if (typeof each === 'number') inUse.push(scratch.allocate(new Uint8Array(0), each));
        else for (const array of inUse.splice(0, 1)) scratch.allocate.free(array, ...(each === 'free' ? [] : [array]));
        expect(new Set(inUse.map(({ buffer }) => buffer)).size).toBe(inUse.length);
      }
    }),
  );
});

test('an array that is freed serves again in the same batch', () => {
  const { allocate } = new Scratch();
  const first = allocate(new Uint32Array(0), 200_000);
  allocate.free(first);
  expect(allocate(new Float64Array(0), 100_000).buffer === first.buffer).toBe(true);
});
