import { availableParallelism } from 'node:os';
import { expect, onTestFinished, test, vi } from 'vitest';
import { RowWriter } from '../../../src/columns/row-writer.js';
import { DecodePool, leastBusyWorker } from '../../../src/formats/decoding/decode-pool.js';
import { encodeParquet } from '../../../src/formats/parquet/write.js';
import { encodeParquetOnThread } from '../../../src/formats/parquet/write-on-thread.js';
import { duckdb, literal } from '../../support/duckdb.js';
import { scratch } from '../../support/folders.js';

const ROWS = 200_000;
const writer = new RowWriter([
  { name: 'id', type: 'string', nullable: true },
  { name: 'ts', type: 'timestamp', nullable: false },
  { name: 'kind', type: 'int', nullable: false },
]);
const noise = (n) => (Math.imul(n, 0x9e3779b1) >>> 0).toString(36);
for (let n = 0; n < ROWS; n++)
  writer.add({ id: n % 10 ? noise(n) + noise(n * 31) + noise(n * 977) : null, ts: n, kind: n % 3 });
const batch = writer.finish();

/** Copies each part only when the next has been given, which is the last moment at which a reader may. */
async function fileOf(parts, afterPart = () => undefined) {
  const copies = [];
  let last = new Uint8Array(0);
  for await (const part of parts) {
    copies.push(Buffer.from(last));
    last = part;
    await afterPart();
  }
  return Buffer.concat([...copies, last]);
}

function startThread() {
  const pool = new DecodePool();
  onTestFinished(() => pool.close());
  pool.expect(Number.POSITIVE_INFINITY);
  return leastBusyWorker();
}

test('pages that reuse their buffers make a file that DuckDB reads whole', async () => {
  const at = scratch({ 'a.parquet': await fileOf(encodeParquet(batch)) });
  const rows = await duckdb(`SELECT id FROM ${literal(at('a.parquet'))} WHERE kind = epoch_ms(ts) % 3`);
  expect(rows.filter(({ id }, n) => id === (n % 10 ? noise(n) + noise(n * 31) + noise(n * 977) : null))).toHaveLength(
    ROWS,
  );
});

test.skipIf(availableParallelism() < 2)('a thread writes the same bytes, also beside a second file', async () => {
  const post = vi.spyOn(startThread(), 'postMessage');
  const expected = await fileOf(encodeParquet(batch));
  const files = await Promise.all([0, 1].map(() => fileOf(encodeParquetOnThread(batch))));
  expect(files.map((file) => file.equals(expected))).toEqual([true, true]);
  expect(post).toHaveBeenCalled();
});

test.skipIf(availableParallelism() < 2).each(['before its first part', 'after it'])(
  'a file is finished by the main thread if the other stops %s',
  async (moment) => {
    const worker = startThread();
    const file = fileOf(encodeParquetOnThread(batch), () => worker.terminate());
    if (moment !== 'after it') await worker.terminate();
    expect((await file).equals(await fileOf(encodeParquet(batch)))).toBe(true);
  },
);
