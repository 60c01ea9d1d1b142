import { bufferOf, copyInto, countByte, viewOf, withRoom } from '../base/bytes.js';
import { MAX_BUFFER_BYTES } from '../base/limits.js';
import type { Bytes, Column, ColumnBatch, Dictionary, Field, RowOrigin, TextColumn } from './batch.js';
import { NO_BYTES, nanosIn, nullColumn, omitValidIfNoNulls, startOf } from './batch.js';
import { KeyTable } from './key-table.js';
import { type Allocate, allocateFresh } from './scratch.js';
import { hasSparse, nonNullsOf, sliceSparse, sparseColumn, sparseTaker } from './sparse.js';

type Values = Column['values'];
type Loop = (from: Values, rows: Uint32Array, to: Values) => void;

/** Compiles a loop once for each kind of array. A loop that has seen several kinds runs at a third of the speed. */
function loopOver(statement: string): <T extends Values>(values: T, rows: Uint32Array, allocate?: Allocate) => T {
  const loops = new Map<unknown, Loop>();
  // V8 shares compiled code between functions of the same source, so the source names the kind.
  const sourceFor = (kind: string): string => `for (let i = 0; i < rows.length; i++) ${statement}; // ${kind}`;
  return (values, rows, allocate = allocateFresh) => {
    const kind = values.constructor;
    const loop = loops.get(kind) ?? (new Function('from', 'rows', 'to', sourceFor(kind.name)) as Loop);
    const result = allocate(values, rows.length);
    loops.set(kind, loop);
    loop(values, rows, result);
    return result;
  };
}

export const gather = loopOver('to[i] = from[rows[i]]');
const scatter = loopOver('to[rows[i]] = from[i]');

export function mapArrays(column: Column, map: <T extends Values>(values: T) => T): Column {
  const nanos = nanosIn(column);
  return {
    ...column,
    values: map(column.values),
    valid: column.valid && map(column.valid),
    ...(nanos && { nanos: map(nanos) }),
  } as Column;
}

function takeColumn(column: Column, rows: Uint32Array, allocate = allocateFresh): Column {
  return omitValidIfNoNulls(mapArrays(column, (values) => gather(values, rows, allocate)));
}

export function withoutNulls(column: Column): Column {
  return column.valid ? takeColumn({ ...column, valid: undefined }, flaggedRows(column.valid)) : column;
}

/** The given rows, in the given order. */
export function takeRows(batch: ColumnBatch, rows: Uint32Array, allocate = allocateFresh): ColumnBatch {
  const { fields, originOf } = batch;
  const takeSparse = hasSparse(batch) && sparseTaker(batch.length, rows);
  return {
    fields,
    length: rows.length,
    columns: batch.columns.map((column, i) =>
      takeSparse && fields[i].sparse ? takeSparse(column) : takeColumn(column, rows, allocate),
    ),
    originOf: originOf && ((row) => originOf(rows[row])),
  };
}

/** Given where each row went, gives where each row came from. */
export function invertPermutation(targets: Uint32Array, allocate = allocateFresh): Uint32Array {
  const numbers = rowNumbers(targets.length, allocate);
  const sources = scatter(numbers, targets, allocate);
  allocate.free?.(numbers);
  return sources;
}

/** Moves each row to its target. For grouping it beats `takeRows`, which would read all over memory. */
export function moveRows(batch: ColumnBatch, targets: Uint32Array, allocate: Allocate): ColumnBatch {
  const { originOf } = batch;
  if (hasSparse(batch)) return takeRows(batch, invertPermutation(targets), allocate);
  let sourceRows: Uint32Array | undefined;
  return {
    ...batch,
    columns: batch.columns.map((column) => mapArrays(column, (values) => scatter(values, targets, allocate))),
    originOf:
      originOf &&
      ((row) => {
        sourceRows ??= invertPermutation(targets);
        return originOf(sourceRows[row]);
      }),
  };
}

