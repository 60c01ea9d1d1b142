import type { ColumnSpec } from '../../columns/schema.js';
import type { DecimalMark } from '../dialect.js';
import type { UnitRule } from '../values/units.js';

/** A column and how to read it. Inferred columns are stored in the checkpoint, so no member may be renamed. */
export interface InputColumn extends ColumnSpec {
  /** Whether the type was inferred, so that a value of another type is kept as a word and not rejected. */
  readonly inferred?: boolean;
  /** Whether values are compared as keys: the texts 12e3 and 12000 differ, and those JSON numbers are equal. */
  readonly identifies?: boolean;
  /** Whether the job names the column, so that its field is found in any letter case. */
  readonly named?: boolean;
  /** Whether `007` is the number 7. */
  readonly padded?: boolean;
  /** Which words after a number are its unit. Without a rule, such a cell is no number. */
  readonly unitRule?: UnitRule;
  /** What a number in a time column is, if not an epoch time: a date like 20240131, or a spreadsheet's days. */
  readonly digits?: 'compact' | 'days';
  /** Whether 03/04/2024 is 3 April, once the input has shown that. */
  readonly dayFirst?: boolean;
  /** Whether the input did not show the order of day and month, so that ambiguous dates are rejected. */
  readonly rejectsDoubts?: boolean;
  /** Whether the column was read without a time pattern at first, and so may still have any usual spelling. */
  readonly predatesPattern?: boolean;
  /** The decimal mark that earlier input showed, for numbers whose own file does not show it. */
  readonly mark?: DecimalMark;
}

/** The zone in which a column's times without an offset are read. Times that stay local have none. */
export function zoneOf({ time, logical }: InputColumn): string | undefined {
  return logical?.kind === 'timestamp' && logical.isLocal ? undefined : time?.zone;
}
