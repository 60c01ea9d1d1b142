import type { Observable } from 'rxjs';
import type { Json } from '../base/json.js';
import type { ColumnBatch, Field, ValueType } from '../columns/batch.js';
import type { ColumnSpec, TimestampOptions } from '../columns/schema.js';
import type { QueryContext, Reject } from './context.js';
import type { Backlog } from './monitor.js';
import type { SeenTimes } from './operator.js';

/** Columns by the part that they play in the job. */
export interface Roles {
  readonly key: readonly string[];
  readonly time: readonly string[];
  readonly value: readonly string[];
}

/** Asks the source to work the columns out. Names are as the user typed them. */
export interface Inference {
  readonly roles: Roles;
  readonly types: readonly (readonly [name: string, type: ValueType])[];
  readonly time: TimestampOptions;
  /** Whether to find the time column by its name. */
  readonly guessTime?: boolean;
  /** Whether value columns must be numbers. */
  readonly numericValues?: boolean;
  /** Whether the job compares whole rows. */
  readonly comparesRows?: boolean;
  /** Whether the source adds each row's whole Kafka record to it, as the field `RECORD_MEMBER`. */
  readonly carriesRecords?: boolean;
}

export type InputSchema = (
  | { readonly columns: readonly ColumnSpec[]; readonly key: readonly string[]; readonly time?: string }
  | Inference
) & {
  /** Whether rows keep their order in the source, though they have a time. */
  readonly keepsOrder?: boolean;
};

/** The columns of the input, with the roles resolved to their real names. Fields are only ever added. */
export interface ResolvedSchema {
  readonly fields: readonly Field[];
  readonly roles: Roles;
}

/** A stretch of one split: a file, say. */
export interface Range {
  readonly split: string;
  readonly from: Json;
  readonly to: Json;
}

/** By split. */
export type Positions = ReadonlyMap<string, Json>;

/** All that a source needs to read one batch again. */
export interface SourceOffsets {
  readonly ranges: readonly Range[];
  /** What the source has learnt up to the end of the batch, such as an inferred schema. */
  readonly readerState: Json;
  /** Of a source whose splits each have their own event time: all of them, and whether they have more to read. */
  readonly partitions?: Readonly<Record<string, boolean>>;
  /** The time of rows that are still to come in the same backlog. The watermark stays before it. */
  readonly nextTime?: number;
  /** The input itself, from a source that cannot go back for it. */
  readonly input?: readonly Uint8Array[];
}

export interface SourceBatch extends SourceOffsets {
  /** Valid until the source is asked for more. */
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
  /** Those that have changed since the batch before. Null forgets a split. */
  readonly moved: Positions;
  /** Records that only delete their key, and were skipped. */
  readonly tombstones?: number;
  readonly backlog?: Backlog;
  /** Rows that were read with `rejects`, and wait for later batches. */
  readonly waitingRows?: number;
  /** From a source that is told how far its partitions have got, in place of the rows' own times. */
  readonly seen?: SeenTimes;
  /** Whether the poll has nothing more. */
  readonly last: boolean;
}

/** What a source's batches have to fit. */
export interface BatchBudget {
  readonly memoryBytes: number;
  /** The most rows in the next batch: `batchRows`, or fewer while the job makes many of each. */
  readonly rows: number;
}

export interface SourceContext extends QueryContext {
  readonly schema: InputSchema;
  readonly batchRows: number;
  /** Without one, only `batchRows` and the usual limits bound a batch. */
  readonly budget?: BatchBudget;
  /** Where rows that wait for their turn may spill. By default the system's temporary folder. */
  readonly spillFolder?: string;
  /** Whether input that would be set aside stops the query. */
  readonly strict?: boolean;
  /** As of the newest batch that has run. */
  readonly positions: Positions;
  /** As of the last commit before this run. */
  readonly readerState: Json | undefined;
  /** The query's own folders, which are never input. */
  readonly ownFolders: readonly string[];
  /** What other systems may know the query by. Undefined if it keeps no checkpoint. */
  readonly label: string | undefined;
  /** Whether it is opened only to `replay` old batches, and so must take no input and tell no one. */
  readonly onlyReplays?: boolean;
  /** Where to start, for a source that has to settle that before its first batch. `pin` is durable, and replaces it. */
  readonly pinned: Json | undefined;
  pin(start: Json): Promise<void>;
}

/** `now` takes what is complete. `settled` waits for what is about to be. `final` declares the input finished. */
export type PollMode = 'now' | 'settled' | 'final';

export interface SourceReader {
  /** Undefined until an inferred schema has seen input. */
  readonly resolvedSchema: ResolvedSchema | undefined;
  /** Whether no input can ever follow what `next` has given. */
  readonly finished: boolean;
  /** Whether its format is worked out from the input, so that a first batch of bad rows means a wrong guess or option. */
  readonly guesses?: boolean;
  /** Whether what is available is all of it, however long that takes to come. */
  readonly runsToEnd?: boolean;
  /** Whether input that it has taken would be lost if the query stopped now. */
  readonly buffering?: boolean;
  /** Asks for a batch before the trigger is due. */
  readonly urgent$?: Observable<void>;
  /** Looks for input. Called again only after `next` has given undefined. */
  poll(mode: PollMode): Promise<void>;
  /** The next batch of what the poll found. It writes nothing, and may decode ahead. */
  next(): Promise<SourceBatch | undefined>;
  /** Reads a planned batch again, before any poll. */
  replay(plan: SourceOffsets): Promise<SourceBatch>;
  /** The batch's plan is durable: a crash can no longer lose its rows. */
  planned?(batch: SourceBatch): void;
  committed?(moved: Positions): void;
  /** Takes no more input, and ends any wait for it. What was already taken can still be polled. */
  interrupt?(): void;
  close(): Promise<void>;
}

/** Where rows come from. Opaque: bring your own through `fromObservable`. */
export interface Source {
  readonly kind: 'source';
  /** @internal Two runs have one source if any of these agree. Paths can be relative to the checkpoint's `folder`. */
  identify(folder: string): readonly string[];
  /** @internal */
  open(context: SourceContext): Promise<SourceReader>;
}