export function rowNumbers(length: number, allocate = allocateFresh): Uint32Array {
  return countInto(allocate(NO_BYTES.ends, length));
}

function countInto(numbers: Uint32Array): Uint32Array {
  for (let i = 0; i < numbers.length; i++) numbers[i] = i;
  return numbers;
}

export function rowsWhere(length: number, keep: (row: number) => unknown): Uint32Array {
  const rows = new Uint32Array(length);
  let count = 0;
  for (let row = 0; row < length; row++) if (keep(row)) rows[count++] = row;
  return rows.subarray(0, count);
}

/** The rows whose flag is 1. Every flag must be 0 or 1. */
export function flaggedRows(flags: Uint8Array, allocate?: Allocate): Uint32Array {
  if (!bufferOf(flags).includes(1)) return NO_BYTES.ends;
  if (!bufferOf(flags).includes(0)) return rowNumbers(flags.length, allocate);
  const rows = allocate?.(NO_BYTES.ends, flags.length) ?? new Uint32Array(countByte(flags, 1, 0, flags.length));
  return rows.subarray(0, listFlagged(flags.subarray(0, flags.lastIndexOf(1) + 1), rows));
}

/** It has no branch to mispredict. The last flag must be 1. */
function listFlagged(flags: Uint8Array, rows: Uint32Array): number {
  let count = 0;
  for (let row = 0; row < flags.length; count += flags[row++]) rows[count] = row;
  return count;
}

/** The codes that a column without nulls uses, in order of code. */
export function usedCodes({ values, dictionary }: TextColumn, allocate?: Allocate): Uint32Array {
  // The time must follow the rows, since a batch may be split into thousands of parts that share its dictionary.
  if (dictionary.ends.length > 32 * values.length)
    return values.toSorted().filter((code, i, sorted) => i === 0 || code !== sorted[i - 1]);
  return flaggedRows(
    flagCodes(values, (allocate ?? allocateFresh)(NO_BYTES.data, dictionary.ends.length).fill(0)),
    allocate,
  );
}

function flagCodes(codes: Uint32Array, flags: Uint8Array): Uint8Array {
  for (let row = 0; row < codes.length; row++) flags[codes[row]] = 1;
  return flags;
}

/** The named columns, in the batch's order. */
export function selectColumns(batch: ColumnBatch, names: readonly (string | undefined)[]): ColumnBatch {
  const wanted = new Set(names);
  const isNamed = (_: unknown, i: number): boolean => wanted.has(batch.fields[i].name);
  return { ...batch, fields: batch.fields.filter(isNamed), columns: batch.columns.filter(isNamed) };
}

export function sliceColumn(column: Column, start: number, end: number): Column {
  return mapArrays(column, (values) => values.subarray(start, end) as typeof values);
}

export function sliceRows(batch: ColumnBatch, start: number, end: number): ColumnBatch {
  // No closure here may name `batch`: the result's `originOf` would then keep all its columns alive.
  const { fields, originOf } = batch;
  return {
    fields,
    length: end - start,
    columns: batch.columns.map((column, i) =>
      fields[i].sparse ? sliceSparse(column, start, end) : sliceColumn(column, start, end),
    ),
    originOf: originOf && ((row) => originOf(start + row)),
  };
}

export function* slicesOf(batch: ColumnBatch, rows: number): Generator<ColumnBatch> {
  for (let start = 0; start < batch.length; start += rows)
    yield sliceRows(batch, start, Math.min(batch.length, start + rows));
}

/**
 * Re-encodes `column` with `table` as its dictionary, into `codes` from `offset` on. Each entry in use is looked up
 * once, and `newCodes` caches its new code plus one.
 */
