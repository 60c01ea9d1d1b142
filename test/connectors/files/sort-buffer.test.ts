import fc from 'fast-check';
import { expect, test } from 'vitest';
import { toRows } from '../../../src/columns/row-reader.js';
import { RowWriter } from '../../../src/columns/row-writer.js';
import { Scratch } from '../../../src/columns/scratch.js';
import { SortBuffer } from '../../../src/connectors/files/order/sort-buffer.js';
import { UnsortedRows } from '../../../src/connectors/files/order/sort-rows.js';
import { effort } from '../../support/effort.js';
import { failure } from '../../support/jobs.js';

const fields = [
  { name: 'ts', type: 'timestamp', nullable: false },
  { name: 'text', type: 'string', nullable: true },
  { name: 'big', type: 'bigint', nullable: true },
  { name: 'rare', type: 'string', nullable: true, sparse: true },
];
// A long text makes a dictionary too large to be shared by a run's blocks.
const row = fc.record({
  ts: fc.nat(9),
  text: fc.oneof({ weight: 40, arbitrary: fc.option(fc.string()) }, { weight: 1, arbitrary: fc.constant('long') }),
  big: fc.option(fc.bigInt(-5n, 5n)),
  rare: fc.option(fc.string(), { freq: 2 }),
});
const inFull = ({ text, ...rest }) => ({ ...rest, text: text === 'long' ? 'l'.repeat(600_000) : text });
const step = fc.oneof(
  {
    weight: 3,
    arbitrary: fc.record({ add: fc.array(row, { minLength: 1 }), segment: fc.nat(3), spills: fc.boolean() }),
  },
  { weight: 1, arbitrary: fc.record({ upTo: fc.nat(9), limit: fc.integer({ min: 1, max: 30 }) }) },
);

function sortRowsOf(rows, first) {
  const writer = new RowWriter(fields);
  writer.addAll(rows);
  return new UnsortedRows(
    writer.finish(),
    'ts',
    (i) => first + i,
    (i) => first + i,
  );
}

const bufferOf = (options) =>
  new SortBuffer({ fields: () => fields, batchBytes: 2 ** 30, scratch: new Scratch(), maxRuns: 3, ...options });

test('rows leave in order of time and then of sequence, through any spills and merges', () => {
  fc.assert(
    fc.property(fc.array(step, { maxLength: 30, size: 'max' }), (steps) => {
      const buffer = bufferOf();
      const waiting = [];
      for (const [i, { add, segment, spills, upTo, limit }] of [...steps, { upTo: 9, limit: 1000 }].entries()) {
        if (add) {
          const first = 10_000 * segment + 100 * i;
          // So large a size makes blocks of three rows.
          buffer.add(sortRowsOf(add.map(inFull), first), 400_000 * add.length);
          waiting.push(...add.map((each, j) => ({ ...inFull(each), line: first + j })));
          if (spills) buffer.spill();
          continue;
        }
        waiting.sort((a, b) => a.ts - b.ts || a.line - b.line);
        const due = waiting.splice(0, Math.min(limit, waiting.filter(({ ts }) => ts <= upTo).length));
        const taken = buffer.take([upTo, Number.POSITIVE_INFINITY], limit);
        expect(taken ? toRows(taken.rows).map((each, j) => ({ ...each, line: taken.lines[j] })) : []).toEqual(due);
        expect([buffer.length, buffer.oldest]).toEqual([waiting.length, waiting[0]?.ts ?? Number.POSITIVE_INFINITY]);
      }
    }),
    { numRuns: effort(100, 5000) },
  );
});

test('a folder with no room is named', () => {
  const buffer = bufferOf({ folder: '/no/such/folder' });
  buffer.add(sortRowsOf([{ ts: 1, text: null, big: null }], 0), 1);
  expect(() => buffer.spill()).toThrow(expect.objectContaining(failure('IO_FAILED', 'sorted in /no/such/folder')));
});
