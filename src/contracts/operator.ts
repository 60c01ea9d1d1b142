import type { ByteReader, ByteWriter } from '../base/bytes.js';
import type { Json } from '../base/json.js';
import type { Bytes, ColumnBatch, Field, RowOrigin } from '../columns/batch.js';
import type { Allocate } from '../columns/scratch.js';
import type { Reject, Warn } from './context.js';

/** A loaded key. Valid until the batch ends, and never stored. */
export type Slot = number;

/** At most one time for each key that has a record, kept in order. It goes when the record does. */
export interface Schedule {
  /** Infinity where there is none. */
  readonly earliest: number;
  get(slot: Slot): number;
  /** Infinity clears it. */
  set(slot: Slot, time: number): void;
}

/** One operator's state: a record of bytes for each key. There is no rollback: after a failure, the query reopens it. */
export interface StateStore<Metadata = Json> {
  /** The number of keys that have a record. */
  readonly size: number;
  /** A small value of the operator as a whole. */
  operatorMetadata: Metadata | undefined;
  /** When each key next needs its operator. */
  readonly due: Schedule;
  /** The oldest event time that each key may still emit. */
  readonly holds: Schedule;
  load(keys: Bytes): Promise<Uint32Array>;
  /** All keys that have a record, by key. */
  loadAll(): Promise<Uint32Array>;
  /** The keys that are due before `time`, or also at it: by time, and then by key. */
  loadDue(time: number, inclusive: boolean): Promise<Uint32Array>;
  /** Removes those keys instead. */
  expire(time: number, inclusive: boolean): Promise<void>;
  /** Readers at the start of a key and of its record, valid until the next such call or write. */
  key(slot: Slot): ByteReader;
  read(slot: Slot): ByteReader | undefined;
  /** Replaces the record by a copy of what `record` holds, which must not be empty. */
  write(slot: Slot, record: ByteWriter): void;
  remove(slot: Slot): void;
}

export type StoredField = Pick<Field, 'name' | 'type' | 'logical'>;

/** All that it takes to read an operator's keys and records without the job. */
export type Layout = { readonly key: readonly StoredField[] } & (
  | { readonly records: 'last values'; readonly value: readonly StoredField[] }
  /** Without a key, that is the whole row. */
  | { readonly records: 'periods' }
  | { readonly records: 'group state' | 'named state' | 'held rows' }
  /** Without a size, they are sessions. */
  | {
      readonly records: 'windows';
      readonly size?: number;
      readonly totals: readonly (readonly [name: string, kind: string])[];
    }
);

/** Whose state it is, and what gives it meaning. A change in `traits` makes stored state unusable. */
export interface StateSpec {
  readonly name: string;
  readonly traits: Readonly<Record<string, string>>;
  readonly layout: Layout;
  /** The event-time column of its input. */
  readonly time?: string;
  /** The user's `stateVersion`, 0 by default, and whether the operator can bring older state up to it. */
  readonly version?: number;
  readonly migrates?: boolean;
}

/** Time as one operator sees it in one batch. Watermarks are -Infinity until there is one. */
export interface Times {
  /** The batch's processing time, the same in a rerun. */
  readonly clock: number;
  /** How far the clock has ever been set back. Added to `clock`, it gives a time that never runs backwards, for waits. */
  readonly setBack: number;
  /** It decides what is due. */
  readonly evictionWatermark: number;
  /** The watermark of the batch before. It decides what is late. */
  readonly lateEventsWatermark: number;
  /** Whether an earlier operator holds rows, and so may yet release one that is exactly at `previous`. */
  readonly upstreamBuffers: boolean;
  /** Whether the source reports the watermark, as a shuffle does. It may then exist though the job has no withWatermark. */
  readonly hasSourceWatermark: boolean;
  /** Whether the input is finished, so that everything pending is due. */
  readonly draining: boolean;
}

/** The event times of a batch, without those that are too far ahead of the clock. */
export interface EventTimeStats {
  readonly newest: number;
  /** Only where the source has partitions. */
  readonly newestByPartition?: ReadonlyMap<string, number>;
  /** The times of the rows whose partition is not known, if there are any. */
  readonly unknownOrigin?: { readonly oldest: number; readonly newest: number };
}

/** One call of a user's state function. */
export interface Call {
  /** Its rows are those that `order` names. */
  readonly rows: ColumnBatch;
  readonly order: Uint32Array;
  readonly timer: number | undefined;
  readonly before: unknown;
  readonly after: unknown;
  /** The number of rows that it emitted, which are the next of the operator's. */
  readonly emitted: number;
}

