import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { DAY } from '../../../src/base/time.js';
import { toRows } from '../../../src/columns/row-reader.js';
import { RowWriter } from '../../../src/columns/row-writer.js';
import { allocateFresh } from '../../../src/columns/scratch.js';
import { ChangeFilter } from '../../../src/operators/dedup/change-filter.js';
import { dropUnchanged } from '../../../src/operators/dedup/drop-unchanged.js';
import { MemoryStore } from '../../../src/state/memory-store.js';

const CLOCK = 100 * DAY;
const fields = [
  { name: 'id', type: 'string', nullable: false },
  { name: 'ts', type: 'timestamp', nullable: false },
  { name: 'a', type: 'double', nullable: true },
  { name: 'b', type: 'double', nullable: true },
];
const rarely = (usual, ...odd) => fc.oneof({ weight: 25, arbitrary: usual }, fc.constantFrom(...odd));
const value = rarely(fc.constantFrom(1, 1, 1.1, 2), null, Number.NaN, Infinity, -0, 0);
const reading = fc.record({
  id: fc.constantFrom(...'abcdef'),
  step: rarely(fc.nat(2), DAY, DAY + 1),
  error: rarely(fc.constant(0), -3, -2 * DAY, 2 * DAY, 2 * CLOCK),
  a: value,
  b: value,
});
const rule = fc.record({
  time: fc.constantFrom('ts', 'ts', undefined),
  value: fc.constantFrom(fields.slice(2, 3), fields.slice(2)),
  tolerances: fc.constantFrom([0, 0], [0.1, 0], [0, 1]),
  heartbeat: fc.constantFrom(undefined, 10),
  ignoreNulls: fc.constantFrom(undefined, true),
});

/** With a tracer, all rows go through `ChangeFilter`. */
async function play(options, batches, tracer) {
  const [operator] = dropUnchanged({ ...options, key: fields.slice(0, 1) });
  const store = new MemoryStore();
  const seen = [];
  let now = 0;
  for (const [batchId, readings] of batches.entries()) {
    const input = new RowWriter(fields);
    for (const { step, error, ...row } of readings) {
      now += step;
      input.add({ ...row, ts: now + error });
    }
    const output = await operator.run(input.finish(), {
      batchId,
      store,
      tracer,
      times: { clock: CLOCK + 7 * batchId },
      allocate: allocateFresh,
      warn: () => undefined,
      countFuture: (rows) => seen.push({ future: rows }),
      reject: ({ reason, values }) => seen.push({ reason, values }),
    });
    const hexOf = ({ data, at, end }) => data.toString('hex', at, end);
    const replica = new MemoryStore();
    for (const block of store.delta()) replica.apply(block);
    const changed = Array.from(replica.slots(), (slot) => [hexOf(replica.key(slot)), hexOf(replica.read(slot))]);
    seen.push(toRows(output), changed);
    store.endBatch();
  }
  return seen;
}

test('the loop over plain numbers keeps, rejects and stores what the general filter does', async () => {
  const general = vi.spyOn(ChangeFilter.prototype, 'processKeys');
  const keys = { fast: 0, slow: 0 };
  const count = (name) => {
    keys[name] += general.mock.calls.reduce((sum, [slots]) => sum + slots.length, 0);
    general.mockClear();
  };
  await fc.assert(
    fc.asyncProperty(
      rule,
      fc.array(fc.array(reading, { maxLength: 30, size: 'max' }), { maxLength: 5 }),
      async (options, batches) => {
        const expected = await play(options, batches, { compared: () => undefined });
        count('slow');
        expect(await play(options, batches, undefined)).toEqual(expected);
        count('fast');
      },
    ),
    { numRuns: 600 },
  );
  general.mockRestore();
  expect(keys.fast).toBeLessThan(0.7 * keys.slow);
});
