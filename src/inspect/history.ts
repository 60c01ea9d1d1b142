import { hasCode, MillraceError, systemCode, unlessMissing } from '../base/errors.js';
import { plural } from '../base/text.js';
import { readDocument } from '../checkpoint/documents.js';
import { damaged } from '../checkpoint/faults.js';
import {
  commitName,
  entryName,
  GROUP_METADATA,
  METADATA,
  newestBatchId,
  readCommit,
  readEntry,
  readLoggedInput,
} from '../checkpoint/log-files.js';
import type { Commit, OffsetLogEntry } from '../checkpoint/records.js';
import { type GroupMetadata, readStoredMetadata } from '../cluster/group-metadata.js';
import type { Environment } from '../contracts/context.js';
import type { SourceOffsets } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import { joinLocation, openSharedStorage } from '../storage/locations.js';

const TRIES = 20;

/** The committed batches of one task, read with no lock and no write. Its query may be removing the oldest meanwhile. */
export class History {
  /** One for a lone query, and one for each task of a group. Those that have committed nothing are left out. */
  static async allAt(location: string, environment: Environment): Promise<History[]> {
    const root = await openSharedStorage(location, environment);
    const names = await root.list('').catch((error): string[] => {
      if (systemCode(error) === 'ENOTDIR') return [];
      throw error;
    });
    if (![METADATA, GROUP_METADATA, 'commits'].some((name) => names.includes(name)))
      throw new MillraceError(
        'INPUT_NOT_FOUND',
        `There is no checkpoint at ${location}. Check the path: that of an output folder is <folder>_checkpoint.`,
      );
    const group = await readStoredMetadata(root);
    const tasks = group ? await root.list('tasks') : [undefined];
    const histories: History[] = [];
    for (const task of tasks.sort((a = '', b = '') => a.localeCompare(b, 'en', { numeric: true }))) {
      const own = task === undefined ? location : joinLocation(location, 'tasks', task);
      const storage = await openSharedStorage(own, environment);
      const last = await newestCommit(storage);
      if (!last) continue;
      const metadata = await readDocument<{ queryId: string }>(storage, METADATA);
      if (!metadata) throw damaged(storage.locate(METADATA), 'is missing');
      histories.push(new History(own, storage, metadata.queryId, last, task, group));
    }
    return histories;
  }

  private constructor(
    readonly location: string,
    readonly storage: Storage,
    readonly queryId: string,
    /** The newest commit that has been read. */
    public last: Commit,
    /** The task's name and its group. A lone query has neither. */
    readonly task: string | undefined,
    readonly group: GroupMetadata | undefined,
  ) {}

  /** The first batch that can be read again. The state before it can be read too. */
  get oldest(): number {
    return this.last.retention.oldest;
  }

  /** What a reader of the retained batches misses, if anything. */
  get loss(): string | undefined {
    const { oldest, task } = this;
    if (oldest === 0) return undefined;
    return `The history of the first ${plural(oldest, 'batch', 'batches')}${task ? ` of ${task}` : ''} is gone: it starts with batch ${oldest}. To keep more, raise retainBatches (--retain-batches).`;
  }

  /** Undefined for the time before the first batch. */
  async commit(batchId: number): Promise<Commit | undefined> {
    if (batchId < 0) return undefined;
    if (batchId === this.last.batchId) return this.last;
    return (await readCommit(this.storage, batchId)) ?? this.missing(commitName(batchId));
  }

  /** With its input, if that was logged. */
  async plan(batchId: number): Promise<OffsetLogEntry & SourceOffsets> {
    const { revision } = (await this.commit(batchId)) as Commit;
    const plan = (await this.outline(batchId, revision)) ?? this.missing(entryName({ batchId, revision }));
    return { ...plan, input: await readLoggedInput(this.storage, plan) };
  }

  /** The plan alone, if there is one. */
  outline(batchId: number, revision?: number): Promise<OffsetLogEntry | undefined> {
    return readEntry(this.storage, batchId, revision) as Promise<OffsetLogEntry | undefined>;
  }

  /** Refuses a batch that is not retained. */
  check(batchId: number): void {
    const { oldest, last, location } = this;
    if (batchId >= oldest && batchId <= last.batchId) return;
    const range = `${location} has ${oldest === last.batchId ? `only batch ${oldest}` : `the batches ${oldest} to ${last.batchId}`}`;
    throw batchId < oldest
      ? new MillraceError(
          'INPUT_GONE',
          `The history of batch ${batchId} is gone: ${range}.\nTo keep more, raise retainBatches (--retain-batches).`,
        )
      : new MillraceError('INPUT_NOT_FOUND', `There is no batch ${batchId} yet: ${range}.`);
  }

  /** A file that is missing is damage only if the query has not moved on. If it has, `read` is tried again. */
  async retryIfCleanedUp<T>(read: () => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await read();
      } catch (error) {
        if (!(await this.wasCleanedUp(error))) throw error;
        if (tries < TRIES) continue;
        throw new MillraceError(
          'INPUT_GONE',
          `The query removes the files of ${this.location} faster than they can be read.\nRaise its retainBatches (--retain-batches), or stop it first.`,
        );
      }
    }
  }

  /** Whether a failure to read comes of the query's clean-up. `last` then is newer. */
  async wasCleanedUp(error: unknown): Promise<boolean> {
    const isMissing = hasCode(error, 'CHECKPOINT_DAMAGED') || systemCode(error) === 'ENOENT';
    const before = this.last;
    if (isMissing) this.last = (await newestCommit(this.storage)) ?? before;
    return this.last.batchId > before.batchId;
  }

  private missing(name: string): never {
    throw damaged(this.storage.locate(name), 'is missing');
  }
}

async function newestCommit(storage: Storage): Promise<Commit | undefined> {
  for (let tries = 0; tries < TRIES; tries++) {
    const batchId = newestBatchId(await storage.list('commits'));
    if (batchId < 0) return undefined;
    const commit = await unlessMissing(readCommit(storage, batchId));
    if (commit) return commit;
  }
  throw damaged(storage.locate('commits'), 'lists files that cannot be read');
}
