import { join } from 'node:path';
import { Finding } from './findings.js';
import type { File, VolatileFiles } from './volatile-files.js';

const batchOf = (path: string): number => Number.parseInt(path.slice(path.lastIndexOf('/') + 1), 10);

/** A checkpoint on a simulated disk, as seen from outside the query. */
export class CheckpointFiles {
  constructor(
    private readonly disk: VolatileFiles,
    private readonly folder: string,
  ) {}

  /** The newest commit that no power cut can take back, or -1. */
  get lastDurable(): number {
    return Math.max(-1, ...this.disk.durableNames(join(this.folder, 'commits')).map(Number).filter(Number.isInteger));
  }

  /** Flips a bit of the newest file whose path fits, up to batch `last`. Returns that path, and the way to mend it. */
  damage(pattern: RegExp, at: number, last = Number.POSITIVE_INFINITY): { path: string; mend(): void } | undefined {
    const fitting = this.disk.walk(this.folder).filter(([path]) => pattern.test(path) && batchOf(path) <= last);
    const [path, file]: [string, File] | [] = fitting.sort(([a], [b]) => batchOf(a) - batchOf(b)).at(-1) ?? [];
    if (path === undefined || !file?.bytes.length) return undefined;
    const { bytes } = file;
    file.bytes = Buffer.from(bytes);
    file.bytes[at % bytes.length] ^= 1;
    return {
      path,
      mend() {
        file.bytes = bytes;
      },
    };
  }

  /** After a batch, where one is retained: only its plan and commit and those before, and two snapshots with their deltas. */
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
      throw new Finding(`After batch ${batchId}, the checkpoint still has ${leftOver}, which nothing needs.`);
  }
}
