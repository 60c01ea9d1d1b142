import fc from 'fast-check';
import { parquetMetadata, parquetReadObjects } from 'hyparquet';
import { expect, test } from 'vitest';
import { ParquetMerger } from '../../../src/formats/parquet/merge.js';
import { readFooter } from '../../../src/formats/parquet/read-back.js';
import { encodeParquet } from '../../../src/formats/parquet/write.js';
import { batchOf, fieldsOf, range } from '../../connectors/delta/owners.js';
import { effort } from '../../support/effort.js';

const decimal = (precision) => [
  ['string', { kind: 'decimal', precision, scale: 0 }],
  fc.bigInt({ min: 1n - 10n ** BigInt(precision), max: 10n ** BigInt(precision) - 1n }).map(String),
];
const COLUMNS = {
  text: ['string', fc.string({ unit: 'grapheme' })],
  bytes: [['string', { kind: 'binary' }], fc.constantFrom('\\xff00', 'plain', '')],
  flag: ['boolean', fc.boolean()],
  long: ['bigint', fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n })],
  short: [['int', { kind: 'integer', bits: 16, isSigned: true }], fc.integer({ min: -32768, max: 32767 })],
  double: ['double', fc.double()],
  float: [['double', { kind: 'float' }], fc.float()],
  date: [['string', { kind: 'date' }], fc.constantFrom('0001-01-01', '2024-02-29')],
  decimal9: decimal(9),
  decimal18: decimal(18),
  decimal38: decimal(38),
};
const TYPES = Object.fromEntries(Object.entries(COLUMNS).map(([name, [type]]) => [name, type]));

async function collect(parts) {
  const copies = [];
  for await (const part of parts) copies.push(Buffer.from(part));
  return Buffer.concat(copies);
}

/** Each file is its columns' names and its rows. Gives the merged file, and the file that has all rows from the start. */
async function bothWays(types, files) {
  const fields = fieldsOf(types);
  const merger = new ParquetMerger(fields);
  const parts = [];
  for (const [names, rows] of files) {
    const file = await collect(
      encodeParquet(batchOf(Object.fromEntries(names.map((name) => [name, types[name]])), rows)),
    );
    parts.push(await collect(merger.add(file, readFooter(file, fields).groups)));
  }
  parts.push(await collect(merger.finish({})));
  const whole = await collect(
    encodeParquet(
      batchOf(
        types,
        files.flatMap(([, rows]) => rows),
      ),
    ),
  );
  return [Buffer.concat(parts), whole];
}

test('small files are merged into the very file that their rows would give at once', async () => {
  const file = fc.subarray(Object.keys(COLUMNS), { minLength: 1 }).chain((names) => {
    const row = fc.record(Object.fromEntries(names.map((name) => [name, fc.option(COLUMNS[name][1])])), {
      noNullPrototype: true,
    });
    // Repeats make dictionaries.
    const rows = fc.tuple(fc.array(row, { minLength: 1 }), fc.constantFrom(1, 5));
    return rows.map(([some, times]) => [names, range(0, times).flatMap(() => some)]);
  });
  const property = fc.asyncProperty(fc.array(file, { minLength: 1, maxLength: 4 }), async (files) => {
    const [merged, whole] = await bothWays(TYPES, files);
    expect(merged.equals(whole)).toBe(true);
  });
  await fc.assert(property, { numRuns: effort(40, 3000), seed: Number(process.env.SEED ?? 1) });
});

test('a large row group is kept as it is, between the small ones and with nulls for a later column', async () => {
  const rows = (from, to, more = {}) =>
    range(from, to).map((n) => ({ n, id: n % 7 ? `${n}`.padStart(20, 'x') : null, ...more }));
  const files = [
    [['n', 'id'], rows(0, 10)],
    [['n', 'id'], rows(10, 60_000)],
    [['n', 'id'], rows(60_000, 130_000)],
    [['n', 'id', 'later'], rows(130_000, 130_010, { later: true })],
  ];
  const [merged, whole] = (await bothWays({ n: 'double', id: 'string', later: 'boolean' }, files)).map(
    (bytes) => new Uint8Array(bytes).buffer,
  );
  expect(parquetMetadata(merged).row_groups.map(({ num_rows }) => Number(num_rows))).toEqual([60_000, 70_000, 10]);
  const textOf = async (file) => JSON.stringify(await parquetReadObjects({ file }));
  expect((await textOf(merged)) === (await textOf(whole))).toBe(true);
});

test('a file with a column of another type is refused', async () => {
  const file = await collect(encodeParquet(batchOf({ n: 'double' }, [{ n: 1 }])));
  expect(() => readFooter(file, fieldsOf({ n: 'int' }))).toThrow('its column "n" is not the expected one');
});
