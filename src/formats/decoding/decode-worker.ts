import { parentPort, workerData } from 'node:worker_threads';
import { bufferOf, copyInto } from '../../base/bytes.js';
import type { Column } from '../../columns/batch.js';
import { hashEntries } from '../../columns/key-hashes.js';
import { isMostlyDistinct } from '../../columns/reshape.js';
import type { ChunkBytes, DecodedChunk, DecodeSpec } from './chunk.js';
import { decodeChunk } from './decode.js';
import { kernel } from './kernel.js';

function arraysOf(column: Column): (ArrayBufferView | undefined)[] {
  return [column.values, column.valid, ...(column.kind === 'text' ? Object.values(column.dictionary) : [])];
}

/** Hashes a key with few repeats here, so that the state store need not. */
function withKeyHashes(decoded: DecodedChunk, { columns, key }: DecodeSpec): DecodedChunk {
  const index = columns.findIndex(({ name }) => key?.length === 1 && name === key[0]);
  const column = decoded.columns[index];
  if (column?.kind !== 'text' || !isMostlyDistinct(column)) return decoded;
  const dictionary = { ...column.dictionary, hashes: hashEntries(column.dictionary, workerData.hashSeed) };
  return { ...decoded, columns: decoded.columns.with(index, { ...column, dictionary }) };
}

/** Moves the arrays of the dense columns into `shared`, as far as they fit. */
function movedInto(shared: Buffer, decoded: DecodedChunk, spec: DecodeSpec): DecodedChunk {
  let used = 0;
  const move = <T extends Column['values'] | Int32Array>(array: T): T => {
    const start = 8 * Math.ceil(used / 8);
    if (start + array.byteLength > shared.length) return array;
    used = copyInto(shared, start, bufferOf(array));
    const kind = (array instanceof Uint8Array ? Uint8Array : array.constructor) as new (...place: unknown[]) => T;
    return new kind(shared.buffer, start, array.length);
  };
  const columns = decoded.columns.map((column, i) => {
    if (!column || spec.columns[i].sparse) return column;
    if (column.kind !== 'text') return { ...column, values: move(column.values) } as Column;
    const { data, ends, hashes } = column.dictionary;
    const dictionary = { data: move(data), ends: move(ends), hashes: hashes && move(hashes) };
    return { ...column, values: move(column.values), dictionary };
  });
  return { ...decoded, columns };
}

// The first transfer of a buffer makes V8 recompile all code, so it is best made before any is compiled.
const first = new ArrayBuffer(1);
structuredClone(first, { transfer: [first] });
// The kernel loads before any chunk is claimed, so that a failure leaves all chunks to the main thread.
kernel();

parentPort?.on('message', ({ chunk, spec, claim }: { chunk: ChunkBytes; spec: DecodeSpec; claim: Int32Array }) => {
  if (Atomics.exchange(claim, 0, 1) === 1) return parentPort?.postMessage(null);
  const own = withKeyHashes(decodeChunk({ ...chunk, buffer: bufferOf(chunk.buffer) }, spec), spec);
  const decoded = chunk.resultBuffer ? movedInto(bufferOf(chunk.resultBuffer), own, spec) : own;
  // Sparse columns are thousands of short arrays, which are faster to copy than to transfer.
  const full = decoded.columns.filter((_, i) => !decoded.sparseRows.has(spec.columns[i].name));
  const arrays = [decoded.starts, decoded.lines, ...full.flatMap((column) => (column ? arraysOf(column) : []))];
  const buffers = new Set(arrays.flatMap((array) => (array?.buffer instanceof ArrayBuffer ? [array.buffer] : [])));
  parentPort?.postMessage(decoded, [...buffers]);
});
