import { resolve } from 'node:path';
import { plural } from '../../base/text.js';
import type { Warn } from '../../contracts/context.js';
import type { FileTree } from './file-tree.js';
import { warnOfEach } from './file-warnings.js';
import type { Listed } from './listing.js';

interface Deferral {
  readonly stamp: string;
  readonly until: number;
  /** For a run that ends while the file still waits. */
  readonly notice?: string;
}

/** The files that were left unread, in part or whole, so that triggers need not look into them again and again. */
export class Deferrals {
  private readonly byKey = new Map<string, Deferral>();

  private readonly paced = new Map<string, { readonly id: string; readonly until: number }>();

  constructor(private readonly tree: FileTree) {}

  add({ path, stamp }: Listed, until: number, notice?: string): void {
    this.byKey.set(resolve(path), { stamp, until, notice });
  }

  /** Leaves a file for a while, even if it grows. */
  pace({ path, id }: Listed, until: number): void {
    this.paced.set(resolve(path), { id, until });
  }

  delete({ path }: Listed): void {
    if (this.byKey.size > 0) this.byKey.delete(resolve(path));
  }

  /** Whether the file at `key` is as it was when it was left, and its time has not come. */
  holds(key: string, now: number): boolean {
    const pace = this.paced.get(key);
    if (pace && now < pace.until && pace.id === this.tree.fileAt(key)?.id) return true;
    this.paced.delete(key);
    const deferral = this.byKey.get(key);
    const stamp = deferral && this.tree.fileAt(key)?.stamp;
    if (deferral && stamp === undefined) this.byKey.delete(key);
    return deferral !== undefined && deferral.stamp === stamp && now < deferral.until;
  }

  warnOfWaiting(warn: Warn): void {
    const waiting = [...this.byKey].filter(([key, { notice }]) => notice && this.tree.fileAt(key));
    warnOfEach(
      warn,
      waiting,
      ([key, { notice }]) => [`waiting ${key}`, notice as string],
      (count) => ['waiting', `${plural(count, 'more file')} also waited.`],
    );
    this.byKey.clear();
  }
}
