import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TimeHeap } from '../../src/state/time-heap.js';

test('the heap equals a Map that is searched whole', () => {
  const change = fc.tuple(fc.nat(60), fc.oneof(fc.nat(30), fc.nat(30), fc.constant(Infinity)));
  fc.assert(
    fc.property(
      fc.array(change, { maxLength: 200, size: 'max' }),
      fc.nat(30),
      fc.boolean(),
      (changes, limit, inclusive) => {
        const heap = new TimeHeap();
        const model = new Map(changes);
        for (const [slot, time] of changes) heap.set(slot, time);
        const due = [...model].filter(([, time]) => time < limit + Number(inclusive)).map(([slot]) => slot);
        expect(heap.upTo(limit, inclusive).sort()).toEqual(Uint32Array.from(due).sort());
        expect(heap.takeUpTo(limit, inclusive).sort()).toEqual(Uint32Array.from(due).sort());
        for (const slot of due) model.set(slot, Infinity);
        expect([heap.earliest, ...[...model.keys()].map((slot) => heap.get(slot))]).toEqual([
          Math.min(...model.values()),
          ...model.values(),
        ]);
      },
    ),
  );
});