export function recode(
  column: TextColumn,
  table: KeyTable,
  codes: Uint32Array,
  offset: number,
  { newCodes = new Uint32Array(column.dictionary.ends.length), seldomRepeats = false } = {},
): void {
  const { values, valid, dictionary } = column;
  const view = viewOf(dictionary.data);
  for (
    let row = recodeKnown(values, valid, 0, newCodes, codes, offset);
    row < values.length;
    row = recodeKnown(values, valid, row, newCodes, codes, offset)
  ) {
    const code = values[row];
    const start = startOf(dictionary, code);
    newCodes[code] =
      1 +
      (seldomRepeats
        ? table.append(view, start, dictionary.ends[code])
        : table.add(view, start, dictionary.ends[code], codes.length));
  }
}

/** Recodes rows up to the first one whose entry has no new code yet, and returns that row. */
function recodeKnown(
  values: Uint32Array,
  valid: Uint8Array | undefined,
  from: number,
  newCodes: Uint32Array,
  codes: Uint32Array,
  offset: number,
): number {
  for (let row = from; row < values.length; row++) {
    if (valid !== undefined && valid[row] === 0) continue;
    if (newCodes[values[row]] === 0) return row;
    codes[offset + row] = newCodes[values[row]] - 1;
  }
  return values.length;
}

/** Whether there is about one entry a row, as for ids, so that looking for repeats would not pay. */
export function isMostlyDistinct({ values, dictionary }: TextColumn): boolean {
  const entries = dictionary.ends.length;
  if (entries * 4 <= values.length * 3 || entries > values.length || values.length <= 1000) return false;
  // A dictionary that was carried over from earlier chunks can be this long by chance, and yet be little used.
  const sample = Array.from({ length: 16 }, (_, i) => values[Math.floor((i * values.length) / 16)]);
  return new Set(sample).size > sample.length / 2;
}

export function shiftCodes(codes: Uint32Array, shift: number, target: Uint32Array, offset: number): void {
  for (let row = 0; row < codes.length; row++) target[offset + row] = codes[row] + shift;
}

/**
 * Joins batches end to end. A field that a part lacks is null there. A dictionary for which `isCopiedWhole` holds is
 * not searched for repeated or unused entries.
 */
export function concatBatches(
  fields: readonly Field[],
  parts: readonly ColumnBatch[],
  allocate = allocateFresh,
  isCopiedWhole = isMostlyDistinct,
): ColumnBatch {
  const offsets = offsetsOf(parts);
  const byName = parts.map((part) => new Map(part.fields.map((field, i) => [field.name, part.columns[i]])));
  const columns = fields.map((field) => {
    const pieces = byName.map((columns) => columns.get(field.name));
    if (field.sparse) return concatSparse(field, pieces, offsets);
    return concatColumns(field, pieces, offsets, allocate, isCopiedWhole);
  });
  const finders = parts.map((part) => part.originOf);
  return { fields, length: offsets[parts.length], columns, originOf: concatOrigins(offsets, finders) };
}

/** Where each part starts, and where the last ends. */
function offsetsOf(parts: readonly { readonly length: number }[]): number[] {
  const offsets = [0];
  for (const part of parts) offsets.push(offsets[offsets.length - 1] + part.length);
  return offsets;
}

function concatSparse(field: Field, parts: readonly (Column | undefined)[], offsets: readonly number[]): Column {
  const nonNulls = parts.flatMap((part, i) => (part ? [{ ...nonNullsOf(part), offset: offsets[i] }] : []));
  const starts = offsetsOf(nonNulls.map((part) => part.rows));
  const rows = new Uint32Array(starts[nonNulls.length]);
  nonNulls.forEach((part, i) => void shiftCodes(part.rows, part.offset, rows, starts[i]));
  const partColumns = nonNulls.map((part) => part.column);
  const column = concatColumns(field, partColumns, starts, allocateFresh, isMostlyDistinct);
  return sparseColumn(offsets[parts.length], { rows, column });
}

