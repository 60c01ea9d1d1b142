import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { SchemaInferrer } from '../../src/formats/inference/schema-inferrer.js';
import { encodeJsonLines } from '../../src/formats/json/write.js';
import { parquetSpans } from '../../src/formats/parquet/read.js';
import { encodeParquet } from '../../src/formats/parquet/write.js';
import { duckdb, literal } from '../support/duckdb.js';
import { scratch } from '../support/folders.js';
import { inferred, runs, unlessRefused } from './reading.js';

const ROWS = `SELECT i, i / 3 AS x, nullif('k' || i % 3, 'k0') AS s, 'id' || i AS id, i % 2 = 0 AS b, [i, i + 1] AS list,
  {'a': i} AS doc, to_timestamp(i * 1e7) AS ts, (i / 7)::DECIMAL(20, 4) AS d,
  DATE '2024-01-31' + i::INT AS day, make_timestamp_ns(i) AS ns, make_time(1, i, 0) AS clock, i::FLOAT AS f, i::UTINYINT AS u,
  encode('b' || i) AS bytes, md5(i::TEXT)::UUID AS uuid, MAP {i / 4::DECIMAL(4, 2): 1.5} AS map FROM range(40) AS r(i)`;
const OPTIONS = ['uncompressed', 'uncompressed, PARQUET_VERSION v2', 'snappy', 'zstd', 'lz4', 'gzip'];

/** The number of rows that were declared, and the numbers of those that were written out or rejected. */
async function count(bytes) {
  const counts = { declared: 0, found: 0 };
  const inferrer = new SchemaInferrer(inferred, [], () => undefined);
  const slice = async (start, end) => new Uint8Array(bytes.subarray(start, end));
  for (const span of await parquetSpans({ name: 'input' }, bytes.length, slice, 0, Number.POSITIVE_INFINITY)) {
    const decode = await span.load();
    let decoded = await decode(inferrer.spec);
    while (inferrer.infer([decoded], () => 'input')) decoded = await decode(inferrer.spec);
    const batch = inferrer.toBatch(decoded, 'input');
    for await (const _ of encodeParquet(batch));
    const lines = Buffer.concat([...encodeJsonLines(batch)])
      .toString()
      .split('\n');
    const rejected = new Set(decoded.rejects.map(({ record }) => record));
    counts.declared += span.end - span.start;
    counts.found += lines.slice(0, -1).filter((line, record) => rejected.has(record) || JSON.parse(line)).length;
  }
  return counts;
}

test('a damaged Parquet file gives valid rows, or a named error', async () => {
  const path = scratch()('rows.parquet');
  const files = [];
  for (const options of OPTIONS) {
    await duckdb(`COPY (${ROWS}) TO ${literal(path)} (COMPRESSION ${options})`);
    files.push(readFileSync(path));
    expect(await count(files.at(-1))).toEqual({ declared: 40, found: 40 });
  }
  // The long ones are large numbers, as Thrift and the run lengths write them.
  const damage = fc.oneof(
    fc.uint8Array({ minLength: 1, maxLength: 2 }),
    fc.constantFrom([0], [1], [0xfe, 0xff, 0x7f], [0xfe, 0xff, 0xff, 0x7f], [0xfe, 0xff, 0xff, 0xff, 0x07]),
  );
  const changes = fc.array(fc.tuple(fc.noBias(fc.nat()), damage), { minLength: 1, maxLength: 2 });
  await fc.assert(
    fc.asyncProperty(fc.nat(files.length - 1), changes, async (file, all) => {
      const bytes = Buffer.from(files[file]);
      for (const [at, written] of all) bytes.set(written, at % (bytes.length - written.length));
      const counts = await unlessRefused(count(bytes));
      expect(counts?.found).toBe(counts?.declared);
    }),
    runs(200, 3000),
  );
});

test('a run of two billion values in a small page is refused, and not written out', async () => {
  const path = scratch()('rows.parquet');
  await duckdb(`COPY (SELECT i FROM range(40) AS r(i)) TO ${literal(path)} (COMPRESSION uncompressed)`);
  const bytes = readFileSync(path);
  // Its levels: two bytes, which are one run of 40 ones.
  bytes.set([0xfe, 0xff, 0xff, 0xff, 0x0f], bytes.indexOf(Uint8Array.of(2, 0, 0, 0, 80, 1)) + 4);
  await expect(count(bytes)).rejects.toThrow('a page of column i is damaged');
});
