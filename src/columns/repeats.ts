import type { Column, ColumnBatch } from './batch.js';
import { columnNamed, fieldNamed, nanosIn } from './batch.js';
import type { Allocate } from './scratch.js';

/** Some rows that stand for all: row r has the same values as `rows[indexes[r]]`, which is not after it. */
interface Samples {
  readonly rows: Uint32Array;
  readonly indexes: Uint32Array;
}

const CACHE_SIZE = 1 << 16;
const NO_NUMBERS = new Uint32Array(0);

/** Finds repeats by their codes and bits alone, which spares encoding and hashing them. It need not find all. */
export function findRepeats(batch: ColumnBatch, names: readonly string[], allocate: Allocate): Samples {
  const words = names.flatMap((name) => fieldNamed(batch.fields, name, 'key').words ?? []);
  const columns = [...names, ...words].map((name) => columnNamed(batch, name));
  const rows = allocate(NO_NUMBERS, batch.length);
  const indexes = allocate(NO_NUMBERS, batch.length);
  const [only] = columns;
  if (columns.length === 1 && only.kind === 'text' && !only.valid) {
    const seen = allocate(NO_NUMBERS, only.dictionary.ends.length).fill(0);
    return { rows: rows.subarray(0, sampleCodes(only.values, seen, rows, indexes)), indexes };
  }
  const parts = columns.flatMap(wordsOf);
  indexes.fill(0);
  for (const part of parts) mixIn(part, indexes);
  findEarlier(indexes, new Uint32Array(Math.min(CACHE_SIZE, 2 ** (33 - Math.clz32(batch.length)))));
  for (const part of parts) keepEqual(part, indexes);
  return { rows: rows.subarray(0, numberSamples(indexes, rows)), indexes };
}

/** Every `step`th number from `first` on. */
type Words = { readonly numbers: Uint32Array; readonly first: number; readonly step: number };

function wordsOf(column: Column): Words[] {
  const { values, valid } = column;
  const nanos = nanosIn(column);
  const step = Math.ceil(values.BYTES_PER_ELEMENT / 4);
  const numbers =
    values instanceof Uint8Array
      ? new Uint32Array(values)
      : new Uint32Array(values.buffer, values.byteOffset, step * values.length);
  const own = Array.from({ length: step }, (_, first) => ({ numbers, first, step }));
  if (nanos) own.push(...wordsOf({ kind: 'f64', values: nanos }));
  return valid ? [...own, { numbers: new Uint32Array(valid), first: 0, step: 1 }] : own;
}

function sampleCodes(codes: Uint32Array, seen: Uint32Array, rows: Uint32Array, indexes: Uint32Array): number {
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

function mixIn({ numbers, first, step }: Words, hashes: Uint32Array): void {
  for (let row = 0; row < hashes.length; row++) {
    const hash = Math.imul(hashes[row] ^ numbers[first + row * step], 0x9e3779b1);
    hashes[row] = hash ^ (hash >>> 15);
  }
}

/** Turns each row's hash into the first row that fell into its place of the cache. */
function findEarlier(hashes: Uint32Array, cache: Uint32Array): void {
  for (let row = 0; row < hashes.length; row++) {
    const place = (Math.imul(hashes[row], 0x85ebca6b) >>> 16) & (cache.length - 1);
    if (cache[place] === 0) cache[place] = row + 1;
    hashes[row] = cache[place] - 1;
  }
}

function keepEqual({ numbers, first, step }: Words, earlier: Uint32Array): void {
  for (let row = 0; row < earlier.length; row++)
    if (numbers[first + row * step] !== numbers[first + earlier[row] * step]) earlier[row] = row;
}

function numberSamples(earlier: Uint32Array, rows: Uint32Array): number {
  let count = 0;
  for (let row = 0; row < earlier.length; row++) {
    if (earlier[row] === row) rows[count] = row;
    earlier[row] = earlier[row] === row ? count++ : earlier[earlier[row]];
  }
  return count;
}
