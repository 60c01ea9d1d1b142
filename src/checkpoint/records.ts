import type { Json } from '../base/json.js';
import type { StateSpec } from '../contracts/operator.js';
import type { Positions, SourcePlan } from '../contracts/source.js';

/** `offsets/N`: all that decides what a batch does, so that a rerun does the same. */
export interface BatchPlan extends Omit<SourcePlan, 'input'> {
  readonly batchId: number;
  readonly source: readonly string[];
  readonly clock: number;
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
}

/** `commits/N`: all that a query needs to go on after batch N. */
export interface Commit {
  readonly batchId: number;
  readonly source: readonly string[];
  readonly clock: number;
  readonly drained: boolean;
  readonly positions: Positions;
  readonly memory: Json;
  readonly operators: readonly StoredOperator[];
  readonly receipts: Readonly<Record<string, Json>>;
}
