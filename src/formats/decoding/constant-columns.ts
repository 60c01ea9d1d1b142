import { matchName } from '../../base/names.js';
import { ABSENT, LOOSE, NULL } from '../constants.js';
import type { CellTable } from './cell-table.js';

/**
 * Columns that have one value in all rows of a file. Of two with one name, the later counts. A name that `isExact` is
 * another column than one that differs from it in case.
 */
export type Constants = readonly (readonly [name: string, value: string | null, isExact: boolean])[];

/** Gives the constants to the records that have no such field of their own. */
export function addConstants(table: CellTable, constants: Constants, wanted: (name: string) => boolean): void {
  for (const [given, value, isExact] of constants.toReversed()) {
    const name = isExact ? given : (matchName(given, [...table.columns.keys()]) ?? given);
    table.names.add(name);
    if (!wanted(name)) continue;
    const cells = table.column(name);
    const start = table.text.length;
    table.text.text(value ?? '');
    for (let record = 0; record < table.count; record++)
      if (cells.kinds[record] === ABSENT) cells.set(record, value === null ? NULL : LOOSE, start, table.text.length);
  }
}
