import { fenced, hasCode, MillraceError, systemCode } from '../base/errors.js';
import type { Json } from '../base/json.js';
import { allSettledOrThrow } from '../base/promises.js';
import type { StorageContext, TaskLease } from '../contracts/context.js';
import type { Lock, Storage } from '../contracts/storage.js';
import { isS3, openStorage } from '../storage/locations.js';
import { diskStorage, forgetfulStorage } from '../storage/storage.js';
import { writeBlocks } from './blocks.js';
import { putIfAbsent, readDocument, writeDocument } from './documents.js';
import { damaged, mismatch } from './faults.js';
import {
  batchIdsOf,
  entryName,
  loggedInputName,
  newestBatchId,
  readCommit,
  readEntry,
  readLoggedInput,
  writeCommit,
  writeEntry,
} from './log-files.js';
import { PositionLog } from './positions.js';
import type { Commit, Delivery, OffsetLogEntry } from './records.js';

export const METADATA = 'metadata.json';
/** In its place, at the root of a group's checkpoint. */
export const GROUP_METADATA = 'group.json';
export const START = 'start.json';

/** A batch that was planned, and perhaps begun, but not committed. */
export interface Unfinished {
  readonly plan: OffsetLogEntry;
  readonly input: readonly Uint8Array[] | undefined;
  /** Whether a sink that cannot take rows back may have seen it. */
  readonly isDelivered: boolean;
}

/**
 * The log of a query's plans and commits.
 *
 * On a disk, a lock gives it one owner. On S3 and in a group, an owner that was given up for dead may wake at any
 * point. So a plan and a commit are each written only if absent, and whoever loses either has to open the log anew.
 */
export class Checkpoint {
  last: Commit | undefined;
  unfinished: Unfinished | undefined;
  positions!: PositionLog;
  /** Where the source starts. It counts until the first commit. */
  pinned: Json | undefined;
  private begun = false;
  /** The oldest batch that may still have files. */
  private oldest = 0;
  /** The revision of the next plan that is written. */
  revision = 0;
  /** The files beside the first plans, oldest first, with their batches: logged input, revisions and deliveries. */
  private extras: (readonly [batchId: number, name: string])[] = [];

  /** Without a place, the query keeps nothing. */
  static async open(location: string | undefined, environment: StorageContext, lease?: TaskLease): Promise<Checkpoint> {
    const [storage, lock] = await take(location, environment, lease !== undefined);
    const checkpoint = new Checkpoint(storage, lock, lease?.queryId ?? environment.randomId(), lease);
    try {
      // A group checks once for all its tasks.
      if (!lease) await storage.sharing?.check();
      await checkpoint.recover();
      checkpoint.positions = await PositionLog.open(storage, checkpoint.last?.positions);
      return checkpoint;
    } catch (error) {
      await lock?.release();
      throw await checkpoint.explain(error);
    }
  }

  private constructor(
    readonly storage: Storage,
    private readonly lock: Lock | undefined,
    public queryId: string,
    private readonly lease: TaskLease | undefined,
  ) {}

  get nextBatchId(): number {
    return (this.last?.batchId ?? -1) + 1;
  }

  async plan(plan: OffsetLogEntry, input: readonly Uint8Array[] | undefined): Promise<void> {
    await this.lease?.confirm();
    await this.begin();
    if (input) {
      await writeBlocks(this.storage, loggedInputName(plan), input);
      this.extras.push([plan.batchId, loggedInputName(plan)]);
    }
    await writeEntry(this.storage, plan);
    if (plan.revision) this.extras.push([plan.batchId, entryName(plan)]);
    await this.checkFloor(plan.batchId);
  }

  /** Lets the unfinished batch be planned again. Its plan stands until the new one is written. */
  reopenPlan(): void {
    this.revision = (this.unfinished?.plan.revision ?? 0) + 1;
    this.unfinished = undefined;
  }

  /** Comes before a sink sees uncommitted rows. It fails if another owner has planned the batch again. */
  async markDelivered({ batchId, revision = 0 }: OffsetLogEntry): Promise<void> {
    const name = entryName({ batchId, revision: revision + 1 });
    if (!('delivered' in (await putIfAbsent<Delivery | OffsetLogEntry>(this.storage, name, { delivered: true }))))
      throw fenced(`${this.storage.locate(name)} was written first by another`);
    this.extras.push([batchId, name]);
  }

  async pin(start: Json): Promise<void> {
    await this.begin();
    await this.storage.remove(START);
    await writeDocument(this.storage, START, { start });
  }

  /** Only for a plan whose input the query no longer has to read. */
  async discardPlan(): Promise<void> {
    // The last goes first, or a crash could leave a revision that the next plan would find after itself.
    for (let revision = (this.unfinished?.plan.revision ?? 0) + 1; revision >= 0; revision--) {
      await this.storage.remove(entryName({ batchId: this.nextBatchId, revision }));
      // Listing makes the removal durable, which it must be before a new plan takes the name.
      await this.storage.list('offsets');
    }
    this.unfinished = undefined;
  }

  async commit(commit: Commit): Promise<void> {
    await writeCommit(this.storage, commit);
    await this.checkFloor(commit.batchId);
    this.last = commit;
    this.revision = 0;
    this.unfinished = undefined;
  }

