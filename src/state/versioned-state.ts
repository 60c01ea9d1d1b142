import { MillraceError } from '../base/errors.js';
import { checksum } from '../base/hash.js';
import { readBlocks, writeBlocks } from '../checkpoint/blocks.js';
import type { DeltaRun, StateFiles } from '../checkpoint/records.js';
import type { Epoch, Warn } from '../contracts/context.js';
import type { Storage } from '../contracts/storage.js';
import { MemoryStore } from './memory-store.js';

const FEWEST_DELTAS = 10;
// Opening a file costs about as much as reading this many bytes.
const FILE_COST = 64 * 2 ** 10;

/** The folder of an operator's state. The checksum keeps names apart where the file system or the escaping would not. */
function stateFolder(operator: string): string {
  return `state/${operator.replace(/[^\w-]+/g, '_').slice(0, 48)}-${checksum(operator).slice(0, 8)}`;
}

function* deltaNames(runs: readonly DeltaRun[], after: number, upTo = Number.POSITIVE_INFINITY): Generator<string> {
  for (const [first, last, attempt] of runs) {
    for (let batch = Math.max(first, after + 1); batch <= Math.min(last, upTo); batch++)
      yield `${batch}.${attempt}.delta`;
  }
}

function snapshotNames(snapshots: StateFiles['snapshots']): string[] {
  return snapshots.flatMap(([version, attempt]) => (attempt === null ? [] : [`${version}.${attempt}.snapshot`]));
}

/** One operator's state in memory, with a delta file for each batch and a snapshot now and then. */
export class VersionedState {
  store = new MemoryStore();
  private readonly storage: Storage;
  private readonly folder: string;
  private files: StateFiles;
  /** Files that the commit in the making no longer lists. */
  private expired: string[] = [];

  /** Without `files`, the state is empty and starts with batch `nextBatchId`. */
  constructor(storage: Storage, operator: string, files: StateFiles | undefined, nextBatchId: number) {
    this.storage = storage;
    this.folder = stateFolder(operator);
    this.files = files ?? { snapshots: [[nextBatchId - 1, null]], deltas: [], backlog: 0 };
  }

  /** Loads the last committed version, and discards the files of attempts that did not commit. */
  async recover(warn: Warn): Promise<void> {
    const present = await this.storage.list(this.folder);
    await this.load(warn);
    const listed = new Set([...snapshotNames(this.files.snapshots), ...deltaNames(this.files.deltas, -1)]);
    this.expired = present.filter((name) => !listed.has(name));
  }

  /**
   * Before a batch changes the state, so that the snapshot is of a committed version. One is due when the deltas cost
   * more to read than it would, which keeps the writing in proportion to the changes.
   */
  async snapshotIfDue({ batchId, attempt }: Epoch): Promise<void> {
    const { snapshots, backlog } = this.files;
    const version = batchId - 1;
    if (version - snapshots[snapshots.length - 1][0] < FEWEST_DELTAS || backlog < this.store.liveBytes) return;
    await writeBlocks(this.storage, `${this.folder}/${version}.${attempt}.snapshot`, this.store.snapshot());
    this.files = { ...this.files, snapshots: [...snapshots, [version, attempt]], backlog: 0 };
  }

  /** Returns the files for the commit: enough for two ways to this version, and one to `oldestRetained`. */
  async writeDelta({ batchId, attempt }: Epoch, oldestRetained: number): Promise<StateFiles> {
    let backlog = this.files.backlog + FILE_COST;
    function* counted(blocks: Iterable<Uint8Array>): Generator<Uint8Array> {
      for (const block of blocks) {
        backlog += block.length;
        yield block;
      }
    }
    await writeBlocks(this.storage, `${this.folder}/${batchId}.${attempt}.delta`, counted(this.store.delta()));
    this.store.settle();
    const { snapshots, deltas } = this.files;
    const run = deltas.at(-1);
    const runs: DeltaRun[] =
      run?.[2] === attempt
        ? [...deltas.slice(0, -1), [run[0], batchId, attempt]]
        : [...deltas, [batchId, batchId, attempt]];
    const first = Math.max(
      0,
      Math.min(
        snapshots.length - 2,
        snapshots.findLastIndex(([version]) => version <= oldestRetained),
      ),
    );
    const [base] = snapshots[first];
    this.expired = this.expired.concat(snapshotNames(snapshots.slice(0, first)), [...deltaNames(runs, -1, base)]);
    const kept = runs.flatMap(([from, to, by]): DeltaRun[] => (to > base ? [[Math.max(from, base + 1), to, by]] : []));
    this.files = { snapshots: snapshots.slice(first), deltas: kept, backlog };
    return this.files;
  }

  /** After the commit. */
  async cleanUp(): Promise<void> {
    for (const name of this.expired.splice(0)) await this.storage.remove(`${this.folder}/${name}`);
  }

  private async load(warn: Warn): Promise<void> {
    for (;;) {
      const { snapshots, deltas } = this.files;
      this.store = new MemoryStore();
      try {
        for (const name of snapshotNames(snapshots.slice(-1))) await this.apply(name);
      } catch (error) {
        if (!(error instanceof MillraceError && error.code === 'CHECKPOINT_DAMAGED') || snapshots.length < 2)
          throw error;
        warn(
          'snapshot',
          `${error.message.split(', so ')[0]}. The state is rebuilt from older files, and nothing is lost.`,
        );
        this.files = { ...this.files, snapshots: snapshots.slice(0, -1), backlog: Number.MAX_SAFE_INTEGER };
        continue;
      }
      for (const name of deltaNames(deltas, snapshots[snapshots.length - 1][0])) await this.apply(name);
      return;
    }
  }

  private async apply(name: string): Promise<void> {
    for await (const block of readBlocks(this.storage, `${this.folder}/${name}`)) this.store.apply(block);
    this.store.settle();
  }
}
