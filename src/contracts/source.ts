import type { Observable, SchedulerLike } from 'rxjs';
import type { Json } from '../base/json.js';
import type { ColumnBatch, Field, FieldType } from '../columns/batch.js';
import type { ColumnSpec, TimestampOptions } from '../columns/schema.js';
import type { Reject, Warn } from './context.js';

/** Columns by the part that they play in the job. */
export interface Roles {
  readonly key: readonly string[];
  readonly time: readonly string[];
  readonly value: readonly string[];
}

/** Asks the source to work the columns out. Names are as the user typed them. */
export interface Inference {
  readonly roles: Roles;
  readonly types: readonly (readonly [name: string, type: FieldType])[];
  readonly time: TimestampOptions;
  /** Whether to find the time column by its name. */
  readonly guessTime?: boolean;
  /** Whether value columns must be numbers. */
  readonly numericValues?: boolean;
}

export type InputSchema = { readonly columns: readonly ColumnSpec[]; readonly key: readonly string[] } | Inference;

/** The columns of the input, with the roles resolved to their real names. Fields are only ever added. */
export interface Shape {
  readonly fields: readonly Field[];
  readonly roles: Roles;
}

/** A stretch of one split: a file, say. */
export interface Range {
  readonly split: string;
  readonly from: Json;
  readonly to: Json;
}

export interface SourceBatch {
  readonly ranges: readonly Range[];
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
  /** What the source has learnt up to the end of this batch, such as an inferred schema. */
  readonly memory: Json;
  /** Whether the poll has nothing more. */
  readonly last: boolean;
}

export interface SourceContext {
  readonly schema: InputSchema;
  readonly batchRows: number;
  /** As of the last commit. */
  readonly positions: Readonly<Record<string, Json>>;
  readonly memory: Json | undefined;
  /** The query's own folders, which are never input. */
  readonly ownFolders: readonly string[];
  /** Whether the query keeps running, and so can wait for input that is not there yet. */
  readonly follows: boolean;
  readonly scheduler: SchedulerLike;
  readonly warn: Warn;
}

/** `now` takes what is complete. `settled` waits for what is about to be. `final` declares the input finished. */
export type PollMode = 'now' | 'settled' | 'final';

export interface SourceReader {
  /** Undefined until an inferred schema has seen input. */
  readonly shape: Shape | undefined;
  /** Whether no input can ever follow what `next` has given. */
  readonly finished: boolean;
  /** Asks for a batch before the trigger is due. */
  readonly urgent$?: Observable<void>;
  /** Looks for input. Called again only after `next` has given undefined. */
  poll(mode: PollMode): Promise<void>;
  /** The next batch of what the poll found. It writes nothing, and may decode ahead. */
  next(): Promise<SourceBatch | undefined>;
  /** Reads planned ranges again, before any poll. A source without it has its rows logged with each plan. */
  replay?(ranges: readonly Range[]): Promise<SourceBatch>;
  /** The batch's plan is durable: a crash can no longer lose its rows. */
  planned?(batch: SourceBatch): void;
  /** Takes no more input, and ends any wait for it. What was already taken can still be polled. */
  interrupt?(): void;
  close(): Promise<void>;
}

/** Where rows come from. Opaque: bring your own through `fromObservable`. */
export interface Source {
  readonly kind: 'source';
  /** @internal Compared between runs. `folder` is the checkpoint's, so that paths can be relative to it. */
  identify(folder: string): readonly string[];
  /** @internal */
  open(context: SourceContext): Promise<SourceReader>;
}