/** Hears what an operator decides while a batch is read again. A running query has none. */
export interface Tracer {
  /** A `first` row stands for its key, until a `successor` takes over with all its repeats. One `apart` stands for no other. */
  compared(slot: Slot, origin: RowOrigin | undefined, verdict: 'first' | 'repeat' | 'successor' | 'apart'): void;
  /** The place of the row that stands for the key. */
  keptRowOf(slot: Slot): RowOrigin | undefined;
  called(slot: Slot, call: Call): void;
  /** Takes what all calls emitted, in their order, and gives it with the places that it can tell. */
  emitted(rows: ColumnBatch): ColumnBatch;
}

export interface OperatorContext<Metadata = Json> {
  readonly batchId: number;
  readonly times: Times;
  /** The operator's own, if it has `state`. */
  readonly store: StateStore<Metadata>;
  /** The version of what is in the store. After the batch, it counts as that of `state`. */
  readonly storedVersion: number;
  /** For arrays that nothing needs once the batch is committed. */
  readonly allocate: Allocate;
  readonly warn: Warn;
  readonly tracer?: Tracer;
  /** Of a running query: aborted when it is told to stop. */
  readonly stopping?: AbortSignal;
  /** Whether this operator or a later one makes a watermark that depends on the partition of each row. */
  readonly needsPartitions?: boolean;
  /** In a group: whether an encoded key is this task's. */
  readonly ownsKey?: (key: Uint8Array) => boolean;
  reject(row: Reject): void;
  /** Counts rows that are too far ahead of the clock to be believed. */
  countFuture(rows: number): void;
  /** For an operator with `fanOut`: the entries that this batch's rows have made or changed. */
  countEntries?(entries: number): void;
  /** For the operator with `watermark`. */
  reportEventTimes(stats: EventTimeStats): void;
}

export interface WatermarkRule {
  readonly delay: number;
  readonly idleAfter: number | undefined;
  /** How far ahead of the clock a time is believed. Absent where another task has judged that. */
  readonly maxAhead?: number;
}

/** A stateful step, which may be several operators. A group has to bring the rows of each key together before it. */
export interface KeyedStep {
  readonly name: string;
  /** Of the rows that enter it. */
  readonly fields: readonly Field[];
  readonly key: readonly string[];
  /** Whether it has keys before it has rows. */
  readonly hasInitialState: boolean;
}

export type OperatorKind =
  /** Built in, with no state. */
  | 'stateless'
  /** Calls a user's function for each row, and never awaits. */
  | 'rowFunction'
  /** Awaits a user's function of the whole batch. */
  | 'batchFunction'
  /** Calls a user's function with each key's rows and state. */
  | 'stateFunction'
  /** Holds rows until the watermark passes them, for the operator after it. Its state is not by key. */
  | 'sortBuffer'
  /** Emits a window once, when the watermark passes its end. */
  | 'finalWindow'
  /** Any other built-in operator with state by key. */
  | 'keyed';

export interface Operator {
  readonly kind: OperatorKind;
  /** On the first operator of such a step. */
  readonly keyedStep?: KeyedStep;
  readonly hasInitialState?: boolean;
  /** For one that lets rows go out of their order: what takes its place before a stateful step, and restores that order. */
  readonly inOrder?: { readonly operators: readonly Operator[]; readonly mayWaitForEver: boolean };
  readonly state?: StateSpec;
  /** Makes it the source of the watermark for the operators after it. */
  readonly watermark?: WatermarkRule;
  /** For one that has no watermark: the time column by whose newest value it lets keys expire. */
  readonly expiresByNewest?: string;
  /** Whether each rise of the watermark is worth a batch, even with no input. */
  readonly followsWatermark?: boolean;
  /** The most entries of state that one row can make, where that is more than one. Batches are sized by it. */
  readonly fanOut?: number;
  /** Said once, when a query starts. */
  readonly warning?: string;
  /** For one without state: what `why` says of a row that does not come out. */
  readonly dropReason?: string;
  /** Called once a batch, with or without rows. */
  run(input: ColumnBatch, context: OperatorContext): ColumnBatch | Promise<ColumnBatch>;
  /** Whether a batch with no input would have work for it. */
  isDue?(store: StateStore, times: Times): boolean;
  /** For one that holds rows: the watermark that the next operator may go by. */
  outputWatermark?(store: StateStore, watermark: number): number;
  /** By default a key is a row of state, and nothing is held. */
  counts?(store: StateStore): { readonly stateRows: number; readonly heldRows: number };
  /** Those that a drain would emit. */
  openWindows?(store: StateStore): number;
}
