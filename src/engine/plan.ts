import type { Json } from '../base/json.js';
import type { ColumnBatch } from '../columns/batch.js';
import type { Epoch, TaskLease } from '../contracts/context.js';
import type { Operator } from '../contracts/operator.js';
import type { RejectSink, SinkContext, SinkOf } from '../contracts/sink.js';
import type { InputSchema, ResolvedSchema, Source } from '../contracts/source.js';
import type { StoreKind } from '../state/store.js';

/** Milliseconds between batches, or one of the two ways to run once. */
export type Trigger = number | 'availableNow' | 'drain';

/** A job as the engine sees it. */
export interface QueryPlan {
  readonly name: string | undefined;
  readonly source: Source;
  readonly schema: InputSchema;
  /** Called again whenever an inferred schema grows. */
  operatorsFor(resolvedSchema: ResolvedSchema): readonly Operator[];
  readonly sinks: readonly SinkOf<ColumnBatch>[];
  readonly rejects: RejectSink;
  /** The places of the files that a file sink has staged in a folder for a batch, and not published. */
  stagedIn(folder: string, epoch: Pick<Epoch, 'batchId' | 'attempt'>, context: SinkContext): Promise<string[]>;
  /** Without one, nothing is kept. */
  readonly checkpoint: string | undefined;
  readonly trigger: Trigger;
  readonly batchRows: number;
  readonly strict: boolean;
  readonly stateStore: StoreKind;
  /** Without a number, it is the usual one, within a budget. */
  readonly retainBatches: number | undefined;
  /** How the command line would make this job again. It is stored with each plan, and so holds no secret. */
  readonly storedCommand?: Json;
  /** Without a host, on loopback. Port 0 is any free one. */
  readonly ui?: { readonly port: number; readonly host: string | undefined };
  readonly group?: string;
  /** Makes it the plan of one task of a group, whose checkpoint has no lock, and may have other owners. */
  readonly lease?: TaskLease;
  /** Whether the first batch runs even without input. */
  readonly needsNoInput?: boolean;
}

/** Whether the query keeps running, and does not end with the input that is there. */
export function keepsRunning({ trigger }: QueryPlan): boolean {
  return typeof trigger === 'number';
}
