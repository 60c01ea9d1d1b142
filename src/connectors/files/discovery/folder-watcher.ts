import { type FSWatcher, watch } from 'node:fs';
import { currentStampOf, type FileTree, type Folder } from './file-tree.js';

// The coarsest modification times, on FAT, step by this much.
const TICK_MILLIS = 2000;

/** Keeps the names of one folder up to date: by `fs.watch` events, or else by the folder's modification time. */
export class FolderWatcher {
  private watcher: FSWatcher | undefined;
  private hasEvent = false;
  /** Whether an event explained the folder's last change. */
  private isTrusted = false;
  private relistAt: number;

  /** `onEvent` gets the key that changed, if the system tells it. */
  constructor(
    private readonly folder: Folder,
    now: number,
    onEvent: (key: string | undefined) => void,
  ) {
    this.relistAt = now + TICK_MILLIS;
    try {
      this.watcher = watch(folder.stat.path, { persistent: false }, (event, name) => {
        this.hasEvent ||= event === 'rename';
        onEvent(name ? folder.prefixes[0] + name : undefined);
      }).on('error', () => this.close());
    } catch {
      // The system has no watchers to spare, or none for this file system. The modification time serves instead.
    }
  }

  /** Lists the folder again if it has changed without an event. */
  check(tree: FileTree, now: number): void {
    const { folder, hasEvent, isTrusted } = this;
    const stamp = currentStampOf(folder);
    this.hasEvent = false;
    if (hasEvent) {
      folder.stamp = stamp;
      this.isTrusted = true;
      this.relistAt = Number.POSITIVE_INFINITY;
    } else if (stamp !== folder.stamp && isTrusted) {
      // The event may be on its way, so it gets until the next check.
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
