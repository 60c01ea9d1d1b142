import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { asyncScheduler } from 'rxjs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { LoggedInput } from '../../../src/connectors/reading/logged-input.js';
import { PADDING } from '../../../src/formats/decoding/chunk.js';
import { DecodePool } from '../../../src/formats/decoding/decode-pool.js';
import { inferred } from '../../fuzz/reading.js';

function decodeOn(pool) {
  const feed = new LoggedInput('input', {
    schema: inferred,
    batchRows: 1,
    warn: () => undefined,
    scheduler: asyncScheduler,
  });
  const dialect = {
    format: 'csv',
    delimiter: 0x2c,
    newline: 0x0a,
    names: ['a'],
    unnamed: [],
    minFields: 1,
    marks: [],
  };
  const chunk = { buffer: Buffer.alloc(100_000 + PADDING, '1\n'), length: 100_000, dialect };
  return pool.decode(chunk, feed.batcher.inferrer.spec);
}

test.skipIf(availableParallelism() < 2)(
  'a thread that died while idle is given no more work',
  async () => {
    const unref = vi.spyOn(Worker.prototype, 'unref');
    const pool = new DecodePool();
    onTestFinished(() => pool.close());
    pool.expect(Number.POSITIVE_INFINITY);
    const workers = [...unref.mock.contexts];
    unref.mockRestore();
    expect(workers).not.toEqual([]);
    await Promise.all(workers.map((worker) => worker.terminate()));
    expect((await decodeOn(pool)).count).toBe(50_000);
  },
  4000,
);

test.skipIf(availableParallelism() < 2)(
  'a late answer does not let the process exit while its thread is being ended',
  async () => {
    const pool = new DecodePool();
    pool.expect(Number.POSITIVE_INFINITY);
    await decodeOn(pool);
    const late = decodeOn(pool).catch(() => undefined);
    // The answer arrives while this thread is blocked, and is heard only after the close has begun.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
    const unref = vi.spyOn(Worker.prototype, 'unref');
    onTestFinished(() => unref.mockRestore());
    await Promise.all([pool.close(), late]);
    expect(unref).not.toHaveBeenCalled();
  },
);
