import type { SchedulerLike } from 'rxjs';
import type { StartError } from '../base/errors.js';
import type { RowOrigin } from '../columns/batch.js';
import type { Monitor } from './monitor.js';
import type { Bucket, Disk } from './storage.js';

/** Reports something that the user should know. `topic` groups warnings of one kind, so that none floods the log. */
export type Warn = (topic: string, message: string) => void;

/** How many of each pile up before they are merged. A simulation lowers them, so that short runs reach the merges. */
interface CompactionThresholds {
  readonly deltas: number;
  readonly positions: number;
  readonly segments: number;
  /** The state that the disk store keeps in memory between batches. */
  readonly hotBytes: number;
}

/** Everything ambient, so that a test can replace it. */
export interface Environment {
  readonly disk: Disk;
  readonly openBucket: (name: string) => Promise<Bucket>;
  readonly scheduler: SchedulerLike;
  readonly randomId: () => string;
  readonly log: (line: string) => void;
  /** The memory that the process may use: the machine's, or its container's. Batches are sized by it. */
  readonly memoryBytes: number;
  /** The limit of the JavaScript heap. */
  readonly heapBytes: () => number;
  /** The most memory that a query's state may take. */
  readonly stateBytes: number;
  readonly compaction: CompactionThresholds;
  readonly monitor?: Monitor;
}

/** What it takes to reach a folder, on the disk or on S3. */
export type StorageContext = Pick<Environment, 'disk' | 'openBucket' | 'scheduler' | 'randomId' | 'log'> &
  Partial<Pick<QueryContext, 'follows' | 'stopping'>>;

/** One task of a group. Its name is safe in a path and in a Kafka id. */
export interface TaskLease {
  /** The group's. */
  readonly queryId: string;
  readonly task: string;
  /** Lets the group stop the task during its recovery too. */
  readonly stopper: AbortController;
  /** Waits until the task is known to be assigned to this process still, and fails if it is not. */
  confirm(): Promise<void>;
  /** The state of this process's tasks, which share one limit. */
  readonly states: Set<{ readonly usedBytes: number }>;
}

/** What a source or a sink knows of the query that it serves. */
export interface QueryContext {
  readonly queryId: string;
  /** In a group. */
  readonly task?: string;
  /** Whether the query keeps running, and so can wait for what is not there yet. */
  readonly follows: boolean;
  /** Aborted when the query is told to stop. The batch in hand goes on, but waits for no server that is away. */
  readonly stopping: AbortSignal;
  readonly scheduler: SchedulerLike;
  readonly warn: Warn;
}

/** One run of one batch. `attempt` is new with each start, so a rerun never reuses a file name. */
export interface Epoch {
  readonly queryId: string;
  readonly batchId: number;
  readonly attempt: string;
  /** For measuring waits: it never runs backwards, and a rerun repeats it. */
  readonly clock: number;
}

/** Why a row was set aside. A step `failed` on it, a sink `refused` it, or it stands for a `gap` in the input. */
export type RejectKind = 'unreadable' | 'late' | 'failed' | 'refused' | 'gap';

/** A row that was set aside: with its input text if it could not be read, else with its values as JSON. */
export interface Reject {
  readonly kind: RejectKind;
  readonly reason: string;
  /** What stops a query that has committed nothing, where the cause is likely an option. */
  readonly startError?: StartError;
  readonly origin?: RowOrigin;
  readonly raw?: string;
  readonly values?: string;
}
