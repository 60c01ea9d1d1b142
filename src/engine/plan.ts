import type { Json } from '../base/json.js';
import type { Epoch, StateBudget, TaskLease } from '../contracts/context.js';
import type { RejectSink, SinkContext, SinkProvider } from '../contracts/sink.js';
import type { InputSchema, ResolvedSchema, Source } from '../contracts/source.js';
import type { StoreKind } from '../state/store.js';
import type { GraphNode } from './graph.js';

/** Milliseconds between batches, or one of the two ways to run once. */
export type Trigger = number | 'availableNow' | 'drain';

/** A job as the engine sees it. */
export interface QueryPlan extends TaskSettings {
  readonly name: string | undefined;
  readonly source: Source;
  readonly schema: InputSchema;
  /** The node whose rows go to the sinks. Called again whenever an inferred schema grows. */
  graphFor(resolvedSchema: ResolvedSchema): GraphNode;
  readonly sinks: readonly SinkProvider[];
  readonly rejects: RejectSink;
  /** The locations of the files that a file sink has staged in a folder for a batch, and not published. */
  stagedIn(folder: string, epoch: Pick<Epoch, 'batchId' | 'attempt'>, context: SinkContext): Promise<string[]>;
  /** The checkpoint's location. Without one, nothing is kept. */
  readonly checkpoint: string | undefined;
  readonly trigger: Trigger;
  readonly batchRows: number;
  readonly strict: boolean;
  readonly stateStore: StoreKind;
  /** Undefined keeps the default number of batches, within a budget of bytes. */
  readonly retainBatches: number | undefined;
  /** How the command line would make this job again. It is stored with each batch, and so holds no secret. */
  readonly storedCommand?: Json;
  /** The dashboard's address. Without a host it is on loopback, and port 0 is any free port. */
  readonly ui?: { readonly port: number; readonly host: string | undefined };
  readonly group?: string;
}

/** What a group sets for each of its tasks. A single query has none of these. */
interface TaskSettings {
  /** Takes the place of the checkpoint's lock. */
  readonly lease?: TaskLease;
  readonly stateBudget?: StateBudget;
  /** The share of the default window of input that the source decodes ahead. */
  readonly readAheadShare?: number;
  readonly spareRetries?: number;
  /** Whether a key of initial state, as it is encoded, belongs to this task. */
  readonly ownsKey?: (key: Uint8Array) => boolean;
  /** Whether the first batch runs even without input. */
  readonly startsWithoutInput?: boolean;
}

/** Whether the query keeps running, and does not end with the input that is there. */
export function keepsRunning({ trigger }: QueryPlan): boolean {
  return typeof trigger === 'number';
}
