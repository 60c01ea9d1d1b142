// A serial id that is taken, or is too large for its column, fails like a faulty row. But the row did not bring it, so
// the query has to stop, and not set one good row aside after another.

import type { MillraceError } from '../../base/errors.js';
import { quote } from '../../base/text.js';
import type { Table, TableColumn } from './catalog.js';
import { tableMismatch } from './column-bindings.js';
import { identifier, literal } from './sql.js';

/** The SQLSTATE of such a fault. Its message is the fault's index. */
export const COUNTER_FAULT = 'MR002';

const LARGEST: Readonly<Record<string, number | undefined>> = { int2: 2 ** 15 - 1, int4: 2 ** 31 - 1 };

export interface CounterFault {
  /** SQL that tells the fault in an exception handler. `index_name` is the constraint that failed. */
  readonly condition: string;
  error(): MillraceError;
}

/** The faults that the table can have, if the rows fill the columns `given`. `name` is the table's, as SQL. */
export function counterFaults(name: string, table: Table, given: readonly TableColumn[]): CounterFault[] {
  return table.counters.flatMap(({ column: columnName, sequence, indexes }) => {
    const column = table.columns.find((other) => other.name === columnName) as TableColumn;
    if (given.includes(column)) return [];
    const [id, counter, largest] = [identifier(columnName), literal(sequence), LARGEST[column.type.name]];
    const taken: CounterFault = {
      condition: `SQLSTATE = '23505' AND index_name IN (${indexes.map(literal).join(', ')})`,
      error: () =>
        tableMismatch(
          name,
          `already has the values that its sequence gives for ${quote(columnName)}`,
          `To move the sequence past them, run: SELECT setval(${counter}, max(${id})) FROM ${name}`,
        ),
    };
    const tooLarge: CounterFault = {
      condition: `CASE WHEN SQLSTATE = '22003' AND has_sequence_privilege(${counter}, 'USAGE') THEN pg_sequence_last_value(${counter}) > ${largest} END`,
      error: () =>
        tableMismatch(
          name,
          `has ${quote(columnName)} as ${column.declared}, which its sequence has outgrown`,
          `To widen it, run: ALTER TABLE ${name} ALTER COLUMN ${id} TYPE bigint`,
        ),
    };
    // A trigger may take the id from the row.
    return [...(indexes.length > 0 && !table.changesRows ? [taken] : []), ...(largest ? [tooLarge] : [])];
  });
}
