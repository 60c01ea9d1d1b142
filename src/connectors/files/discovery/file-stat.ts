import { readdirSync, type Stats, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { systemCode } from '../../../base/errors.js';

const NO_SUCH_PATH = ['ENOTDIR', 'ELOOP', 'ENAMETOOLONG'];

export interface FileStat {
  /** The path as the user would write it. */
  readonly path: string;
  readonly size: number;
  readonly changedAt: number;
  /** The device and inode, which all names of one file share. */
  readonly id: string;
  /** The inode, size and modification time. Positions store it. */
  readonly stamp: string;
}

export function toFileStat(path: string, stats: Stats): FileStat {
  const { dev, ino, size, mtimeMs } = stats;
  // Some file systems have no inode numbers, or ones that a double cannot tell apart.
  const inode = ino > 0 && Number.isSafeInteger(ino) ? ino : resolve(path);
  return { path, size, changedAt: mtimeMs, id: `${dev}:${inode}`, stamp: `${inode}:${size}:${mtimeMs}` };
}

export function parseStamp(stamp: string): { inode: string; size: number; changedAt: number } {
  const parts = stamp.split(':');
  return { inode: parts.slice(0, -2).join(':'), size: Number(parts.at(-2)), changedAt: Number(parts.at(-1)) };
}

/** False for a file that was moved into the place of the one that had `stamp`. True if there is no stamp. */
export function hasSameInode(file: FileStat, stamp: string | undefined): boolean {
  return stamp === undefined || parseStamp(stamp).inode === parseStamp(file.stamp).inode;
}

export function tryStat(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (NO_SUCH_PATH.includes(systemCode(error) ?? '')) return undefined;
    throw error;
  }
}

export function statFile(path: string): FileStat | undefined {
  const stats = tryStat(path);
  return stats?.isFile() ? toFileStat(path, stats) : undefined;
}

export function listNames(folder: string): string[] {
  try {
    return readdirSync(folder);
  } catch (error) {
    if (systemCode(error) === 'ENOENT' || NO_SUCH_PATH.includes(systemCode(error) ?? '')) return [];
    throw error;
  }
}
