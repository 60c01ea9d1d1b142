import type { ColumnBatch } from '../columns/batch.js';
import type { Operator } from '../contracts/operator.js';
import type { RejectSink, SinkOf } from '../contracts/sink.js';
import type { InputSchema, Shape, Source } from '../contracts/source.js';

/** Milliseconds between batches, or one of the two ways to run once. */
export type Trigger = number | 'availableNow' | 'drain';

/** A job as the engine sees it. */
export interface QueryPlan {
  readonly name: string | undefined;
  readonly source: Source;
  readonly schema: InputSchema;
  /** Called again whenever an inferred schema grows. */
  operatorsFor(shape: Shape): readonly Operator[];
  readonly sinks: readonly SinkOf<ColumnBatch>[];
  readonly rejects: RejectSink;
  /** Without one, nothing is kept. */
  readonly checkpoint: string | undefined;
  readonly trigger: Trigger;
  readonly batchRows: number;
  readonly strict: boolean;
  readonly retainBatches: number;
}

/** What one committed batch did. */
export interface Progress {
  readonly batchId: number;
  /** With the rejected and the late ones. */
  readonly inputRows: number;
  readonly outputRows: number;
  /** Without the late ones. */
  readonly rejectedRows: number;
  readonly lateRows: number;
  readonly futureRows: number;
  /** The rows that wait for the watermark after this batch. */
  readonly heldRows: number;
  readonly stateRows: number;
  /** Null if the job has none. */
  readonly watermark: number | null;
  readonly durationMs: number;
}
