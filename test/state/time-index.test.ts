import fc from 'fast-check';
import { expect, test } from 'vitest';
import { TimeIndex } from '../../src/state/time-index.js';

test('the index equals a Map that is searched whole', () => {
  // The larger slots make the tree several levels deep.
  const slot = fc.oneof(fc.nat(70), fc.nat(3000), fc.nat(40_000));
  const time = fc.oneof(fc.nat(30), fc.nat(30), fc.constant(Infinity));
  const round = fc.tuple(fc.array(fc.tuple(slot, time), { maxLength: 60 }), time, fc.boolean(), fc.boolean());
  fc.assert(
    fc.property(fc.array(round, { maxLength: 8 }), (rounds) => {
      const index = new TimeIndex();
      let model = new Map();
      for (const [changes, limit, inclusive, retains] of rounds) {
        for (const [slot, time] of changes) index.set(slot, time);
        model = new Map([...new Map([...model, ...changes])].sort(([a], [b]) => a - b));
        const due = [...model].filter(([, time]) => time < limit + Number(inclusive)).map(([slot]) => slot);
        expect([...index.upTo(limit, inclusive)]).toEqual(due);
        for (const slot of due) index.set(slot, Infinity);
        for (const slot of due) model.delete(slot);
        if (retains) {
          index.retain(Uint32Array.from(model.keys()));
          model = new Map([...model.values()].entries());
        }
        expect([index.earliest, ...[...model.keys()].map((slot) => index.get(slot))]).toEqual([
          Math.min(...model.values()),
          ...model.values(),
        ]);
      }
    }),
  );
});
