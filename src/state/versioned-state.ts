import { hasCode } from '../base/errors.js';
import { checksum } from '../base/hash.js';
import { readBlocks, writeBlocks } from '../checkpoint/blocks.js';
import type { DeltaRun, StateFiles } from '../checkpoint/records.js';
import type { Epoch, Warn } from '../contracts/context.js';
import type { Storage } from '../contracts/storage.js';
import type { Version, VersionedStore } from './store.js';

// Opening a file costs about as much as reading this many bytes.
const FILE_COST = 64 * 2 ** 10;

/** The name of an operator's folders. The checksum keeps names apart where the file system or the escaping would not. */
export function folderName(operator: string): string {
  return `${operator.replace(/[^\w-]+/g, '_').slice(0, 48)}-${checksum(operator).slice(0, 8)}`;
}

export function* deltaNames(
  runs: readonly DeltaRun[],
  after: number,
  upTo = Number.POSITIVE_INFINITY,
): Generator<string> {
  for (const [first, last, attempt] of runs) {
    for (let batch = Math.max(first, after + 1); batch <= Math.min(last, upTo); batch++)
      yield `${batch}.${attempt}.delta`;
  }
}

export function snapshotNames(snapshots: StateFiles['snapshots']): string[] {
  return snapshots.flatMap(([version, attempt]) => (attempt === null ? [] : [`${version}.${attempt}.snapshot`]));
}

/** One operator's state, with a delta file for each batch and a snapshot now and then. */
export class VersionedState {
  private readonly folder: string;
  private files: StateFiles;
  /** Files that the commit in the making no longer lists. */
  private expired: string[] = [];
  /** Whether the store holds what the last commit does. */
  private isCommitted = false;
  private hasSwept = false;

  /** Without `files`, the state is empty and starts with batch `nextBatchId`. */
  constructor(
    readonly store: VersionedStore,
    private readonly storage: Storage,
    operator: string,
    files: StateFiles | undefined,
    nextBatchId: number,
  ) {
    this.folder = `state/${folderName(operator)}`;
    this.files = files ?? { snapshots: [[nextBatchId - 1, null]], deltas: [], backlog: 0 };
  }

  /** Loads the last committed version. The files of other attempts go after the next commit, when none can be listed. */
  async recover(warn: Warn): Promise<void> {
    const present = await this.storage.list(this.folder);
    await this.load(warn);
    const { listed } = this;
    this.expired = present.filter((name) => !listed.has(name));
    this.isCommitted = true;
  }

  /**
   * Before a batch changes the state, so that the snapshot is of a committed version. One is due when the deltas cost
   * more to read than it would, which keeps the writing in proportion to the changes.
   */
  async snapshotIfDue({ batchId, attempt }: Epoch, fewestDeltas: number): Promise<void> {
    const { snapshots, backlog } = this.files;
    const version = batchId - 1;
    this.isCommitted = false;
    if (version - snapshots[snapshots.length - 1][0] < fewestDeltas || backlog < this.store.liveBytes) return;
    await writeBlocks(this.storage, `${this.folder}/${version}.${attempt}.snapshot`, this.store.snapshot());
    this.files = { ...this.files, snapshots: [...snapshots, [version, attempt]], backlog: 0 };
  }

  /** Returns its size. */
  async writeDelta({ batchId, attempt }: Epoch): Promise<number> {
    let bytes = 0;
    function* counted(blocks: Iterable<Uint8Array>): Generator<Uint8Array> {
      for (const block of blocks) {
        bytes += block.length;
        yield block;
      }
    }
    await writeBlocks(this.storage, `${this.folder}/${batchId}.${attempt}.delta`, counted(this.store.delta()));
    this.store.endBatch();
    const { deltas, backlog } = this.files;
    const run = deltas.at(-1);
    const runs: DeltaRun[] =
      run?.[2] === attempt && run[1] === batchId - 1
        ? [...deltas.slice(0, -1), [run[0], batchId, attempt]]
        : [...deltas, [batchId, batchId, attempt]];
    this.files = { ...this.files, deltas: runs, backlog: backlog + FILE_COST + bytes };
    return bytes;
  }

