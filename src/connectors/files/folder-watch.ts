import { type FSWatcher, watch } from 'node:fs';
import { type FileTree, type Folder, stampOf } from './file-tree.js';

// The coarsest folder times, on FAT, step by this much.
const TICK_MILLIS = 2000;

/** Keeps the names of one folder up to date: by what the system reports, or else by the folder's time. */
export class FolderWatch {
  private watcher: FSWatcher | undefined;
  private hasReported = false;
  /** Whether a report explained the folder's last change. */
  private isTrusted = false;
  private relistAt: number;

  /** `report` gets the key that changed, where the system tells it. */
  constructor(
    private readonly folder: Folder,
    now: number,
    report: (key: string | undefined) => void,
  ) {
    this.relistAt = now + TICK_MILLIS;
    try {
      this.watcher = watch(folder.listed.path, { persistent: false }, (event, name) => {
        this.hasReported ||= event === 'rename';
        report(name ? folder.prefixes[0] + name : undefined);
      }).on('error', () => this.close());
    } catch {
      // The system has no watchers to spare, or none for this file system. The folder's time does instead.
    }
  }

  /** Lists the folder if it has changed without a report. */
  check(tree: FileTree, now: number): void {
    const { folder, hasReported, isTrusted } = this;
    const stamp = stampOf(folder);
    this.hasReported = false;
    if (hasReported) {
      folder.stamp = stamp;
      this.isTrusted = true;
      this.relistAt = Number.POSITIVE_INFINITY;
    } else if (stamp !== folder.stamp && isTrusted) {
      // The report may be on its way, so it gets until the next check.
      this.isTrusted = false;
    } else if (stamp !== folder.stamp || now >= this.relistAt) {
      // A second change within one tick leaves the folder's time as it is.
      this.relistAt = stamp === folder.stamp ? Number.POSITIVE_INFINITY : now + TICK_MILLIS;
      tree.relist(folder);
    }
  }

  close(): void {
    this.watcher?.close();
  }
}
