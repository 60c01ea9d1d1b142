// Encodes rows as the tuples of binary COPY, and reads such tuples back. A tuple is a count of values, and those values.

import { ByteWriter } from '../../base/bytes.js';
import { quote } from '../../base/text.js';
import { type ColumnBatch, columnNamed } from '../../columns/batch.js';
import { cellText } from '../../columns/cell-text.js';
import { cellWriter, textOf } from './cells.js';
import type { ColumnBinding, Surplus } from './column-bindings.js';
import { WIRE_TEXT, type Wire, wireOf, writeBoolean, writeNull } from './wire.js';

/** Small enough that the server works on one block while the next is read. */
const BLOCK_BYTES = 2 ** 20;
/** A row has to fit a page of 8 kB, beside its header. The server moves a long value out, and leaves a pointer. */
const MAX_ROW_BYTES = 7800;
const POINTER_BYTES = 24;

export interface TupleLayout {
  /** The table's name as SQL. */
  readonly table: string;
  readonly bindings: readonly ColumnBinding[];
  readonly surplus: readonly Surplus[];
  /** The boolean field that marks a delete. It is written after the columns. */
  readonly deleteWhen: string | undefined;
}

function misfitOf(table: string, { column, isKey }: ColumnBinding, text: string | null): string {
  const subject = `column ${quote(column.name)} of ${table}`;
  if (text === null) return `${subject} is ${isKey ? 'in the key' : 'NOT NULL'}, and cannot hold null`;
  return `${subject} is ${column.declared}, which cannot hold ${quote(text)} exactly`;
}

/** The most that the tuple at `start` takes in a page, where each value may be aligned to eight bytes. */
function storedBytes({ view }: ByteWriter, start: number, bindings: readonly ColumnBinding[]): number {
  let [at, total] = [start + 2, 0];
  for (const { column } of bindings) {
    const length = view.getInt32(at);
    at += 4 + Math.max(0, length);
    if (length < 0) continue;
    const isFixed = !['text', 'bytea'].includes(wireOf(column.type.name));
    total = isFixed
      ? Math.ceil(total / Math.min(8, length)) * Math.min(8, length) + length
      : total + Math.min(length + 1, POINTER_BYTES);
  }
  return total;
}

/** Gives a function that writes a row's tuple, or else says why the row does not fit. */
function tupleWriter(rows: ColumnBatch, layout: TupleLayout): (out: ByteWriter, row: number) => string | undefined {
  const { table, bindings, surplus, deleteWhen } = layout;
  const cells = bindings.map((binding) => cellWriter(rows, binding));
  const texts = bindings.map((binding) => textOf(rows, binding));
  const surplusTexts = surplus.map(({ field }) => cellText(field, columnNamed(rows, field.name)));
  const flags = deleteWhen === undefined ? undefined : columnNamed(rows, deleteWhen);
  const mayOverflow = bindings.length * POINTER_BYTES > MAX_ROW_BYTES;
  return (out, row) => {
    const start = out.length;
    const isDelete = flags !== undefined && flags.valid?.[row] !== 0 && flags.values[row] !== 0;
    out.reserve(2);
    out.view.setInt16(start, cells.length + (flags ? 1 : 0));
    out.length += 2;
    for (let i = 0; i < cells.length; i++) {
      if (isDelete && !bindings[i].isKey) writeNull(out);
      else if (!cells[i](out, row)) return misfitOf(table, bindings[i], texts[i](row));
    }
    if (flags) writeBoolean(out, isDelete);
    for (let i = 0; i < surplus.length && !isDelete; i++) if (surplusTexts[i](row) !== null) return surplus[i].reason;
    if (mayOverflow && storedBytes(out, start, bindings) > MAX_ROW_BYTES)
      return `the row has too many values for one row of ${table}`;
    return undefined;
  };
}

/** Yields blocks of whole tuples, in the order of the rows. A row that does not fit goes to `reject`. */
export function* encodeTuples(
  rows: ColumnBatch,
  layout: TupleLayout,
  reject: (row: number, reason: string) => void,
): Generator<Buffer> {
  const write = tupleWriter(rows, layout);
  for (let row = 0; row < rows.length; ) {
    const out = new ByteWriter(Math.min(BLOCK_BYTES, 64 * (rows.length - row)) + 1024);
    for (; row < rows.length && out.length < BLOCK_BYTES; row++) {
      const start = out.length;
      const reason = write(out, row);
      if (reason === undefined) continue;
      out.length = start;
      reject(row, reason);
    }
    if (out.length > 0) yield out.written();
  }
}

/** Gives a function for each tuple of a block, which reads its values as text. */
export function decodeTuples(block: Buffer, wires: readonly Wire[]): (() => (string | null)[])[] {
  const valuesAt = (start: number): (string | null)[] => {
    let at = start + 2;
    return wires.map((wire) => {
      const length = block.readInt32BE(at);
      at += 4 + Math.max(0, length);
      return length < 0 ? null : WIRE_TEXT[wire](block.subarray(at - length, at));
    });
  };
  const tuples = [];
  for (let at = 0; at < block.length; ) {
    const start = at;
    tuples.push(() => valuesAt(start));
    at += 2;
    for (let i = 0; i < wires.length; i++) at += 4 + Math.max(0, block.readInt32BE(at));
  }
  return tuples;
}
