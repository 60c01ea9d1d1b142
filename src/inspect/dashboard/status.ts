// What the server tells the page. It imports nothing, since the browser's compiler reads it too.

/** The steps of a batch, in order. */
export const STEPS = ['read', 'plan', 'compute', 'stage', 'commit', 'publish'] as const;
export type StepMillis = Record<(typeof STEPS)[number], number>;

export const COUNTS = ['inputRows', 'outputRows', 'rejectedRows', 'lateRows', 'futureRows', 'tombstones'] as const;
/** What adds up over batches. */
export type Counts = Record<(typeof COUNTS)[number] | 'batches', number>;

/** How things stood after the newest batch. */
export interface Levels {
  readonly heldRows: number;
  readonly stateRows: number;
  readonly stateBytes: number;
  /** Null if the job has none, or none yet. */
  readonly watermark: number | null;
  /** Null if the source cannot tell. */
  readonly backlog: { readonly amount: number; readonly unit: 'bytes' | 'records' } | null;
}

/** The batches that ended at about one time. */
export interface Moment {
  readonly at: number;
  readonly counts: Counts;
  readonly steps: StepMillis;
  levels: Levels;
}

export interface TaskStatus {
  readonly name: string | null;
  readonly step: keyof StepMillis | 'idle' | 'recover';
  /** Why it is stuck, if it is. */
  readonly stuck: string | null;
  readonly batchId: number | null;
  readonly counts: Counts;
  readonly levels: Levels | null;
}

export interface Note {
  readonly at: number;
  readonly task: string | null;
  readonly message: string;
}

export interface SetAside extends Note {
  readonly batchId: number;
  readonly late: boolean;
  readonly place: string | null;
  readonly text: string;
}

export interface Status {
  readonly name: string | null;
  readonly group: string | null;
  readonly trigger: number | 'availableNow' | 'drain';
  readonly hasWatermark: boolean;
  readonly startedAt: number;
  readonly now: number;
  readonly phase: 'recovering' | 'running' | 'stuck' | 'ended' | 'failed';
  /** Why it is stuck, or has failed. */
  readonly trouble: string | null;
  /** Since the start, with the tasks that have left. */
  readonly counts: Counts;
  readonly levels: Levels | null;
  readonly tasks: readonly TaskStatus[];
  /** Oldest first, as are the two below. */
  readonly history: readonly Moment[];
  readonly rejects: readonly SetAside[];
  readonly warnings: readonly Note[];
}
