import type { RowOrigin } from '../../columns/batch.js';
import type { Fate } from './fates.js';

/** One input row of the key. */
export interface TracedRow {
  /** In a group, the task that read the row. */
  readonly task?: string;
  readonly batchId: number;
  readonly origin: RowOrigin | undefined;
  /** The row as JSON: an object with times in ISO 8601, or the string that could not be read. */
  readonly json: string;
  /** The event time. */
  readonly time: number | undefined;
  readonly fate: Fate;
  /** What a person reads after the fate, such as "of readings.csv:7". It may be empty. */
  readonly detail: string;
}

/** One call of a user's function for the key. Rows are JSON, and states are as `millrace state` prints them. */
export interface TracedCall {
  readonly task?: string;
  readonly batchId: number;
  readonly operator: string;
  readonly timer: number | undefined;
  readonly rowsIn: readonly string[];
  readonly before: string;
  readonly after: string;
  readonly rowsOut: readonly string[];
}

export interface Explanation {
  /** In input order. */
  readonly rows: readonly TracedRow[];
  readonly calls: readonly TracedCall[];
  /** Sentences on what is missing or in doubt, such as history or input that is gone. */
  readonly notices: readonly string[];
  /** The columns that the job compares, if its state says so. */
  readonly compared: readonly string[];
}
