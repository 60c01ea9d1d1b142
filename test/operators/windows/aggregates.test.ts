import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RowWriter } from '../../../src/columns/row-writer.js';
import { Aggregator, avg, count, max, min, nameAggregate, sum } from '../../../src/operators/windows/aggregates.js';

const fields = [{ name: 'x', type: 'double', nullable: true }];
const aggregates = [count, sum, avg, min, max].map((of, i) => nameAggregate(`a${i}`, of('x'), fields));
const double = fc.oneof(fc.constantFrom(0, -0, Number.NaN, Infinity, -Infinity, 0.1, 1e308), fc.double());

/** A null in the column, though in no row that is added, leaves it to the folds. */
function totalsOf(values, cut, hasNull) {
  const writer = new RowWriter(fields);
  writer.addAll([...values, hasNull ? null : 0].map((x) => ({ x })));
  const batch = writer.finish();
  expect(batch.columns[0].valid !== undefined).toBe(hasNull);
  const aggregator = new Aggregator(aggregates, batch);
  const [totals, times] = [aggregator.empty(), new Float64Array(batch.length)];
  const order = Uint32Array.from(values.keys()).reverse();
  aggregator.add(totals, times, order, 0, cut);
  aggregator.add(totals, times, order, cut, values.length);
  return totals;
}

test('the loops for doubles equal the folds, with NaN and minus zero too', () => {
  fc.assert(
    fc.property(fc.array(double, { maxLength: 6 }), fc.nat(), (values, pick) => {
      const cut = pick % (values.length + 1);
      expect(totalsOf(values, cut, false)).toEqual(totalsOf(values, cut, true));
    }),
    {
      numRuns: 1000,
      examples: [
        [[-0, -0], 1],
        [[0, -0], 0],
        [[-0, 0], 1],
      ],
    },
  );
});
