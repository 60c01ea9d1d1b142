import type { Reject } from './context.js';

/** What one committed batch did. */
export interface Progress {
  /** In a group, where each task numbers its own batches. */
  readonly task?: string;
  readonly batchId: number;
  /** With the rejected and the late ones. */
  readonly inputRows: number;
  readonly outputRows: number;
  /** Without the late ones. */
  readonly rejectedRows: number;
  readonly lateRows: number;
  readonly futureRows: number;
  /** From Kafka: the records with a null value, which are skipped and are no input rows. */
  readonly tombstones?: number;
  /** The rows that wait for the watermark after this batch. */
  readonly heldRows: number;
  readonly stateRows: number;
  /** Null if the job has none. */
  readonly watermark: number | null;
  readonly durationMs: number;
}

/** What a task is doing. Reading takes in the wait for a source to answer. */
export type Step = 'idle' | 'read' | 'plan' | 'compute' | 'stage' | 'commit' | 'publish';

/** Input that was there, and that a batch left for later ones. */
export interface Backlog {
  readonly amount: number;
  readonly unit: 'bytes' | 'records';
}

export interface BatchReport {
  readonly progress: Progress;
  readonly rejects: readonly Reject[];
  readonly backlog: Backlog | undefined;
  readonly stateBytes: number;
}

/** Hears what one task does, from its recovery to its close. No call may throw. */
export interface TaskMonitor {
  step(step: Step): void;
  batch(report: BatchReport): void;
  warning(message: string): void;
  close(): void;
}

/** A lone query has one task, without a name. */
export type Monitor = (task: string | undefined) => TaskMonitor;
