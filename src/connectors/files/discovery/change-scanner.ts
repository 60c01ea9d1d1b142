import type { SchedulerLike, Subscription } from 'rxjs';
import type { FileTree, Folder } from './file-tree.js';
import { FolderWatcher } from './folder-watcher.js';

// An input of so few names is scanned in full at each trigger.
const FEW_NAMES = 256;
const MAX_FOLDERS = 256;
const MAX_NEWEST = 64;
const MAX_GROWING = 1024;
const GROWING_MILLIS = 60_000;
// Linux silently drops events once 16,384 are waiting.
const MAX_EVENTS = 8192;
// Every change is seen within a minute, even if timers come late.
const SWEEP_MILLIS = 50_000;
const STEP_MILLIS = 250;

export interface ScanResult {
  /** The keys at which something came, went or changed since the previous scan. */
  readonly changed: Iterable<string>;
  /** Whether this scan covered everything. */
  readonly isFull: boolean;
  /** The number of sweeps that have finished. */
  readonly sweeps: number;
}

/** A walk through the whole tree. It has taken `done` steps of about `size` in `millis`, up to the time `at`. */
interface Sweep {
  readonly steps: Iterator<void>;
  at: number;
  millis: number;
  size: number;
  done: number;
}

/**
 * Decides what to scan, so that a trigger costs the same however many files are quiet.
 *
 * A trigger scans the files and folders that changed last, and those that watchers have reported. That only makes
 * changes show sooner: a background sweep walks the whole tree between triggers, and finds whatever they miss.
 */
export class ChangeScanner {
  /** `newest`, `growing` and `folders` each list the most recent change first. */
  private newest: string[] = [];
  private growing = new Map<string, number>();
  private folders: Folder[] = [];
  private readonly watchers = new Map<Folder, FolderWatcher>();
  private readonly eventKeys = new Set<string>();
  private events = 0;
  private needsFull = true;
  private timer: Subscription | undefined;
  private sweep: Sweep | undefined;
  private sweeps = 0;

  constructor(
    private readonly tree: FileTree,
    private readonly scheduler: SchedulerLike,
    private readonly follows: boolean,
  ) {}

  scan(wantsFull: boolean): ScanResult {
    const { tree } = this;
    const isFull = wantsFull || this.needsFull || tree.size <= FEW_NAMES;
    if (isFull) tree.refreshAll();
    else this.scanRecent();
    this.needsFull = false;
    this.eventKeys.clear();
    this.events = 0;
    const changes = tree.takeChanges();
    if (this.follows) {
      this.rankByRecency(changes);
      this.setWatching(tree.size > FEW_NAMES);
    }
    return { changed: changes.keys(), isFull, sweeps: this.sweeps };
  }

  close(): void {
    this.setWatching(false);
  }

  /** Folders are listed before files are measured, so a new file is never seen without earlier appends to older ones. */
  private scanRecent(): void {
    const { tree } = this;
    const now = this.scheduler.now();
    tree.refreshRoots(MAX_FOLDERS);
    for (const [folder, watcher] of this.watchers) if (tree.contains(folder)) watcher.check(tree, now);
    for (const key of new Set([...this.eventKeys, ...this.newest, ...this.growing.keys()])) tree.refresh(key);
  }

  private rankByRecency(changes: ReadonlyMap<string, boolean>): void {
    const { tree } = this;
    const now = this.scheduler.now();
    const latest = [...changes.keys()]
      .flatMap((key) => {
        const stat = tree.fileAt(key) ?? tree.folders.get(key)[0]?.stat;
        return stat ? { key, at: stat.changedAt } : [];
      })
      .reverse()
      .sort((a, b) => b.at - a.at)
      .map(({ key }) => key);
    const files = latest.filter((key) => tree.fileAt(key));
    this.newest = firstDistinct(MAX_NEWEST, files, this.newest);
    const grown = files.filter((key) => changes.get(key));
    const recent = [...this.growing].flatMap(([key, at]) => (now - at < GROWING_MILLIS ? key : []));
    this.growing = new Map(
      firstDistinct(MAX_GROWING, grown, recent).map((key) => [
        key,
        changes.get(key) ? now : (this.growing.get(key) ?? now),
      ]),
    );
    this.folders = firstDistinct(
      MAX_FOLDERS,
      tree.foldersAbove(latest),
      this.folders.filter((folder) => tree.contains(folder)),
    );
  }

  private setWatching(isNeeded: boolean): void {
    const wanted = new Set(isNeeded ? this.folders : []);
    for (const [folder, watcher] of this.watchers) {
      if (wanted.has(folder)) continue;
      watcher.close();
      this.watchers.delete(folder);
    }
    for (const folder of wanted) {
      if (this.watchers.has(folder)) continue;
      const now = this.scheduler.now();
      const watcher = new FolderWatcher(folder, now, (key) => this.onEvent(key));
      this.watchers.set(folder, watcher);
      // No event tells of what came between the listing and now.
      watcher.check(this.tree, now);
    }
    if (isNeeded && !this.timer) this.stepSweep();
    if (isNeeded) return;
    this.timer?.unsubscribe();
    this.timer = undefined;
    this.sweep = undefined;
  }

  private onEvent(key: string | undefined): void {
    if (key === undefined || ++this.events > MAX_EVENTS) this.needsFull = true;
    else this.eventKeys.add(key);
  }

  /** The sweep is paced by the clock, so a step that comes late does more. */
  private stepSweep(): void {
    const now = this.scheduler.now();
    this.sweep ??= { steps: this.tree.walk(), at: now, millis: 0, size: 0, done: 0 };
    const { sweep } = this;
    sweep.size = Math.max(sweep.size, this.tree.size);
    // A clock that was set back must not hold the sweep up.
    sweep.millis += Math.max(STEP_MILLIS, now - sweep.at);
    sweep.at = now;
    const due = (sweep.size * sweep.millis) / SWEEP_MILLIS;
    try {
      for (; this.sweep && sweep.done < due; sweep.done++) {
        if (!sweep.steps.next().done) continue;
        this.sweep = undefined;
        this.sweeps++;
      }
    } catch {
      // The next trigger meets the same failure, and can stop the query with it.
      this.needsFull = true;
      this.sweep = undefined;
    }
    this.timer = this.scheduler.schedule(() => this.stepSweep(), STEP_MILLIS);
  }
}

function firstDistinct<T>(count: number, ...lists: Iterable<T>[]): T[] {
  const first = new Set<T>();
  for (const list of lists) for (const item of list) if (first.add(item).size === count) return [...first];
  return [...first];
}
