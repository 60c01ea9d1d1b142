import type { Json } from '../base/json.js';
import type { StateSpec } from '../contracts/operator.js';
import type { SourceOffsets } from '../contracts/source.js';

/** Raised with any change that an earlier release could not read. docs/checkpoints.md describes the format. */
export const FORMAT_VERSION = 2;

export interface BatchClock {
  readonly clock: number;
  /** The sum of all steps back that `clock` has made. Stored ends of waits are later than the clock by this much. */
  readonly setBack?: number;
}

/** `offsets/N`: all that decides what a batch does, so that a rerun does the same. */
export interface OffsetLogEntry extends Omit<SourceOffsets, 'input'>, BatchClock {
  readonly batchId: number;
  readonly source: readonly string[];
  /** Null until a row has set one. */
  readonly watermark: number | null;
  /** Whether the watermark goes back with this batch, as a clock that was ahead had moved it. */
  readonly rewinds?: boolean;
  /** Whether the input is declared finished with this batch. */
  readonly drains: boolean;
  readonly attempt: string;
  /** Whether the input itself is in a file beside the plan. */
  readonly logged: boolean;
  /** Makes it a batch that runs no operator, and only has sinks stage the rows that are due by this time. */
  readonly flushes?: number;
  /** Of a job that the command line made. */
  readonly storedCommand?: Json;
  /** How many earlier plans of this batch it replaces. */
  readonly revision?: number;
  /** Its input rows, and the memory that they were sized for. Format 1 has neither. */
  readonly size?: { readonly rows: number; readonly memoryBytes: number };
  readonly slice?: Slice;
}

/** The rows `from` up to `to` of the `rows` that an earlier plan has logged, and that were too many for one batch. */
export interface Slice {
  readonly loggedBy: Pick<OffsetLogEntry, 'batchId' | 'attempt'>;
  readonly from: number;
  readonly to: number;
  readonly rows: number;
}

/** Takes the name of a plan's next revision, so that a batch that a sink has seen keeps its input. */
export interface Delivery {
  readonly delivered: true;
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

export interface StoredOperator extends Omit<StateSpec, 'migrates'> {
  readonly files: StateFiles;
  readonly operatorMetadata?: Json;
  /** The one that it went by in the batch. */
  readonly watermark: number | null;
  readonly keys: number;
  /** Of the keys and their records. */
  readonly bytes: number;
}

/** The source's positions are those of the files in `positions/`, in order, and then the recent ones. */
export interface StoredPositions {
  readonly files: readonly (readonly [name: string, entries: number])[];
  /** Null forgets a split. */
  readonly recent: readonly (readonly [split: string, position: Json])[];
}

/** A partition's newest event time, and the clock when it last had input: null while it has more to read. */
export type PartitionTime = readonly [newest: number | null, activeAt: number | null];

export interface EventTime {
  /** The watermarks of this batch and of the next. */
  readonly used: number | null;
  readonly next: number | null;
  /** The last batch that had input, and the watermark after it. */
  readonly lastInput: { readonly clock: number; readonly watermark: number } | null;
  /** For a source that has partitions. */
  readonly partitions?: Readonly<Record<string, PartitionTime>>;
}

export interface Retention {
  /** The oldest batch that can be read again. The commit and the state before it are kept too. */
  readonly oldest: number;
  /** The bytes that recent batches wrote: each stretch ends where the next begins. */
  readonly stretches: readonly (readonly [firstBatch: number, bytes: number])[];
  /** Batches that read slices of what the first of them has logged, and so are retained together. */
  readonly sliced?: readonly [firstBatch: number, lastBatch: number];
}

/** `commits/N`: all that a query needs to go on after batch N. */
export interface Commit extends BatchClock {
  readonly batchId: number;
  /** Tells its writer, after a lost answer, whether the commit that stands is its own. */
  readonly attempt: string;
  readonly source: readonly string[];
  readonly eventTime: EventTime;
  readonly drained: boolean;
  readonly positions: StoredPositions;
  readonly readerState: Json;
  readonly operators: readonly StoredOperator[];
  readonly retention: Retention;
  readonly receipts: Readonly<Record<string, Json>>;
  /** The sinks that keep rows back. */
  readonly waiting: readonly string[];
  /** Where each file sink wrote, so that its staged files are found if the job drops it. Format 1 lacks this. */
  readonly folders?: Readonly<Record<string, string>>;
  /** The revision of the plan that was run. */
  readonly revision?: number;
  /** That plan, if its slice has left logged rows to the next batch. */
  readonly continues?: OffsetLogEntry;
}
