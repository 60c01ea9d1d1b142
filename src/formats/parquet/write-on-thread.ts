import { on } from 'node:events';
import type { MessagePort, Worker } from 'node:worker_threads';
import type { ColumnBatch } from '../../columns/batch.js';
import { shareColumns, sharedBytesOf } from '../../columns/shared.js';
import { hasSparse } from '../../columns/sparse.js';
import { leastBusyWorker, threads } from '../decoding/decode-pool.js';
import type { ArrowOptions } from './arrow-schema.js';
import { encodeParquet } from './write.js';

// Fewer rows are not worth the copy and the messages. More bytes cost over twice their size in memory, and save no time.
const MIN_ROWS = 1 << 15;
const MAX_BYTES = 24 * 2 ** 20;

export interface EncodeMessage {
  readonly batch: ColumnBatch;
  readonly metadata: Readonly<Record<string, string>> | undefined;
  readonly arrowOptions: ArrowOptions | undefined;
  readonly port: MessagePort;
}

/** The shared memory for each thread's rows. It is null while the thread has a file. */
const inputBuffers = new WeakMap<Worker, Buffer | null>();

/** Like `encodeParquet`, but on a decoding thread if one is running. The main thread writes the state meanwhile. */
export async function* encodeParquetOnThread(
  batch: ColumnBatch,
  metadata?: EncodeMessage['metadata'],
  arrowOptions?: ArrowOptions,
): AsyncGenerator<Uint8Array> {
  const worker = batch.length >= MIN_ROWS && !hasSparse(batch) ? leastBusyWorker() : undefined;
  const bytes = worker ? sharedBytesOf(batch.columns) : 0;
  let given = 0;
  if (worker && bytes <= MAX_BYTES && inputBuffers.get(worker) !== null) {
    // Pages that are never written cost nothing, so one buffer of the largest size serves all files.
    const buffer = inputBuffers.get(worker) ?? Buffer.from(new SharedArrayBuffer(MAX_BYTES));
    inputBuffers.set(worker, null);
    const { port1, port2: port } = new (threads().MessageChannel)();
    try {
      const rows = { fields: batch.fields, length: batch.length, columns: shareColumns(batch.columns, buffer) };
      const parts = on(port1, 'message', { close: ['close'] });
      worker.postMessage({ batch: rows, metadata, arrowOptions, port } satisfies EncodeMessage, [port]);
      for await (const [part] of parts as AsyncIterable<[Uint8Array | null]>) {
        if (part === null) return;
        yield part;
        given++;
      }
    } finally {
      port1.close();
      inputBuffers.set(worker, buffer);
    }
  }
  // If the thread has failed or stopped, this gives the same parts as it would have.
  for await (const part of encodeParquet(batch, metadata, arrowOptions)) if (given-- <= 0) yield part;
}
