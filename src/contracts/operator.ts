import type { ByteReader, ByteWriter } from '../base/bytes.js';
import type { Json } from '../base/json.js';
import type { Bytes, ColumnBatch } from '../columns/batch.js';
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
export interface StateStore {
  /** The number of keys that have a record. */
  readonly size: number;
  /** A small value of the operator as a whole. */
  memory: Json | undefined;
  /** When each key next needs its operator. */
  readonly due: Schedule;
  /** The oldest event time that each key may still emit. */
  readonly holds: Schedule;
  load(keys: Bytes): Promise<Uint32Array>;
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

/** Whose state it is, and what gives it meaning. A change in `traits` makes stored state unusable. */
export interface StateSpec {
  readonly name: string;
  readonly traits: Readonly<Record<string, string>>;
}

/** Time as one operator sees it in one batch. Watermarks are -Infinity until there is one. */
export interface Times {
  /** The batch's processing time, the same in a rerun. */
  readonly clock: number;
  /** It decides what is due. */
  readonly watermark: number;
  /** The watermark of the batch before. It decides what is late. */
  readonly previous: number;
  /** Whether an earlier operator holds rows, and so may yet release one that is exactly at `previous`. */
  readonly afterHold: boolean;
  /** Whether the input is finished, so that everything pending is due. */
  readonly draining: boolean;
}

export interface OperatorContext {
  readonly batchId: number;
  readonly times: Times;
  /** The operator's own, if it has `state`. */
  readonly store: StateStore;
  /** For arrays that the operator is done with when it returns. */
  readonly allocate: Allocate;
  readonly warn: Warn;
  reject(row: Reject): void;
  /** Counts rows that are too far ahead of the clock to be believed. */
  countFuture(rows: number): void;
  /** For the operator with `watermark`: the newest believable time of the batch. */
  observe(newest: number): void;
}

export interface WatermarkRule {
  readonly delay: number;
  readonly idleAfter: number | undefined;
}

export interface Operator {
  readonly state?: StateSpec;
  /** Makes it the source of the watermark for the operators after it. */
  readonly watermark?: WatermarkRule;
  /** Whether each rise of the watermark is worth a batch, even with no input. */
  readonly followsWatermark?: boolean;
  /** Said once, when a query starts. */
  readonly warning?: string;
  /** Called once a batch, with or without rows. */
  run(input: ColumnBatch, context: OperatorContext): ColumnBatch | Promise<ColumnBatch>;
  /** Whether a batch with no input would have work for it. */
  isDue?(store: StateStore, times: Times): boolean;
  /** For one that holds rows: the watermark that the next operator may go by. */
  outputWatermark?(store: StateStore, watermark: number): number;
  /** By default a key is a row of state, and nothing is held. */
  counts?(store: StateStore): { readonly stateRows: number; readonly heldRows: number };
  /** What a drain would emit from a store that is not empty, beside held rows: "3 open windows". */
  pending?(store: StateStore): string;
  /** A key's state as a person would want to see it. */
  describe?(store: StateStore, slot: Slot): { readonly key: unknown; readonly value: unknown };
}
