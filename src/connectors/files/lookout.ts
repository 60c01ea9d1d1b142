import type { SchedulerLike, Subscription } from 'rxjs';
import type { SourceContext } from '../../contracts/source.js';
import type { FileTree, Folder } from './file-tree.js';
import { FolderWatch } from './folder-watch.js';

// An input of so few names is looked at whole at each trigger.
const FEW_NAMES = 256;
const MOST_FOLDERS = 256;
const MOST_NEWEST = 64;
const MOST_GROWING = 1024;
const GROWING_MILLIS = 60_000;
// Linux drops reports without a word once 16,384 are waiting.
const MOST_REPORTS = 8192;
// Under a minute, to leave room for timers that come late.
const ROUND_MILLIS = 50_000;
const SLICE_MILLIS = 250;

export interface Look {
  /** The keys at which something came, went or changed since the look before. */
  readonly changed: Iterable<string>;
  /** Whether everything was looked at just now. */
  readonly isWhole: boolean;
  /** How many rounds the sweep has finished. */
  readonly rounds: number;
}

/** The sweep's way through the tree. It has taken `done` steps of about `size` in `millis`, up to the time `at`. */
interface Round {
  readonly steps: Iterator<void>;
  at: number;
  millis: number;
  size: number;
  done: number;
}

/**
 * Decides what to look at, so that a trigger costs the same however many files are quiet.
 *
 * A trigger looks at the files and folders that changed last, and at what watchers have reported. That only makes
 * news come sooner: the sweep goes round everything between triggers, and finds whatever they miss.
 */
export class Lookout {
  private readonly scheduler: SchedulerLike;
  private readonly follows: boolean;
  /** These three have the latest to change first. */
  private newest: string[] = [];
  private growing = new Map<string, number>();
  private folders: Folder[] = [];
  private readonly watches = new Map<Folder, FolderWatch>();
  private readonly reported = new Set<string>();
  private reports = 0;
  private needsWhole = true;
  private timer: Subscription | undefined;
  private round: Round | undefined;
  private rounds = 0;

  constructor(
    private readonly tree: FileTree,
    { scheduler, follows }: SourceContext,
  ) {
    this.scheduler = scheduler;
    this.follows = follows;
  }

  look(wantsWhole: boolean): Look {
    const { tree } = this;
    const isWhole = wantsWhole || this.needsWhole || tree.size <= FEW_NAMES;
    if (isWhole) tree.refreshAll();
    else this.glance();
    this.needsWhole = false;
    this.reported.clear();
    this.reports = 0;
    const changes = tree.takeChanges();
    if (this.follows) {
      this.rank(changes);
      this.keepWatch(tree.size > FEW_NAMES);
    }
    return { changed: changes.keys(), isWhole, rounds: this.rounds };
  }

  close(): void {
    this.keepWatch(false);
  }

  /** Names come before sizes, so that a new file is never seen without what was added to older ones before it. */
  private glance(): void {
    const { tree } = this;
    const now = this.scheduler.now();
    tree.refreshRoots(MOST_FOLDERS);
    for (const [folder, watch] of this.watches) if (tree.holds(folder)) watch.check(tree, now);
    for (const key of new Set([...this.reported, ...this.newest, ...this.growing.keys()])) tree.refresh(key);
  }

  private rank(changes: ReadonlyMap<string, boolean>): void {
    const { tree } = this;
    const now = this.scheduler.now();
    const latest = [...changes.keys()]
      .flatMap((key) => {
        const listed = tree.fileAt(key) ?? tree.folders.get(key)[0]?.listed;
        return listed ? { key, at: listed.changedAt } : [];
      })
      .reverse()
      .sort((a, b) => b.at - a.at)
      .map(({ key }) => key);
    const files = latest.filter((key) => tree.fileAt(key));
    this.newest = firstOf(MOST_NEWEST, files, this.newest);
    const grown = files.filter((key) => changes.get(key));
    const recent = [...this.growing].flatMap(([key, at]) => (now - at < GROWING_MILLIS ? key : []));
    this.growing = new Map(
      firstOf(MOST_GROWING, grown, recent).map((key) => [key, changes.get(key) ? now : (this.growing.get(key) ?? now)]),
    );
    this.folders = firstOf(
      MOST_FOLDERS,
      tree.foldersOver(latest),
      this.folders.filter((folder) => tree.holds(folder)),
    );
  }

  private keepWatch(isNeeded: boolean): void {
    const wanted = new Set(isNeeded ? this.folders : []);
    for (const [folder, watch] of this.watches) {
      if (wanted.has(folder)) continue;
      watch.close();
      this.watches.delete(folder);
    }
    for (const folder of wanted) {
      if (this.watches.has(folder)) continue;
      const now = this.scheduler.now();
      const watch = new FolderWatch(folder, now, (key) => this.report(key));
      this.watches.set(folder, watch);
      // No report tells of what came between the listing and now.
      watch.check(this.tree, now);
    }
    if (isNeeded && !this.timer) this.sweep();
    if (isNeeded) return;
    this.timer?.unsubscribe();
    this.timer = undefined;
    this.round = undefined;
  }

  private report(key: string | undefined): void {
    if (key === undefined || ++this.reports > MOST_REPORTS) this.needsWhole = true;
    else this.reported.add(key);
  }

  /** One slice. It is paced by the clock, so a slice that comes late makes up for it. */
  private sweep(): void {
    const now = this.scheduler.now();
    this.round ??= { steps: this.tree.walk(), at: now, millis: 0, size: 0, done: 0 };
    const { round } = this;
    round.size = Math.max(round.size, this.tree.size);
    // A clock that was set back must not hold the round up.
    round.millis += Math.max(SLICE_MILLIS, now - round.at);
    round.at = now;
    const due = (round.size * round.millis) / ROUND_MILLIS;
    try {
      for (; this.round && round.done < due; round.done++) {
        if (!round.steps.next().done) continue;
        this.round = undefined;
        this.rounds++;
      }
    } catch {
      // The next trigger meets the same failure, and can stop the query with it.
      this.needsWhole = true;
      this.round = undefined;
    }
    this.timer = this.scheduler.schedule(() => this.sweep(), SLICE_MILLIS);
  }
}

/** The first `most` different items. */
function firstOf<T>(most: number, ...lists: Iterable<T>[]): T[] {
  const first = new Set<T>();
  for (const list of lists) for (const item of list) if (first.add(item).size === most) return [...first];
  return [...first];
}
