import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteReader, ByteWriter } from '../../src/base/bytes.js';
import { cellText } from '../../src/columns/cell-text.js';
import { packBatch, unpackBatch } from '../../src/columns/packing.js';
import { concatBatches, moveRows, rowNumbers, sliceRows, takeRows } from '../../src/columns/reshape.js';
import { toRows } from '../../src/columns/row-reader.js';
import { RowWriter } from '../../src/columns/row-writer.js';
import { allocateFresh } from '../../src/columns/scratch.js';
import { encodeCsv } from '../../src/formats/csv/write.js';

const VALUES = { string: fc.string(), double: fc.double(), boolean: fc.boolean(), bigint: fc.bigInt(-9n, 2n ** 62n) };
const FULL = Object.keys(VALUES).map((type) => ({ name: type, type, nullable: true }));
const row = fc.record(Object.fromEntries(FULL.map(({ name }) => [name, fc.option(VALUES[name], { freq: 2 })])));

function reshape(batch, picks, cut) {
  const taken = takeRows(
    batch,
    Uint32Array.from(picks, (pick) => pick % batch.length),
  );
  const moved = moveRows(taken, rowNumbers(taken.length).reverse(), allocateFresh);
  const parts = [
    sliceRows(moved, Math.min(cut, moved.length), moved.length),
    { fields: [], length: 2, columns: [] },
    batch,
  ];
  const out = new ByteWriter();
  packBatch(out, concatBatches(batch.fields, parts));
  const result = unpackBatch(new ByteReader(out.written()));
  const texts = result.fields.map((field, i) => cellText(field, result.columns[i]));
  const csv = Buffer.concat(
    Array.from(
      encodeCsv(result, {}, () => undefined, { nullText: 'NULL' }),
      (bytes) => Buffer.from(bytes),
    ),
  ).toString();
  return [toRows(result), csv, picks.map((pick) => texts.map((text) => text(pick % result.length)))];
}

test('sparse columns are taken, moved, sliced, joined, packed and read as full ones are', () => {
  fc.assert(
    fc.property(fc.array(row, { minLength: 1 }), fc.array(fc.nat(30)), fc.nat(5), (rows, picks, cut) => {
      const writer = new RowWriter(FULL);
      writer.addAll(rows);
      const full = writer.finish();
      const sparse = { ...full, fields: FULL.map((field) => ({ ...field, sparse: true })) };
      expect(reshape(sparse, picks, cut)).toEqual(reshape(full, picks, cut));
    }),
  );
});
