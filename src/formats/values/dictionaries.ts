import { randomInt } from 'node:crypto';
import type { TextColumn } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';

const FEWEST_RECORDS = 10_000;
const MAX_SHARED_BYTES = 1 << 20;
const MAX_SHARED_COLUMNS = 32;

const shared = new Map<string, { table: KeyTable; lineage: number }>();

/**
 * Builds a column's dictionary with `fill`. Large pieces mostly repeat the strings of the piece before, so a small
 * dictionary is carried on: its entries are then hashed into a table once, here and where pieces are joined.
 */
export function buildDictionary(column: string, records: number, fill: (table: KeyTable) => void): Pick<TextColumn, 'dictionary' | 'lineage'> {
  const earlier = records >= FEWEST_RECORDS ? shared.get(column) : undefined;
  const { table, lineage } = earlier ?? { table: new KeyTable(), lineage: randomInt(2 ** 47) };
  fill(table);
  const { data, ends } = table.toBytes();
  if (records < FEWEST_RECORDS) return { dictionary: { data, ends } };
  shared.delete(column);
  if (table.size * 2 > records || data.length > MAX_SHARED_BYTES || shared.size >= MAX_SHARED_COLUMNS) return { dictionary: { data, ends }, lineage };
  shared.set(column, { table, lineage });
  // A copy, since the column's buffers may be handed to another thread.
  return { dictionary: { data: new Uint8Array(data), ends: ends.slice() }, lineage };
}
