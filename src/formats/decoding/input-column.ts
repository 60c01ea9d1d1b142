import type { ColumnSpec } from '../../columns/schema.js';
import type { DecimalMark } from '../dialect.js';
import type { UnitRule } from '../values/units.js';

export interface InputColumn extends ColumnSpec {
  /** Whether the type was worked out, so that a value of another kind is kept as a word and not rejected. */
  readonly inferred?: boolean;
  /** Whether it is a key, in which the texts 12e3 and 12000 are two, and those numbers of JSON are one. */
  readonly identifies?: boolean;
  /** Whether the job names it, so that it is found in any letter case. */
  readonly named?: boolean;
  /** Whether `007` is the number 7. */
  readonly padded?: boolean;
  /** Which words after a number are its unit. Without a rule, such a cell is no number. */
  readonly unitRule?: UnitRule;
  /** What a number is, if not an epoch time: a date as in 20240131, or a spreadsheet's count of days. */
  readonly digits?: 'compact' | 'days';
  readonly dayFirst?: boolean;
  /** Whether the input was searched in vain for the order of day and month, so that dates in doubt are rejected. */
  readonly rejectsDoubts?: boolean;
  /** Whether its times were read without a pattern before they got one, and so may still have any usual spelling. */
  readonly predatesPattern?: boolean;
  /** The decimal mark that earlier input showed, for numbers whose own file does not. */
  readonly mark?: DecimalMark;
}

/** The zone of a column's times that name none. Those that stay local have none. */
export function zoneOf({ time, logical }: InputColumn): string | undefined {
  return logical?.kind === 'timestamp' && logical.isLocal ? undefined : time?.zone;
}
