import type { StateStore } from '../contracts/operator.js';

export const STORE_KINDS = ['memory', 'disk'] as const;
export type StoreKind = (typeof STORE_KINDS)[number];

/** The batch of a delta, and the attempt that wrote it. */
export type Version = readonly [batch: number, attempt: string];

/** A state store that can be written to deltas and snapshots, and rebuilt from them. */
export interface VersionedStore extends StateStore {
  /** The bytes that the store takes in memory. */
  readonly usedBytes: number;
  /** About the size of a snapshot. */
  readonly liveBytes: number;
  /** The slots that have a record, sorted by key. */
  slots(): Uint32Array;
  /** The changes since `endBatch`, as blocks for `apply`. A block's buffer is reused two blocks later. */
  delta(): Iterable<Uint8Array>;
  snapshot(): Iterable<Uint8Array>;
  apply(block: Uint8Array): void;
  /** Ends a batch, or the applying of a file. All slots are invalid after it. */
  endBatch(): void;
  clear(): void;
  /** The disk store's local copy of the state, which spares a restart from reading snapshots and deltas. */
  readonly cache?: {
    /** The version that the cache would hold after a restart. */
    readonly version: Version | undefined;
    /** Whether it is time to `save`, which frees memory. */
    readonly isFull: boolean;
    /** Moves the state in memory to the cache. Without a version, a restart cannot use the cache. */
    save(version: Version | undefined): Promise<void>;
    close(): Promise<void>;
  };
}
