import type { RowOrigin } from '../../columns/batch.js';
import type { Fate } from './fates.js';

/** What became of a row on its way to one output. */
export interface Outcome {
  readonly fate: Fate;
  /** What a person reads after the fate, such as "of readings.csv:7". It may be empty. */
  readonly detail: string;
  /** For a row that a join has used: the places of its partners. An outer row that has matched nothing has none. */
  readonly matched?: readonly string[];
}

/** One input row of the key. Its own outcome is that of the output to which it has got furthest. */
export interface TracedRow extends Outcome {
  /** Set if the job has several sources. */
  readonly source?: string;
  /** Set if the job has several outputs: those that the row's source leads to. */
  readonly outputs?: readonly (Outcome & { readonly output: string })[];
  /** In a group, the task that read the row. */
  readonly task?: string;
  readonly batchId: number;
  readonly origin: RowOrigin | undefined;
  /** The row as JSON: an object with times in ISO 8601, or the string that could not be read. */
  readonly json: string;
  /** The event time. */
  readonly time: number | undefined;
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
