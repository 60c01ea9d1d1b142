import { resolve } from 'node:path';
import { plural } from '../../../base/text.js';
import type { Warn } from '../../../contracts/context.js';
import type { FileStat } from '../discovery/file-stat.js';
import type { FileTree } from '../discovery/file-tree.js';
import { type Warning, warnOfEach } from '../warnings.js';

/** The files that were left unread, in part or whole, so that triggers need not open them again and again. */
export class PostponedFiles {
  private readonly waiting = new Map<string, { stamp: string; until: number; notice?: string }>();
  private readonly throttled = new Map<string, { id: string; until: number }>();

  constructor(private readonly tree: FileTree) {}

  /** Postpones a file until a time, or until it changes. `notice` is the warning if the run ends before that. */
  add({ path, stamp }: FileStat, until: number, notice?: string): void {
    this.waiting.set(resolve(path), { stamp, until, notice });
  }

  /** Postpones a file until a time, even if it grows. */
  throttle({ path, id }: FileStat, until: number): void {
    this.throttled.set(resolve(path), { id, until });
  }

  delete({ path }: FileStat): void {
    if (this.waiting.size > 0) this.waiting.delete(resolve(path));
  }

  has(key: string, now: number): boolean {
    const throttle = this.throttled.get(key);
    if (throttle && now < throttle.until && throttle.id === this.tree.fileAt(key)?.id) return true;
    this.throttled.delete(key);
    const wait = this.waiting.get(key);
    const stamp = wait && this.tree.fileAt(key)?.stamp;
    if (wait && stamp === undefined) this.waiting.delete(key);
    return wait !== undefined && wait.stamp === stamp && now < wait.until;
  }

  warnOfWaiting(warn: Warn): void {
    const warnings = [...this.waiting].flatMap(([key, { notice }]): Warning[] =>
      notice && this.tree.fileAt(key) ? [[`waiting ${key}`, notice]] : [],
    );
    warnOfEach(warn, warnings, (count) => ['waiting', `${plural(count, 'more file')} also waited.`]);
    this.waiting.clear();
  }
}
