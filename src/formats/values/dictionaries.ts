import { randomInt } from 'node:crypto';
import { NO_BYTES, type TextColumn } from '../../columns/batch.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { FieldCells } from '../decoding/field-cells.js';
import { internCells } from '../decoding/kernel.js';

export type Entries = Pick<TextColumn, 'dictionary' | 'lineage'>;

const MIN_CARRIED_RECORDS = 10_000;
const MAX_CARRIED_BYTES = 1 << 20;
const MAX_CARRIED_COLUMNS = 32;

const UNSEARCHED_CHUNKS = 15;

/** For columns that had few repeats: the number of further chunks that skip the search for repeats. */
const unsearched = new Map<string, number>();
const carried = new Map<string, Entries>();

/**
 * Dictionary-encodes a column's cells. Large chunks mostly repeat the strings of the previous chunk, so a small
 * dictionary is carried on. Its entries then need not be looked up again when chunks are joined.
 */
export function internColumn(column: string, table: CellTable, cells: FieldCells, codes: Uint32Array): Entries {
  if (table.count < MIN_CARRIED_RECORDS) return { dictionary: internCells(table, cells, codes, NO_BYTES) };
  const left = unsearched.get(column) ?? 0;
  unsearched.delete(column);
  if (left > 0) {
    unsearched.set(column, left - 1);
    return { dictionary: internCells(table, cells, codes) };
  }
  const { dictionary: previous = NO_BYTES, lineage = randomInt(2 ** 47) } = carried.get(column) ?? {};
  const { data, ends } = internCells(table, cells, codes, previous);
  carried.delete(column);
  if ((ends.length - previous.ends.length) * 4 > table.count * 3 && unsearched.size < MAX_CARRIED_COLUMNS)
    unsearched.set(column, UNSEARCHED_CHUNKS);
  if (ends.length * 2 <= table.count && data.length <= MAX_CARRIED_BYTES && carried.size < MAX_CARRIED_COLUMNS) {
    // The dictionary is copied, since the column's buffers may be transferred to another thread.
    carried.set(column, { dictionary: { data: data.slice(), ends: ends.slice() }, lineage });
  }
  return { dictionary: { data, ends }, lineage };
}
