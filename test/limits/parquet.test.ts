import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { footer, MAGIC, pageHeader } from '../../src/formats/parquet/thrift.js';
import { duckdb, literal } from '../support/duckdb.js';
import { scratch } from '../support/folders.js';
import { expectRefusal, many, withSmallHeap } from './small-heap.js';

const field = (name) => ({ name, type: 'double', nullable: true });

/** A file of one empty page, about which its header and its footer may say anything. */
function declaring({ rows = 1, size = 10, page = {}, fields = [field('a')] }) {
  const header = pageHeader({ kind: 'plain', count: 1, size: 10, compressedSize: 0, ...page });
  const chunk = { rows, size, nulls: 0, offset: MAGIC.length, dictionarySize: 0, compressedSize: header.length };
  return Buffer.concat([MAGIC, header, footer(fields, [fields.map((each) => ({ ...chunk, field: each }))])]);
}

async function written(query) {
  const path = scratch()('rows.parquet');
  await duckdb(`COPY (${query}) TO ${literal(path)} (ROW_GROUP_SIZE 100000000)`);
  return readFileSync(path);
}

test.each([
  ['rows', { rows: 2 ** 40 }, /input:1: this row group unpacks to more than 1 GB.* smaller row groups/],
  ['bytes', { size: 2 ** 31 }, /input:1: this row group unpacks to more than 1 GB/],
  ['columns', { fields: many(4097, (i) => field(`c${i}`)) }, /input: there are more than 4096 columns/],
  ['values in a page', { page: { count: 2 ** 30 } }, /input: .* do not match the footer/, 'UNREADABLE_INPUT'],
  ['bytes in a page', { page: { size: 2 ** 31 - 1 } }, /input: .* do not match the footer/, 'UNREADABLE_INPUT'],
])('a small file that declares too many %s is refused', async (_, sizes, pattern, code) => {
  expectRefusal(await withSmallHeap(declaring(sizes)), pattern, code);
});

test.each([
  ['a negative number of rows', () => declaring({ rows: -1 })],
  [
    'a column with no name',
    () => Buffer.from(declaring({}).toString('latin1').replace('\x18\x01a', '\x88\x01a'), 'latin1'),
  ],
])('a footer with %s is refused', async (_, make) => {
  expectRefusal(await withSmallHeap(make()), /input: .* its footer is damaged/, 'UNREADABLE_INPUT');
});

test('damage in a column whose name holds "support" is not taken for an unsupported feature', async () => {
  const file = declaring({ page: { count: 2 ** 30 }, fields: [field('support'), field('a')] });
  expectRefusal(
    await withSmallHeap(file),
    /support do not match the footer.\nWrite it again, or move/,
    'UNREADABLE_INPUT',
  );
});

test('a row group that the heap cannot hold is refused, and a smaller one is read', async () => {
  const lists = (rows) => written(`SELECT 1 AS a, range(100) AS b FROM range(${rows})`);
  expectRefusal(
    await withSmallHeap(await lists(80_000)),
    /input:1: .* too many values for a heap.*\n.*--max-old-space-size/,
  );
  expect((await withSmallHeap(await lists(10_000))).rows()).toEqual([{ a: 1, b: many(100, (i) => i) }]);
});

test('rejected rows that the heap cannot hold are refused, with their reason', async () => {
  const file = await written(`SELECT 1 AS a, repeat('x', 5000) AS b FROM range(60000)`);
  expectRefusal(
    await withSmallHeap(file, 'dedup input --key a --schema a:timestamp,b:int'),
    /too many rejected rows \("xxx/,
  );
});
