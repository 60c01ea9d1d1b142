// A Parquet file that is rewritten with more rows may share no bytes with the old one, so its values are compared.

import { checksum } from '../../base/hash.js';
import { Instant } from './instant.js';

export interface RowDigests {
  /** A checksum of the names of the columns that were read. Sums over other columns cannot be compared. */
  readonly columns: string;
  /** Entry `n` sums the hashes of the first `n` rows. Sums add up, so row groups may be cut anywhere. */
  readonly sums: Int32Array;
}

const double = new Float64Array(1);
const halves = new Int32Array(double.buffer);

function mix(hash: number, value: number): number {
  const mixed = Math.imul(hash ^ value, 0x9e3779b1);
  return mixed ^ (mixed >>> 15);
}

function hashNumber(value: number): number {
  double[0] = value;
  return mix(mix(1, halves[0]), halves[1]);
}

function hashText(text: string): number {
  let hash = 2;
  for (let i = 0; i < text.length; i++) hash = mix(hash, text.charCodeAt(i));
  return hash;
}

/** Handles the three commonest types, and is kept small so that V8 inlines it. */
function hashOf(value: unknown): number {
  if (typeof value === 'number') return hashNumber(value);
  if (typeof value === 'string') return hashText(value);
  return value instanceof Instant ? hashNumber(value.timestamp) ^ value.nanos : hashOther(value);
}

function hashOther(value: unknown): number {
  if (typeof value === 'bigint')
    return Number.isSafeInteger(Number(value)) ? hashNumber(Number(value)) : hashText(String(value));
  if (typeof value === 'boolean') return value ? 3 : 4;
  if (value === null || value === undefined) return 5;
  if (value instanceof Date) return hashNumber(value.getTime());
  let hash = 2;
  if (value instanceof Uint8Array) for (let i = 0; i < value.length; i++) hash = mix(hash, value[i]);
  else if (Array.isArray(value)) for (const item of value) hash = mix(hash, hashOf(item));
  else
    for (const name in value) hash = mix(mix(hash, hashText(name)), hashOf((value as Record<string, unknown>)[name]));
  return hash;
}

function mixColumn(column: readonly unknown[], sums: Int32Array): void {
  for (let row = 0; row < column.length; row++) sums[row + 1] = mix(sums[row + 1], hashOf(column[row]));
}

/** `first` is the number of the first row in its file. */
export function digestRows(values: ReadonlyMap<string, readonly unknown[]>, first: number, count: number): RowDigests {
  const sums = new Int32Array(count + 1);
  for (const column of values.values()) mixColumn(column, sums);
  for (let row = 0; row < count; row++) sums[row + 1] = sums[row] + mix(sums[row + 1], first + row);
  return { columns: checksum(JSON.stringify([...values.keys()])), sums };
}