  /** Returns the files for the commit: enough for two ways to this version, and one to `oldestVersion`. */
  retain(oldestVersion: number): StateFiles {
    const { snapshots, deltas: runs, backlog } = this.files;
    const first = Math.max(
      0,
      Math.min(
        snapshots.length - 2,
        snapshots.findLastIndex(([version]) => version <= oldestVersion),
      ),
    );
    const [base] = snapshots[first];
    this.expired = this.expired.concat(snapshotNames(snapshots.slice(0, first)), [...deltaNames(runs, -1, base)]);
    const kept = runs.flatMap(([from, to, by]): DeltaRun[] => (to > base ? [[Math.max(from, base + 1), to, by]] : []));
    this.files = { snapshots: snapshots.slice(first), deltas: kept, backlog };
    return this.files;
  }

  /** After the commit. A cache keeps up with the snapshots, since the deltas before them will go. */
  async cleanUp(): Promise<void> {
    const { cache } = this.store;
    const [[snapshot, attempt]] = this.files.snapshots.slice(-1);
    if (cache?.isFull || (attempt !== null && (cache?.version?.[0] ?? -1) <= snapshot)) await cache?.save(this.version);
    for (const name of this.expired.splice(0)) await this.storage.remove(`${this.folder}/${name}`);
    this.isCommitted = true;
    if (this.hasSwept || !this.storage.sharing) return;
    // For the writes that other owners never finished, which no listing shows.
    const [{ listed }, [batchId] = [0]] = [this, this.version];
    await this.storage.sweep(this.folder, (name) => Number.parseInt(name, 10) < batchId && !listed.has(name));
    this.hasSwept = true;
  }

  async close(): Promise<void> {
    const { cache } = this.store;
    const isBehind = this.isCommitted && this.version && cache?.version?.join() !== this.version.join();
    // Without it, the next start only takes longer.
    if (isBehind) await cache?.save(this.version).catch(() => undefined);
    await cache?.close();
  }

  private get listed(): Set<string> {
    return new Set([...snapshotNames(this.files.snapshots), ...deltaNames(this.files.deltas, -1)]);
  }

  private get version(): Version | undefined {
    const run = this.files.deltas.at(-1);
    return run && [run[1], run[2]];
  }

  private async load(warn: Warn): Promise<void> {
    const [cached = -1, by] = this.store.cache?.version ?? [];
    const isOfUse = this.files.deltas.some(
      ([first, last, attempt]) => attempt === by && first <= cached && cached <= last,
    );
    const after = isOfUse ? cached : await this.loadSnapshot(warn);
    for (const name of deltaNames(this.files.deltas, after)) await this.apply(name);
    const { cache } = this.store;
    if (cache && !cache.version && this.store.size > 0) await cache.save(this.version);
  }

  /** Gives its version. */
  private async loadSnapshot(warn: Warn): Promise<number> {
    for (;;) {
      const { snapshots } = this.files;
      this.store.clear();
      try {
        for (const name of snapshotNames(snapshots.slice(-1))) await this.apply(name);
      } catch (error) {
        if (!hasCode(error, 'CHECKPOINT_DAMAGED') || snapshots.length < 2) throw error;
        warn(
          'snapshot',
          `${error.message.split(', so ')[0]}. The state is rebuilt from older files, and nothing is lost.`,
        );
        this.files = { ...this.files, snapshots: snapshots.slice(0, -1), backlog: Number.MAX_SAFE_INTEGER };
        continue;
      }
      return snapshots[snapshots.length - 1][0];
    }
  }

  private async apply(name: string): Promise<void> {
    const { store } = this;
    for await (const block of readBlocks(this.storage, `${this.folder}/${name}`)) {
      store.apply(block);
      if (store.cache?.isFull) await store.cache.save(undefined);
    }
    store.endBatch();
  }
}