  /** Removes the plans and commits before `batchId`. Where it is shared, it waits until there are `fewest`. */
  async forgetBefore(batchId: number, fewest = 1): Promise<void> {
    const { storage } = this;
    const isOld = (name: string): boolean => Number.parseInt(name, 10) < batchId;
    if (storage.sharing && batchId - this.oldest < fewest) return;
    const extras = this.extras.filter(([batch]) => batch < batchId);
    this.extras = this.extras.slice(extras.length);
    if (storage.sharing) {
      await storage.sharing.raiseMinRetainedBatch(batchId);
      await allSettledOrThrow([storage.sweep('offsets', isOld), storage.sweep('commits', isOld)]);
      this.oldest = batchId;
      return;
    }
    for (const [, name] of extras) await storage.remove(name);
    for (; this.oldest < batchId; this.oldest++)
      await Promise.all([`offsets/${this.oldest}`, `commits/${this.oldest}`].map((name) => storage.remove(name)));
  }

  /** Fails if another owner has taken over. */
  async confirm(): Promise<void> {
    await this.lease?.confirm();
    if (await this.hasMovedOn()) throw this.movedOn();
  }

  /** Another owner's clean-up looks like damage, and its output like that of a newer copy. */
  async explain(error: unknown): Promise<unknown> {
    return mayBeFenced(error) && (await this.hasMovedOn().catch(() => false)) ? this.movedOn(error) : error;
  }

  async close(): Promise<void> {
    await this.lock?.release();
  }

  private async begin(): Promise<void> {
    if (this.begun) return;
    const { queryId } = await putIfAbsent(this.storage, METADATA, { queryId: this.queryId });
    if (queryId !== this.queryId) throw fenced(`${this.storage.locate(METADATA)} was written first by another`);
    this.begun = true;
  }

  /** The name of an old batch is free again once it is removed, so to win it means nothing. */
  private async checkFloor(batchId: number): Promise<void> {
    if (batchId < ((await this.storage.sharing?.minRetainedBatch()) ?? 0)) throw this.movedOn();
  }

  private async hasMovedOn(): Promise<boolean> {
    const { storage, last, nextBatchId } = this;
    if (!storage.sharing) return false;
    if (!this.begun && !this.lease && (await readDocument(storage, METADATA))) return true;
    return (
      (await readCommit(storage, nextBatchId)) !== undefined ||
      (await storage.sharing.minRetainedBatch()) > (last?.batchId ?? 0)
    );
  }

  private movedOn(cause?: unknown): MillraceError {
    return fenced(`${this.storage.locate('')} has batches that this process did not commit`, cause);
  }

  private async recover(): Promise<void> {
    const { storage } = this;
    if ((await storage.list('')).includes(GROUP_METADATA))
      throw mismatch(storage.locate(''), 'it is that of a group', 'Run the job with its group (--group)');
    // In the reverse of the order in which they are written.
    const offsets = await storage.list('offsets');
    const commits = await storage.list('commits');
    const metadata = await readDocument<{ queryId: string }>(storage, METADATA);
    if (!metadata && offsets.length + commits.length > 0) throw damaged(storage.locate(METADATA), 'is missing');
    if (!metadata) return;
    if (this.lease && metadata.queryId !== this.queryId) throw damaged(storage.locate(METADATA), 'is of another group');
    this.queryId = metadata.queryId;
    this.begun = true;
    const committed = newestBatchId(commits);
    this.last = await readCommit(storage, committed);
    await this.checkFloor(this.last?.batchId ?? 0);
    if (newestBatchId(offsets) > committed + 1)
      throw damaged(storage.locate(`commits/${newestBatchId(offsets) - 1}`), 'is missing');
    if (!this.last) this.pinned = (await readDocument<{ start: Json }>(storage, START))?.start;
    // A clean-up that was cut short may have left any one of a batch's files.
    this.oldest = batchIdsOf([...offsets, ...commits]).reduce((a, b) => Math.min(a, b), committed + 1);
    this.extras = offsets
      .filter((name) => /^\d+\./.test(name))
      .map((name) => [Number.parseInt(name, 10), `offsets/${name}`] as const)
      .sort(([a], [b]) => a - b);
    this.unfinished = await readUnfinished(storage, committed + 1);
  }
}

async function readUnfinished(storage: Storage, batchId: number): Promise<Unfinished | undefined> {
  let plan: OffsetLogEntry | undefined;
  for (let revision = 0; ; revision++) {
    const next = await readEntry(storage, batchId, revision);
    if (next && !('delivered' in next)) plan = next;
    else return plan && { plan, input: await readLoggedInput(storage, plan), isDelivered: next !== undefined };
  }
}

/** Whether another owner of the checkpoint can cause such a failure. */
export function mayBeFenced(error: unknown): boolean {
  const cause = hasCode(error, 'IO_FAILED') ? error.cause : error;
  return hasCode(error, 'CHECKPOINT_DAMAGED', 'OUTPUT_MISSING', 'OUTPUT_IN_USE') || systemCode(cause) === 'ENOENT';
}

async function take(
  location: string | undefined,
  environment: StorageContext,
  isShared: boolean,
): Promise<[Storage, Lock?]> {
  if (location === undefined) return [forgetfulStorage];
  if (isShared || isS3(location)) return [await openStorage(location, environment, 'shared')];
  const lock = await environment.disk.lock(location);
  if (lock) return [diskStorage(environment.disk, location), lock];
  throw new MillraceError(
    'CHECKPOINT_LOCKED',
    `The checkpoint ${location} is in use by a query that is running.\nStop that one, or wait for it to end.`,
  );
}
