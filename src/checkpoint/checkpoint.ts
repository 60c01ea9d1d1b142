import { MillraceError } from '../base/errors.js';
import type { Environment } from '../contracts/context.js';
import type { Lock, Storage } from '../contracts/storage.js';
import { diskStorage, forgetfulStorage } from '../storage/storage.js';
import { readBlocks, writeBlocks } from './blocks.js';
import { readDocument, writeDocument } from './documents.js';
import { damaged } from './faults.js';
import type { BatchPlan, Commit } from './records.js';

const METADATA = 'metadata.json';

/** A batch that was planned, and perhaps begun, but not committed. */
export interface Unfinished {
  readonly plan: BatchPlan;
  readonly input: readonly Uint8Array[] | undefined;
}

/** The log of a query's plans and commits. Opening it takes its lock, and writes nothing else. */
export class Checkpoint {
  readonly storage: Storage;
  queryId: string;
  last: Commit | undefined;
  unfinished: Unfinished | undefined;
  private readonly lock: Lock | undefined;
  private begun = false;
  /** The oldest batch that may still have files. */
  private oldest = 0;

  /** Without a folder, the query keeps nothing. */
  static async open(folder: string | undefined, { disk, randomId }: Environment): Promise<Checkpoint> {
    if (folder === undefined) return new Checkpoint(forgetfulStorage, undefined, randomId());
    const lock = await disk.lock(folder);
    if (!lock) {
      throw new MillraceError(
        'CHECKPOINT_LOCKED',
        `The checkpoint ${folder} is in use by a query that is running.\nStop that one, or wait for it to end.`,
      );
    }
    const checkpoint = new Checkpoint(diskStorage(disk, folder), lock, randomId());
    try {
      await checkpoint.recover();
      return checkpoint;
    } catch (error) {
      await lock.release();
      throw error;
    }
  }

  private constructor(storage: Storage, lock: Lock | undefined, queryId: string) {
    this.storage = storage;
    this.lock = lock;
    this.queryId = queryId;
  }

  get nextBatchId(): number {
    return (this.last?.batchId ?? -1) + 1;
  }

  async plan(plan: BatchPlan, input: readonly Uint8Array[] | undefined): Promise<void> {
    if (!this.begun) await writeDocument(this.storage, METADATA, { queryId: this.queryId });
    this.begun = true;
    if (input) await writeBlocks(this.storage, `offsets/${plan.batchId}.rows`, input);
    await writeDocument(this.storage, `offsets/${plan.batchId}`, plan);
  }

  /** Only for a plan whose input the query no longer has to read. */
  async discardPlan(): Promise<void> {
    await this.storage.remove(`offsets/${this.nextBatchId}`);
    // Listing makes the removal durable, which it must be before a new plan takes the name.
    await this.storage.list('offsets');
    this.unfinished = undefined;
  }

  async commit(commit: Commit): Promise<void> {
    await writeDocument(this.storage, `commits/${commit.batchId}`, commit);
    this.last = commit;
    this.unfinished = undefined;
  }

  /** Removes the plans and commits before `batchId`. */
  async forgetBefore(batchId: number): Promise<void> {
    for (; this.oldest < batchId; this.oldest++) {
      const names = [`offsets/${this.oldest}`, `offsets/${this.oldest}.rows`, `commits/${this.oldest}`];
      await Promise.all(names.map((name) => this.storage.remove(name)));
    }
  }

  async close(): Promise<void> {
    await this.lock?.release();
  }

  private async recover(): Promise<void> {
    const { storage } = this;
    await storage.list('');
    const metadata = await readDocument<{ queryId: string }>(storage, METADATA);
    const [offsets, commits] = [await storage.list('offsets'), await storage.list('commits')];
    if (!metadata && offsets.length + commits.length > 0) throw damaged(storage.locate(METADATA), 'is missing');
    if (!metadata) return;
    this.queryId = metadata.queryId;
    this.begun = true;
    const committed = newest(commits);
    if (newest(offsets) > committed + 1) throw damaged(storage.locate(`commits/${newest(offsets) - 1}`), 'is missing');
    this.last = await readDocument<Commit>(storage, `commits/${committed}`);
    this.oldest = numbersOf([...offsets, ...commits]).reduce((a, b) => Math.min(a, b), committed + 1);
    const plan = await readDocument<BatchPlan>(storage, `offsets/${committed + 1}`);
    const rows = `offsets/${committed + 1}.rows`;
    if (!plan) return storage.remove(rows);
    const input: Uint8Array[] = [];
    for await (const block of plan.logged ? readBlocks(storage, rows) : []) input.push(block);
    this.unfinished = { plan, input: plan.logged ? input : undefined };
  }
}

function numbersOf(names: readonly string[]): number[] {
  return names.filter((name) => /^\d+$/.test(name)).map(Number);
}

function newest(names: readonly string[]): number {
  return numbersOf(names).reduce((a, b) => Math.max(a, b), -1);
}
