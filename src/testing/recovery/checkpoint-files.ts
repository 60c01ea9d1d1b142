import { join } from 'node:path';
import type { File, VolatileFiles } from '../volatile-files.js';
import { Violation } from './violations.js';

const batchOf = (path: string): number => Number.parseInt(path.slice(path.lastIndexOf('/') + 1), 10);

/** A checkpoint on a simulated disk, as seen from outside the query. */
export class CheckpointFiles {
  constructor(
    private readonly disk: VolatileFiles,
    private readonly folder: string,
  ) {}

  /** The newest commit that would survive a power cut, or -1. */
  get lastDurable(): number {
    return Math.max(-1, ...this.disk.durableNames(join(this.folder, 'commits')).map(Number).filter(Number.isInteger));
  }

  /** Flips a bit in the newest file that matches, up to batch `last`. Returns its path, and a way to undo that. */
  damage(pattern: RegExp, at: number, last = Number.POSITIVE_INFINITY): { path: string; repair(): void } | undefined {
    const matching = this.disk.walk(this.folder).filter(([path]) => pattern.test(path) && batchOf(path) <= last);
    const [path, file]: [string, File] | [] = matching.sort(([a], [b]) => batchOf(a) - batchOf(b)).at(-1) ?? [];
    if (path === undefined || !file?.bytes.length) return undefined;
    const { bytes } = file;
    file.bytes = Buffer.from(bytes);
    file.bytes[at % bytes.length] ^= 1;
    return {
      path,
      repair() {
        file.bytes = bytes;
      },
    };
  }

  /** Checks the clean-up. With one batch retained, two batches' entries and commits stay, and two snapshots with deltas. */
  checkTidy(batchId: number): void {
    const paths = this.disk.walk(this.folder).map(([path]) => path);
    const isLeftOver = (path: string): boolean => {
      if (/^(?:offsets|commits)\//.test(path)) return batchOf(path) < batchId - 1;
      if (!path.startsWith('state/')) return false;
      const others = paths.filter(
        (other) => other !== path && other.startsWith(path.slice(0, path.lastIndexOf('/') + 1)),
      );
      const isTwin = (other: string): boolean => batchOf(other) === batchOf(path) && other.slice(-5) === path.slice(-5);
      const later = others.filter((other) => other.endsWith('.snapshot') && batchOf(other) >= batchOf(path));
      return path.endsWith('.tmp') || later.length >= 2 || others.some(isTwin);
    };
    const leftOver = paths.find(isLeftOver);
    if (leftOver)
      throw new Violation(`After batch ${batchId}, the checkpoint still has ${leftOver}, which nothing needs.`);
  }
}
