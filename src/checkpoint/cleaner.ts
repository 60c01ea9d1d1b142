import { systemCode } from '../base/errors.js';
import { allSettledOrThrow, forEachConcurrently } from '../base/promises.js';
import type { Storage } from '../contracts/storage.js';
import { SOURCES } from './log-files.js';
import { positionsFolder } from './positions.js';
import { type Commit, MAIN_ID } from './records.js';
import { deltaNames, snapshotNames, stateFolder, writingBatchOf } from './state-files.js';

const LOGS = ['offsets', 'commits'];

const batchOf = (path: string): number => Number.parseInt(path.slice(path.lastIndexOf('/') + 1), 10);

/**
 * Removes the files of a checkpoint that the last commit does not need. It runs only after that commit is published.
 *
 * Files that a commit has dropped are removed by name. Files of attempts that died are found by a sweep, after a
 * run's first commit: until then, another owner may still commit them.
 */
export class Cleaner {
  private previous: Commit | undefined;
  /** The files of the offset log and the commit log, oldest first. */
  private logFiles: string[] = [];
  private hasSwept = false;

  /** On shared storage, where each removal costs requests, old batches go only `fewestBatches` at a time. */
  constructor(
    private readonly storage: Storage,
    private readonly fewestBatches: number,
  ) {}

  async recover(last: Commit | undefined, offsets: readonly string[], commits: readonly string[]): Promise<void> {
    const { storage } = this;
    this.previous = last;
    this.logFiles = [...offsets.map((name) => `offsets/${name}`), ...commits.map((name) => `commits/${name}`)]
      .filter((path) => /\/\d+(?:\.|$)/.test(path))
      .sort((a, b) => batchOf(a) - batchOf(b));
    if (storage.sharing) return;
    // Under a lock, half-written files can go at once. They may be what has filled the disk.
    const folders = [...LOGS, positionsFolder(MAIN_ID)];
    for (const parent of ['state', 'staged', SOURCES])
      for (const name of await storage.list(parent)) folders.push(`${parent}/${name}`);
    const skipStrayFile = (error: unknown): void => {
      if (systemCode(error) !== 'ENOTDIR') throw error;
    };
    await forEachConcurrently(folders, (folder) => storage.sweep(folder, () => false).catch(skipStrayFile));
  }

  noteLogFile(path: string): void {
    this.logFiles.push(path);
  }

  /** `sweepSinks` removes what other attempts have staged. */
  async cleanUp(commit: Commit, sweepSinks: () => Promise<void>): Promise<void> {
    const { storage, previous } = this;
    this.previous = commit;
    await allSettledOrThrow([
      forEachConcurrently(previous ? droppedFiles(previous, commit) : [], (path) => storage.remove(path)),
      this.pruneLogs(commit.retention.oldest - 1),
    ]);
    if (this.hasSwept) return;
    await sweepSinks();
    await this.sweep(commit);
    this.hasSwept = true;
  }

  private async sweep({ batchId, sources, operators }: Commit): Promise<void> {
    const sweepFolder = (folder: string, names: readonly string[]): Promise<void> => {
      const listed = new Set(names);
      return this.storage.sweep(folder, (name) => writingBatchOf(name) <= batchId && !listed.has(name));
    };
    for (const { id, positions } of sources)
      await sweepFolder(
        positionsFolder(id),
        positions.files.map(([name]) => name),
      );
    for (const { name, files } of operators)
      await sweepFolder(stateFolder(name), [...snapshotNames(files.snapshots), ...deltaNames(files.deltas, -1)]);
  }

  /** Removes the entries, logged input and commits of the batches before `batchId`. */
  private async pruneLogs(batchId: number): Promise<void> {
    const { storage, logFiles } = this;
    if (storage.sharing && batchId - batchOf(logFiles[0]) < this.fewestBatches) return;
    const old = logFiles.splice(
      0,
      logFiles.findIndex((path) => batchOf(path) >= batchId),
    );
    if (!storage.sharing) return forEachConcurrently(old, (path) => storage.remove(path));
    // The bound rises first, or a stale owner could create a removed commit again and not notice.
    await storage.sharing.raiseMinRetainedBatch(batchId);
    // Other owners have written there too, so only a listing finds all.
    await allSettledOrThrow(LOGS.map((log) => storage.sweep(log, (name) => batchOf(name) < batchId)));
  }
}

function positionFiles({ sources }: Commit): string[] {
  return sources.flatMap(({ id, positions }) => positions.files.map(([name]) => `${positionsFolder(id)}/${name}`));
}

/** The files of state and positions that `before` lists, and `after` does not. */
function droppedFiles(before: Commit, after: Commit): string[] {
  const listed = new Set(positionFiles(after));
  const dropped = positionFiles(before).filter((path) => !listed.has(path));
  for (const { name, files } of before.operators) {
    const { snapshots } = after.operators.find((operator) => operator.name === name)?.files ?? files;
    const kept = new Set(snapshotNames(snapshots));
    const oldSnapshots = snapshotNames(files.snapshots).filter((snapshot) => !kept.has(snapshot));
    const folder = stateFolder(name);
    for (const file of [...oldSnapshots, ...deltaNames(files.deltas, -1, snapshots[0][0])])
      dropped.push(`${folder}/${file}`);
  }
  return dropped;
}
