import type { Column, ColumnBatch } from './batch.js';
import { columnNamed, fieldNamed, nanosIn } from './batch.js';
import type { Allocate } from './scratch.js';

/** Row r has the same values as row `rows[indexes[r]]`, which is r itself or an earlier row. */
interface Repeats {
  readonly rows: Uint32Array;
  readonly indexes: Uint32Array;
}

const CACHE_SIZE = 1 << 16;
const NO_NUMBERS = new Uint32Array(0);

/** Finds repeated keys by dictionary codes and raw bits, which spares encoding them. It may miss some. */
export function findRepeats(batch: ColumnBatch, names: readonly string[], allocate: Allocate): Repeats {
  const words = names.flatMap((name) => fieldNamed(batch.fields, name, 'key').words ?? []);
  const columns = [...names, ...words].map((name) => columnNamed(batch, name));
  const rows = allocate(NO_NUMBERS, batch.length);
  const indexes = allocate(NO_NUMBERS, batch.length);
  const [only] = columns;
  if (columns.length === 1 && only.kind === 'text' && !only.valid) {
    const seen = allocate(NO_NUMBERS, only.dictionary.ends.length).fill(0);
    return { rows: rows.subarray(0, findRepeatedCodes(only.values, seen, rows, indexes)), indexes };
  }
  const lanes = columns.flatMap(lanesOf);
  indexes.fill(0);
  for (const lane of lanes) mixIn(lane, indexes);
  findEarlier(indexes, new Uint32Array(Math.min(CACHE_SIZE, 2 ** (33 - Math.clz32(batch.length)))));
  for (const lane of lanes) keepEqual(lane, indexes);
  return { rows: rows.subarray(0, numberFirstRows(indexes, rows)), indexes };
}

/** One 32-bit part of each row's value: row r has `numbers[first + r * step]`. */
type Lane = { readonly numbers: Uint32Array; readonly first: number; readonly step: number };

function lanesOf(column: Column): Lane[] {
  const { values, valid } = column;
  const nanos = nanosIn(column);
  const step = Math.ceil(values.BYTES_PER_ELEMENT / 4);
  const numbers =
    values instanceof Uint8Array
      ? new Uint32Array(values)
      : new Uint32Array(values.buffer, values.byteOffset, step * values.length);
  const lanes = Array.from({ length: step }, (_, first) => ({ numbers, first, step }));
  if (nanos) lanes.push(...lanesOf({ kind: 'f64', values: nanos }));
  return valid ? [...lanes, { numbers: new Uint32Array(valid), first: 0, step: 1 }] : lanes;
}

function findRepeatedCodes(codes: Uint32Array, seen: Uint32Array, rows: Uint32Array, indexes: Uint32Array): number {
  let count = 0;
  for (let row = 0; row < codes.length; row++) {
    if (seen[codes[row]] === 0) {
      rows[count++] = row;
      seen[codes[row]] = count;
    }
    indexes[row] = seen[codes[row]] - 1;
  }
  return count;
}

function mixIn({ numbers, first, step }: Lane, hashes: Uint32Array): void {
  for (let row = 0; row < hashes.length; row++) {
    const hash = Math.imul(hashes[row] ^ numbers[first + row * step], 0x9e3779b1);
    hashes[row] = hash ^ (hash >>> 15);
  }
}

/** Replaces each row's hash by the first row that fell into the same bucket of the cache. */
function findEarlier(hashes: Uint32Array, cache: Uint32Array): void {
  for (let row = 0; row < hashes.length; row++) {
    const bucket = (Math.imul(hashes[row], 0x85ebca6b) >>> 16) & (cache.length - 1);
    if (cache[bucket] === 0) cache[bucket] = row + 1;
    hashes[row] = cache[bucket] - 1;
  }
}

/** Points a row back at itself where it differs from its earlier row. */
function keepEqual({ numbers, first, step }: Lane, earlier: Uint32Array): void {
  for (let row = 0; row < earlier.length; row++)
    if (numbers[first + row * step] !== numbers[first + earlier[row] * step]) earlier[row] = row;
}

function numberFirstRows(earlier: Uint32Array, rows: Uint32Array): number {
  let count = 0;
  for (let row = 0; row < earlier.length; row++) {
    if (earlier[row] === row) rows[count] = row;
    earlier[row] = earlier[row] === row ? count++ : earlier[earlier[row]];
  }
  return count;
}
