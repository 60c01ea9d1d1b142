import { readdirSync, type Stats, statSync } from 'node:fs';
import { join, resolve, sep } from 'node:path';
import { MillraceError, systemCode } from '../../../base/errors.js';
import { lazyModule } from '../../../base/lazy.js';

const picomatch = lazyModule<typeof import('picomatch')>('picomatch');

// Hidden and unfinished files, Excel's locks, and what other queries keep beside their output.
const NOT_INPUT =
  /^(?:[._]|~\$)|(?:\.tmp|\.temp|\.part|\.partial|\.filepart|\._COPYING_|\.crdownload|\.swp|~|_checkpoint|_rejected)$|^(?:Thumbs\.db|desktop\.ini)$/;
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

export function mayBeInput(name: string): boolean {
  return !NOT_INPUT.test(name);
}

/** The folder that a pattern starts from, and what the pattern matches below it. */
export interface PatternScope {
  readonly base: string;
  /** Absent if the pattern is the folder itself. */
  readonly glob?: string;
  /** How many levels of names the pattern reaches. */
  readonly depth: number;
}

/** For a pattern that is not the path of a file. `stats` describes what is at that path. */
export function scopeOf(pattern: string, stats: Stats | undefined): PatternScope | undefined {
  if (stats?.isDirectory()) return { base: pattern, depth: Number.POSITIVE_INFINITY };
  if (stats) {
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${pattern} is no file or folder. To read a pipe, send it to standard input and name the input -.`,
    );
  }
  const { base, glob } = picomatch().scan(pattern.replaceAll(sep, '/'), { unescape: true });
  const depth = glob.includes('**') ? Number.POSITIVE_INFINITY : glob.split('/').length;
  return glob === '' ? undefined : { base: base || '.', glob, depth };
}

/** Gives a test for the absolute paths of files below the base. */
export function matcherOf({ base, glob }: PatternScope): (path: string) => boolean {
  if (glob === undefined) return () => true;
  const matches = picomatch()(glob);
  const start = join(resolve(base), sep).length;
  return (path) => matches(path.slice(start).replaceAll(sep, '/'));
}
