import { fenced, hasCode, MillraceError, systemCode } from '../base/errors.js';
import type { StorageContext, TaskLease } from '../contracts/context.js';
import type { SharedStorage, Storage } from '../contracts/storage.js';
import { diskStorage } from '../storage/disk-storage.js';
import { isS3, openSharedStorage } from '../storage/locations.js';
import { nullStorage } from '../storage/storage.js';
import { readDocument } from './documents.js';
import { METADATA, readCommit } from './log-files.js';
import type { Commit } from './records.js';

/** Keeps two owners of a checkpoint from both going on: by a lock, or else by noticing the other's writes. */
export interface Fencing {
  readonly lockedFolder?: string;
  /** Fails if the group has given the task to another process. */
  confirmLease(): Promise<void>;
  /** Old entries and commits are deleted, so a stale owner can create one again. This fails for a batch that old. */
  checkRetained(batchId: number): Promise<void>;
  /** Whether another owner has got further than this one, which has come to the commit `last`. */
  isSuperseded(last: Commit | undefined, hasMetadata: boolean): Promise<boolean>;
  release(): Promise<void>;
}

const SOLE_OWNER: Fencing = {
  confirmLease: async () => undefined,
  checkRetained: async () => undefined,
  isSuperseded: async () => false,
  release: async () => undefined,
};

export async function openFenced(
  location: string | undefined,
  context: StorageContext,
  lease: TaskLease | undefined,
): Promise<{ storage: Storage; fencing: Fencing }> {
  if (location === undefined) return { storage: nullStorage, fencing: SOLE_OWNER };
  if (lease || isS3(location)) {
    const storage = await openSharedStorage(location, context);
    // A group checks once for all its tasks.
    if (!lease) await storage.sharing.checkConditionalWrites();
    return { storage, fencing: sharedFencing(storage, lease) };
  }
  const lock = await context.disk.lock(location);
  if (!lock)
    throw new MillraceError(
      'CHECKPOINT_LOCKED',
      `The checkpoint ${location} is in use by a query that is running.\nStop that one, or wait for it to end.`,
    );
  const fencing = { ...SOLE_OWNER, lockedFolder: location, release: () => lock.release() };
  return { storage: diskStorage(context.disk, location), fencing };
}

function sharedFencing(storage: SharedStorage, lease: TaskLease | undefined): Fencing {
  const { sharing } = storage;
  return {
    confirmLease: async () => lease?.confirm(),
    async checkRetained(batchId) {
      if (batchId < (await sharing.minRetainedBatch())) throw superseded(storage);
    },
    async isSuperseded(last, hasMetadata) {
      // All owners of a group's task write the same metadata, so there it shows nothing.
      if (!hasMetadata && !lease && (await readDocument(storage, METADATA))) return true;
      if (await readCommit(storage, (last?.batchId ?? -1) + 1)) return true;
      return (await sharing.minRetainedBatch()) > (last?.batchId ?? 0);
    },
    release: async () => undefined,
  };
}

export function superseded(storage: Storage, cause?: unknown): MillraceError {
  return fenced(`${storage.locate('')} has batches that this process did not commit`, cause);
}

/** Whether another owner of the checkpoint can cause such a failure. */
export function mayBeFenced(error: unknown): boolean {
  const cause = hasCode(error, 'IO_FAILED') ? error.cause : error;
  return hasCode(error, 'CHECKPOINT_DAMAGED', 'OUTPUT_MISSING', 'OUTPUT_IN_USE') || systemCode(cause) === 'ENOENT';
}
