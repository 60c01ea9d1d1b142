import { hasCode, MillraceError, systemCode, unlessMissing } from '../base/errors.js';
import { plural } from '../base/text.js';
import { CHARTER, METADATA, newest, readLoggedInput } from '../checkpoint/checkpoint.js';
import { readDocument } from '../checkpoint/documents.js';
import { damaged } from '../checkpoint/faults.js';
import { type BatchPlan, type Commit, planName } from '../checkpoint/records.js';
import type { Charter } from '../cluster/charter.js';
import type { Environment } from '../contracts/context.js';
import type { SourcePlan } from '../contracts/source.js';
import type { Storage } from '../contracts/storage.js';
import { openStorage, placeIn } from '../storage/places.js';

const TRIES = 20;

type Given = 'task' | 'charter' | 'place' | 'storage' | 'queryId' | 'last';

/** The committed batches of one task, read with no lock and no write. Its query may be removing the oldest meanwhile. */
export class History {
  /** In a group. */
  readonly task: string | undefined;
  readonly charter: Charter | undefined;
  readonly place: string;
  readonly storage: Storage;
  readonly queryId: string;
  /** The newest that has been seen. */
  last: Commit;

  /** One for a lone query, and one for each task of a group. Those that have committed nothing are left out. */
  static async allAt(place: string, environment: Environment): Promise<History[]> {
    const root = await openStorage(place, environment, 'read');
    const names = await root.list('').catch((error): string[] => {
      if (systemCode(error) === 'ENOTDIR') return [];
      throw error;
    });
    if (![METADATA, CHARTER, 'commits'].some((name) => names.includes(name)))
      throw new MillraceError(
        'INPUT_NOT_FOUND',
        `There is no checkpoint at ${place}. Check the path: that of an output folder is <folder>_checkpoint.`,
      );
    const charter = await readDocument<Charter>(root, CHARTER);
    const tasks = charter ? await root.list('tasks') : [undefined];
    const histories: History[] = [];
    for (const task of tasks.sort((a = '', b = '') => a.localeCompare(b, 'en', { numeric: true }))) {
      const own = task === undefined ? place : placeIn(place, 'tasks', task);
      const storage = await openStorage(own, environment, 'read');
      const last = await newestCommit(storage);
      if (!last) continue;
      const metadata = await readDocument<{ queryId: string }>(storage, METADATA);
      if (!metadata) throw damaged(storage.locate(METADATA), 'is missing');
      histories.push(new History({ task, charter, place: own, storage, queryId: metadata.queryId, last }));
    }
    return histories;
  }

  private constructor({ task, charter, place, storage, queryId, last }: Pick<History, Given>) {
    this.task = task;
    this.charter = charter;
    this.place = place;
    this.storage = storage;
    this.queryId = queryId;
    this.last = last;
  }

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
    return batchId === this.last.batchId ? this.last : this.document<Commit>(`commits/${batchId}`);
  }

  /** With its input, if that was logged. */
  async plan(batchId: number): Promise<BatchPlan & SourcePlan> {
    const { revision } = (await this.commit(batchId)) as Commit;
    const plan = await this.document<BatchPlan>(planName({ batchId, revision }));
    return { ...plan, input: await readLoggedInput(this.storage, plan) };
  }

  /** The plan alone, if there is one. */
  outline(batchId: number, revision?: number): Promise<BatchPlan | undefined> {
    return readDocument<BatchPlan>(this.storage, planName({ batchId, revision }));
  }

  /** Refuses a batch that is not retained. */
  check(batchId: number): void {
    const { oldest, last, place } = this;
    if (batchId >= oldest && batchId <= last.batchId) return;
    const range = `${place} has ${oldest === last.batchId ? `only batch ${oldest}` : `the batches ${oldest} to ${last.batchId}`}`;
    throw batchId < oldest
      ? new MillraceError(
          'INPUT_GONE',
          `The history of batch ${batchId} is gone: ${range}.\nTo keep more, raise retainBatches (--retain-batches).`,
        )
      : new MillraceError('INPUT_NOT_FOUND', `There is no batch ${batchId} yet: ${range}.`);
  }

  /** A file that is missing is damage only if the query has not moved on. If it has, `read` is tried again. */
  async steadily<T>(read: () => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await read();
      } catch (error) {
        if (!(await this.wasOvertaken(error))) throw error;
        if (tries < TRIES) continue;
        throw new MillraceError(
          'INPUT_GONE',
          `The query removes the files of ${this.place} faster than they can be read.\nRaise its retainBatches (--retain-batches), or stop it first.`,
        );
      }
    }
  }

  /** Whether a failure to read comes of the query's clean-up. `last` then is newer. */
  async wasOvertaken(error: unknown): Promise<boolean> {
    const isMissing = hasCode(error, 'CHECKPOINT_DAMAGED') || systemCode(error) === 'ENOENT';
    const before = this.last;
    if (isMissing) this.last = (await newestCommit(this.storage)) ?? before;
    return this.last.batchId > before.batchId;
  }

  private async document<T>(name: string): Promise<T> {
    const content = await readDocument<T>(this.storage, name);
    if (!content) throw damaged(this.storage.locate(name), 'is missing');
    return content;
  }
}

async function newestCommit(storage: Storage): Promise<Commit | undefined> {
  for (let tries = 0; tries < TRIES; tries++) {
    const batchId = newest(await storage.list('commits'));
    if (batchId < 0) return undefined;
    const commit = await unlessMissing(readDocument<Commit>(storage, `commits/${batchId}`));
    if (commit) return commit;
  }
  throw damaged(storage.locate('commits'), 'lists files that cannot be read');
}
