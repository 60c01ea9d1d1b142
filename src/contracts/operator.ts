import type { ByteReader, ByteWriter } from '../base/bytes.js';
import type { Bytes, ColumnBatch } from '../columns/batch.js';
import type { Reject, Warn } from './context.js';

/** A loaded key. Valid until the batch ends, and never stored. */
export type Slot = number;

/** One operator's state: a record of bytes for each key. There is no rollback: after a failure, the query reopens it. */
export interface StateStore {
  /** The number of keys that have a record. */
  readonly size: number;
  load(keys: Bytes): Promise<Uint32Array>;
  /** A reader at the start of the key's record, valid until the next call on the store. */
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

export interface OperatorContext {
  readonly batchId: number;
  /** The batch's processing time, the same in a rerun. */
  readonly clock: number;
  readonly warn: Warn;
  state(spec: StateSpec): StateStore;
  reject(row: Reject): void;
}

export interface Operator {
  readonly state?: StateSpec;
  /** Called once a batch, with or without rows. */
  run(input: ColumnBatch, context: OperatorContext): ColumnBatch | Promise<ColumnBatch>;
}