function concatColumns(
  field: Field,
  parts: readonly (Column | undefined)[],
  offsets: readonly number[],
  allocate: Allocate,
  isCopiedWhole: typeof isMostlyDistinct,
): Column {
  const length = offsets[parts.length];
  const empty = nullColumn(field.type, 0);
  const valid = parts.every((part) => part && !part.valid) ? undefined : allocate(empty.valid, length).fill(0);
  const joined = { ...empty, values: allocate(empty.values, length), valid } as Column;
  parts.forEach((part, i) => {
    if (part?.valid) valid?.set(part.valid, offsets[i]);
    else if (part) valid?.fill(1, offsets[i], offsets[i + 1]);
    if (part && part.kind !== 'text') copyValues(part.values, joined.values, offsets[i]);
  });
  if (joined.kind === 'f64' && parts.some(nanosIn)) {
    const nanos = allocate(joined.values, length).fill(0);
    parts.forEach((part, i) => void nanos.set(nanosIn(part) ?? [], offsets[i]));
    return omitValidIfNoNulls({ ...joined, nanos });
  }
  if (joined.kind !== 'text') return omitValidIfNoNulls(joined);
  const texts = parts as readonly (TextColumn | undefined)[];
  return omitValidIfNoNulls({
    ...joined,
    dictionary: concatTexts(texts, offsets, joined.values, allocate, isCopiedWhole),
  });
}

function copyValues(from: Values | Int32Array, to: Values | Int32Array, offset: number): void {
  copyInto(bufferOf(to), offset * to.BYTES_PER_ELEMENT, bufferOf(from));
}

/** Fills `codes`, and returns their dictionary. */
function concatTexts(
  parts: readonly (TextColumn | undefined)[],
  offsets: readonly number[],
  codes: Uint32Array,
  allocate: Allocate,
  isCopiedWhole: typeof isMostlyDistinct,
): Dictionary {
  // A large dictionary that outgrew its room would leave twice its size as garbage.
  const isLarge = parts.some((part) => part && (isCopiedWhole(part) || part.dictionary.hashes));
  const shareOf = (part: TextColumn): number =>
    isCopiedWhole(part) ? 1 : Math.min(1, (1.1 * part.values.length) / (part.dictionary.ends.length || 1));
  const roomFor = (array: keyof Bytes): number =>
    parts.reduce(
      (sum, part) => sum + (part && isLarge ? Math.ceil(shareOf(part) * part.dictionary[array].length) : 0),
      32,
    );
  const table = new KeyTable(
    allocate(NO_BYTES.data, Math.min(roomFor('data'), MAX_BUFFER_BYTES)),
    allocate(NO_BYTES.ends, roomFor('ends')),
  );
  const lineages = new Map<number | undefined, Uint32Array<ArrayBuffer>>();
  const hashed: [first: number, hashes: Int32Array][] = [];
  parts.forEach((part, i) => {
    if (part && isCopiedWhole(part)) {
      if (part.dictionary.hashes) hashed.push([table.size, part.dictionary.hashes]);
      shiftCodes(part.values, table.appendAll(part.dictionary), codes, offsets[i]);
    } else if (part) {
      const newCodes = withRoom(lineages.get(part.lineage) ?? new Uint32Array(0), part.dictionary.ends.length);
      if (part.lineage !== undefined) lineages.set(part.lineage, newCodes);
      // Only a key with few repeats has hashes.
      recode(part, table, codes, offsets[i], { newCodes, seldomRepeats: part.dictionary.hashes !== undefined });
    }
  });
  if (hashed.length === 0) return table.toBytes();
  const hashes = allocate(hashed[0][1], table.size).fill(0);
  for (const [first, part] of hashed) copyValues(part, hashes, first);
  return { ...table.toBytes(), hashes };
}

// This is a function of its own so that the closure does not keep the parts of `concatBatches` alive.
function concatOrigins(
  offsets: readonly number[],
  finders: readonly ColumnBatch['originOf'][],
): (row: number) => RowOrigin | undefined {
  return (row) => {
    let part = 0;
    for (let last = finders.length - 1; part < last; ) {
      const middle = (part + last) >>> 1;
      if (offsets[middle + 1] <= row) part = middle + 1;
      else last = middle;
    }
    return finders[part]?.(row - offsets[part]);
  };
}
