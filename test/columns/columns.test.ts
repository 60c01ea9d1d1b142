import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteReader, ByteWriter, viewOf } from '../../src/base/bytes.js';
import { groupRows } from '../../src/columns/grouping.js';
import { KeyTable } from '../../src/columns/key-table.js';
import { readValue, writeValue } from '../../src/columns/plain-data.js';
import { concatBatches } from '../../src/columns/reshape.js';
import { toRows } from '../../src/columns/row-reader.js';
import { RowWriter } from '../../src/columns/row-writer.js';

const fields = [
  { name: 'a', type: 'string', nullable: true },
  { name: 'b', type: 'int', nullable: true },
  { name: 'ts', type: 'timestamp', nullable: false },
  { name: 'n', type: 'int', nullable: false },
];
const rows = fc
  .array(
    fc.record({
      a: fc.constantFrom('', 'x', 'xy', '😀', null),
      b: fc.constantFrom(0, 1, null),
      ts: fc.integer({ min: -20, max: 20 }),
    }),
    { maxLength: 400, size: 'max' },
  )
  .map((all) => all.map((row, n) => ({ ...row, n })));

// Scratch memory holds whatever the batch before left in it.
const dirty = (like, length) => new like.constructor(length).fill(7);

function batchOf(all, own = fields) {
  const writer = new RowWriter(own);
  writer.addAll(all);
  return writer.finish();
}

test('grouping equals a Map of stably sorted arrays', () => {
  fc.assert(
    fc.property(rows, fc.subarray(['a', 'b']), (all, key) => {
      const expected = new Map();
      for (const row of all) {
        const name = JSON.stringify(key.map((column) => row[column]));
        expected.set(name, [...(expected.get(name) ?? []), row]);
      }
      const groups = groupRows(batchOf(all), { key, time: 'ts', allocate: dirty });
      const moved = toRows(groups.rows);
      const actual = Array.from({ length: groups.count }, (_, g) =>
        [...groups.order.subarray(groups.starts[g], groups.starts[g + 1])].map((row) => moved[row]),
      );
      expect(actual).toEqual([...expected.values()].map((group) => group.sort((x, y) => x.ts - y.ts)));
    }),
  );
});

test('joined batches hold the rows of their parts', () => {
  fc.assert(
    fc.property(fc.array(rows, { maxLength: 4 }), (parts) => {
      expect(
        toRows(
          concatBatches(
            fields,
            parts.map((part) => batchOf(part)),
            dirty,
          ),
        ),
      ).toEqual(parts.flat());
    }),
    { numRuns: 30 },
  );
});

test('the key table numbers keys as a Map does', () => {
  fc.assert(
    fc.property(fc.array(fc.uint8Array({ max: 2, maxLength: 7 }), { maxLength: 500, size: 'max' }), (keys) => {
      const table = new KeyTable();
      const ids = new Map();
      for (const key of keys) {
        if (!ids.has(key.join())) ids.set(key.join(), ids.size);
        expect(table.intern(viewOf(key), 0, key.length)).toBe(ids.get(key.join()));
      }
    }),
  );
});

test('the key table finds exactly the keys that it retained', () => {
  fc.assert(
    fc.property(fc.array(fc.boolean(), { maxLength: 600, size: 'max' }), (stays) => {
      const table = new KeyTable();
      const intern = (n) => table.intern(viewOf(Buffer.from(`key ${n}`)), 0, `key ${n}`.length);
      const ids = stays.map((_, n) => intern(n)).filter((id) => stays[id]);
      table.retain(
        Uint32Array.from(ids),
        Uint32Array.from(stays, (_, id) => ids.indexOf(id) + 1),
      );
      let next = ids.length;
      expect(stays.map((_, n) => intern(n))).toEqual(stays.map((stay, n) => (stay ? ids.indexOf(n) : next++)));
    }),
  );
});

test('plain data comes back the same', () => {
  const data = fc.anything({
    withBigInt: true,
    withDate: true,
    withMap: true,
    withSet: true,
    withNullPrototype: true,
    stringUnit: 'binary',
  });
  fc.assert(
    fc.property(fc.oneof(data, fc.uint8Array(), fc.constant('\ud800')), (value) => {
      const out = new ByteWriter();
      writeValue(out, value);
      expect(readValue(new ByteReader(out.written()))).toStrictEqual(value);
    }),
    { numRuns: 500 },
  );
});

test('a column name stays text in generated code', () => {
  const names = ['__proto__', 'constructor', '"]; throw 1; //', '\u2028', '`${', '2020'];
  const row = Object.fromEntries(names.map((name, i) => [name, i]));
  const [back] = toRows(
    batchOf(
      [row],
      names.map((name) => ({ name, type: 'int', nullable: false })),
    ),
  );
  expect(Object.entries(back)).toEqual(Object.entries(row));
});
