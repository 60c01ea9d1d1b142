// The thread that decodes chunks and encodes Parquet for the main one.
import { parentPort, workerData } from 'node:worker_threads';
import { bufferOf } from '../base/bytes.js';
import { arraysOf } from '../columns/shared.js';
import { decodeChunk } from './decoding/decode.js';
import type { DecodeMessage } from './decoding/decode-pool.js';
import { kernel } from './decoding/kernel.js';
import type { EncodeMessage } from './parquet/write-on-thread.js';

const chunks: DecodeMessage[] = [];
let isEncoding = false;
let isScheduled = false;

function decode({ chunk, spec, claim }: DecodeMessage): void {
  if (Atomics.exchange(claim, 0, 1) === 1) return parentPort?.postMessage(null);
  const { buffer, resultBuffer } = chunk;
  const decoded = decodeChunk(
    { ...chunk, buffer: bufferOf(buffer), resultBuffer: resultBuffer && bufferOf(resultBuffer) },
    spec,
    workerData.hashSeed,
  );
  // Sparse columns are thousands of short arrays, which are faster to copy than to transfer.
  const dense = decoded.columns.filter((_, i) => !decoded.sparseRows.has(spec.columns[i].name));
  const arrays = [decoded.starts, decoded.lines, ...dense.flatMap((column) => (column ? arraysOf(column) : []))];
  const buffers = new Set(arrays.map((array) => array.buffer).filter((own) => own instanceof ArrayBuffer));
  parentPort?.postMessage(decoded, [...buffers]);
}

/** Sends the file's parts and then null. A failure only closes the port, and the main thread then meets it too. */
async function encode({ batch, metadata, arrowOptions, port }: EncodeMessage): Promise<void> {
  isEncoding = true;
  try {
    const { encodeParquet } = await import('./parquet/write.js');
    for await (const part of encodeParquet(batch, metadata, arrowOptions)) {
      const copy = new Uint8Array(part);
      port.postMessage(copy, [copy.buffer]);
    }
    port.postMessage(null);
  } catch {
    port.close();
  }
  isEncoding = false;
  decodeNext();
}

/** A batch waits for its file, and not yet for these chunks. So a file goes first, and may come between two chunks. */
function decodeNext(): void {
  if (isScheduled) return;
  isScheduled = true;
  setImmediate(() => {
    isScheduled = false;
    const message = isEncoding ? undefined : chunks.shift();
    if (!message) return;
    decode(message);
    decodeNext();
  });
}

// The first transfer of a buffer makes V8 recompile all code, so it is best made before any is compiled.
const first = new ArrayBuffer(1);
structuredClone(first, { transfer: [first] });
// The kernel loads before any chunk is claimed, so that a failure leaves all chunks to the main thread.
kernel();

parentPort?.on('message', (message: DecodeMessage | EncodeMessage) => {
  if ('port' in message) return void encode(message);
  chunks.push(message);
  decodeNext();
});
