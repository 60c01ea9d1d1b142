import { MAX_COLUMNS } from '../../base/limits.js';
import { ABSENT } from '../constants.js';
import { type CellTable, TOO_MANY_COLUMNS } from './cell-table.js';

/** A fault's second sentence is its remedy, which is for a query that stops. */
function rejectFor(table: CellTable, record: number, fault: string): void {
  const reason = fault.slice(0, fault.lastIndexOf('. '));
  table.reject(record, reason, { code: 'LIMIT_EXCEEDED', message: fault });
}

/** Rejects the records that have too many fields, or one whose name is too long. */
export function rejectExcess(table: CellTable): void {
  for (const [fault, { kinds }] of table.excess)
    for (let record = 0; record < table.count; record++) if (kinds[record] !== ABSENT) rejectFor(table, record, fault);
}

/**
 * Rejects each record whose `fresh` fields do not fit beside the `known` columns and those of the records before it.
 * Returns whether there may have been any.
 */
export function rejectUnfitting(table: CellTable, fresh: readonly string[], known: number): boolean {
  const room = Math.max(0, MAX_COLUMNS - known);
  if (fresh.length <= room) return false;
  const byRecord = Array.from({ length: table.count }, (): string[] => []);
  const rare = table.rare.fields(table.reasons);
  for (const name of fresh) {
    const records = rare.get(name)?.records;
    for (const record of records ?? []) byRecord[record].push(name);
    if (records) continue;
    // A typed field of Parquet has no cells, and is in every record.
    const kinds = table.columns.get(name)?.kinds;
    for (let record = 0; record < table.count; record++) if (kinds?.[record] !== ABSENT) byRecord[record].push(name);
  }
  const admitted = new Set<string>();
  byRecord.forEach((names, record) => {
    if (table.reasons.has(record)) return;
    const added = names.filter((name) => !admitted.has(name));
    if (admitted.size + added.length > room) rejectFor(table, record, TOO_MANY_COLUMNS);
    else for (const name of added) admitted.add(name);
  });
  return true;
}
