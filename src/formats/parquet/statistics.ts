import { bufferOf, viewOf } from '../../base/bytes.js';
import { type Bytes, startOf } from '../../columns/batch.js';
import type { ColumnChunkInfo } from './thrift.js';

const MAX_BOUND_BYTES = 1024;

export type StoredNumbers = Float64Array | Float32Array | BigInt64Array | Int32Array;

/** `stored` has `values` as they are written. A NaN leaves no bounds, or readers would skip it by them. */
export function numberBounds(values: Float64Array | BigInt64Array, stored: StoredNumbers): ColumnChunkInfo['bounds'] {
  if (values.length === 0 || (values instanceof Float64Array && values.includes(Number.NaN))) return undefined;
  const [least, greatest] = values instanceof Float64Array ? doubleExtremes(values) : wholeExtremes(values);
  // The Parquet format asks that a bound of zero covers both zeros.
  const bound = (index: number, zero: number): Buffer => {
    const value = stored.slice(index, index + 1);
    if (!(value instanceof BigInt64Array)) value[0] ||= zero;
    return bufferOf(value);
  };
  return [bound(least, -0), bound(greatest, 0)];
}

// Each type of array has its own loop, since a loop that has seen both types is slow.
function doubleExtremes(values: Float64Array): [least: number, greatest: number] {
  let least = 0;
  let greatest = 0;
  for (let i = 1; i < values.length; i++) {
    if (values[i] < values[least]) least = i;
    else if (values[i] > values[greatest]) greatest = i;
  }
  return [least, greatest];
}

function wholeExtremes(values: BigInt64Array): [least: number, greatest: number] {
  let least = values[0];
  let greatest = values[0];
  for (const value of values) {
    if (value < least) least = value;
    else if (value > greatest) greatest = value;
  }
  return [values.indexOf(least), values.indexOf(greatest)];
}

/** Parquet orders text by its UTF-8 bytes, which is not how JavaScript orders strings. */
export function textBounds(entries: Bytes, used: Uint32Array): ColumnChunkInfo['bounds'] {
  if (used.length === 0) return undefined;
  const [least, greatest] = extremes(entries, used);
  const [low, high] = [least, greatest].map((code) =>
    bufferOf(entries.data).subarray(startOf(entries, code), entries.ends[code]),
  );
  return Math.max(low.length, high.length) <= MAX_BOUND_BYTES ? [Buffer.from(low), Buffer.from(high)] : undefined;
}

function extremes({ data, ends }: Bytes, used: Uint32Array): [least: number, greatest: number] {
  const view = viewOf(data);
  let least = used[0];
  let greatest = used[0];
  for (let i = 1; i < used.length; i++) {
    if (isBefore(view, ends, used[i], least)) least = used[i];
    else if (isBefore(view, ends, greatest, used[i])) greatest = used[i];
  }
  return [least, greatest];
}

/** Compares four bytes at a time, since ids and names often share a long prefix. */
function isBefore(view: DataView, ends: Uint32Array, a: number, b: number): boolean {
  let i = a === 0 ? 0 : ends[a - 1];
  let j = b === 0 ? 0 : ends[b - 1];
  const aEnd = ends[a];
  const bEnd = ends[b];
  for (; i + 4 <= aEnd && j + 4 <= bEnd; i += 4, j += 4)
    if (view.getUint32(i) !== view.getUint32(j)) return view.getUint32(i) < view.getUint32(j);
  for (; i < aEnd && j < bEnd; i++, j++)
    if (view.getUint8(i) !== view.getUint8(j)) return view.getUint8(i) < view.getUint8(j);
  return j < bEnd;
}
