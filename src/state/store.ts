import type { StateStore } from '../contracts/operator.js';

export const STORE_KINDS = ['memory', 'disk'] as const;
export type StoreKind = (typeof STORE_KINDS)[number];

/** The batch of a delta, and the attempt that wrote it. */
export type Version = readonly [batch: number, attempt: string];

/** A store as its files see it. */
export interface VersionedStore extends StateStore {
  /** In memory. */
  readonly usedBytes: number;
  /** About the size of a snapshot. */
  readonly liveBytes: number;
  /** Those that have a record, by key. */
  slots(): Uint32Array;
  /** What changed since `settle`, as blocks for `apply`. Each is valid until the second after it is made. */
  delta(): Iterable<Uint8Array>;
  snapshot(): Iterable<Uint8Array>;
  apply(block: Uint8Array): void;
  /** Ends a batch, or a file that was applied. Slots are void after it. */
  endBatch(): void;
  clear(): void;
  /** For one that outlasts its process. */
  readonly cache?: {
    /** What it would hold after a restart. */
    readonly version: Version | undefined;
    /** Whether it is time to `save`, which frees memory. */
    readonly isFull: boolean;
    /** Without a version, a restart finds nothing that it can use. */
    save(version: Version | undefined): Promise<void>;
    close(): Promise<void>;
  };
}
