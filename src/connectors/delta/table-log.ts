// Commits are optimistic: read the log to its end, decide, and create the next version. Of two writers one loses, and
// decides again.
//
// Old commits expire, oldest first, so a writer that was paused for long can find the next version's name free again.
// The commit that it read last has then gone too. So that commit is read again before and after each write, which also
// reveals a table that was removed or replaced.
import { checksum } from '../../base/hash.js';
import type { SinkContext } from '../../contracts/sink.js';
import type { Action, CommitInfo } from './log/actions.js';
import { parseCommit, readFile } from './log/commits.js';
import { commitName, LOG_FOLDER } from './log/files.js';
import { applyCommit, loadSnapshot } from './log/replay.js';
import type { Snapshot } from './log/snapshot.js';
import type { TableStorage } from './table-storage.js';

export interface Change {
  readonly info: Pick<CommitInfo, 'operation' | 'operationParameters' | 'isBlindAppend'>;
  readonly actions: readonly Action[];
}

/** Gives what to commit on top of the table, if anything. It is asked again until it gives nothing or that is committed. */
type Decide = (snapshot: Snapshot | undefined) => Promise<Change | undefined> | Change | undefined;

/** Follows a table's log and adds to it. Its methods take turns, so batches and maintenance can share it. */
export class TableLog {
  /** Undefined while there is no table. It is a new object whenever the log had to be read afresh. */
  snapshot: Snapshot | undefined;
  /** Is told of each commit by which `snapshot` moves on. */
  onCommit: (actions: readonly Action[]) => void = () => undefined;
  /** The checksum of the snapshot's last commit. */
  private head: string | undefined;
  private turn: Promise<unknown> = Promise.resolve();
  private isChecked = false;

  constructor(
    readonly storage: TableStorage,
    private readonly context: Pick<SinkContext, 'scheduler' | 'randomId'>,
  ) {}

  /** Reads the log to its end. */
  refresh(): Promise<Snapshot | undefined> {
    return this.inTurn(() => this.catchUp());
  }

  /** Gives the table afterwards. */
  commit(decide: Decide): Promise<Snapshot | undefined> {
    return this.inTurn(async () => {
      for (;;) {
        const change = await decide(await this.catchUp());
        if (!change || (await this.append(change))) return this.snapshot;
      }
    });
  }

  /** False if the commit has lost the race, or if it takes a new reading of the log to tell. */
  private async append({ info, actions }: Change): Promise<boolean> {
    const { storage, snapshot, context } = this;
    if (!this.isChecked) await storage.checkExclusive();
    this.isChecked = true;
    // The id makes the bytes unique, by which a put whose answer was lost recognises its own commit.
    const commitInfo = {
      timestamp: context.scheduler.now(),
      ...info,
      engineInfo: 'millrace',
      txnId: context.randomId(),
    };
    const bytes = Buffer.from([{ commitInfo }, ...actions].map((action) => `${JSON.stringify(action)}\n`).join(''));
    if ((await storage.create(commitName((snapshot?.version ?? -1) + 1), [bytes])) === 'exists') return false;
    if (!snapshot || !(await this.hasHead(snapshot))) return false;
    this.advance(snapshot, actions, bytes);
    return true;
  }

  private async catchUp(): Promise<Snapshot | undefined> {
    const { storage, snapshot } = this;
    if (!snapshot) return this.reload();
    for (let count = 0; ; count++) {
      const bytes = await readFile(storage, commitName(snapshot.version + 1));
      if ((!bytes || count === 0) && !(await this.hasHead(snapshot))) return this.reload();
      if (bytes) this.advance(snapshot, parseCommit(storage, snapshot.version + 1, bytes), bytes);
      else return count > 0 ? this.durable() : snapshot;
    }
  }

  private async reload(): Promise<Snapshot | undefined> {
    const snapshot = await loadSnapshot(this.storage);
    const bytes = snapshot && (await readFile(this.storage, commitName(snapshot.version)));
    this.snapshot = snapshot;
    this.head = bytes && checksum(bytes);
    return snapshot && this.durable();
  }

  /** A commit's writer may have died before it synced. Nothing may build on a commit that a power cut can take back. */
  private async durable(): Promise<Snapshot | undefined> {
    await this.storage.sync(LOG_FOLDER);
    return this.snapshot;
  }

  private async hasHead({ version }: Snapshot): Promise<boolean> {
    const bytes = await readFile(this.storage, commitName(version));
    return bytes !== undefined && checksum(bytes) === this.head;
  }

  private advance(snapshot: Snapshot, actions: readonly Action[], bytes: Buffer): void {
    applyCommit(this.storage, snapshot, actions);
    this.head = checksum(bytes);
    this.onCommit(actions);
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.turn.then(work);
    this.turn = result.catch(() => undefined);
    return result;
  }
}
