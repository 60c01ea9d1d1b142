import type { Json } from '../base/json.js';
import type { StateSpec } from '../contracts/operator.js';
import type { Positions, SourcePlan } from '../contracts/source.js';

/** `offsets/N`: all that decides what a batch does, so that a rerun does the same. */
export interface BatchPlan extends Omit<SourcePlan, 'input'> {
  readonly batchId: number;
  readonly source: readonly string[];
  readonly clock: number;
  /** Null until a row has set one. */
  readonly watermark: number | null;
  /** Whether the input is declared finished with this batch. */
  readonly drains: boolean;
  /** Whether the input itself is in `offsets/N.rows`. */
  readonly logged: boolean;
}

/** The deltas of the batches `first` to `last`, which one attempt wrote. */
export type DeltaRun = readonly [first: number, last: number, attempt: string];

/** The files of one operator's state. Any of its snapshots, with the deltas after it, gives the newest version. */
export interface StateFiles {
  /** Oldest first. One without an attempt is the empty state, and has no file. */
  readonly snapshots: readonly (readonly [version: number, attempt: string | null])[];
  readonly deltas: readonly DeltaRun[];
  /** The cost of reading the deltas after the newest snapshot, in bytes. */
  readonly backlog: number;
}

export interface StoredOperator extends StateSpec {
  readonly files: StateFiles;
  readonly memory?: Json;
  /** The one that it went by in the batch. */
  readonly watermark: number | null;
}

export interface EventTime {
  /** The watermarks of this batch and of the next. */
  readonly used: number | null;
  readonly next: number | null;
  /** The last batch that had input, and the watermark after it. */
  readonly lastInput: { readonly clock: number; readonly watermark: number } | null;
}

/** `commits/N`: all that a query needs to go on after batch N. */
export interface Commit {
  readonly batchId: number;
  readonly source: readonly string[];
  readonly clock: number;
  readonly eventTime: EventTime;
  readonly drained: boolean;
  readonly positions: Positions;
  readonly memory: Json;
  readonly operators: readonly StoredOperator[];
  readonly receipts: Readonly<Record<string, Json>>;
}
