import type { Stats } from 'node:fs';
import { basename, dirname, join, resolve, sep } from 'node:path';
import { MillraceError } from '../../../base/errors.js';
import { lazyModule } from '../../../base/lazy.js';
import { LOG_FOLDER } from '../../delta/log/files.js';
import { tryStat } from './file-stat.js';

const picomatch = lazyModule<typeof import('picomatch')>('picomatch');

// Hidden and unfinished files, Excel's locks, and what other queries keep beside their output.
const NOT_INPUT =
  /^(?:[._]|~\$)|(?:\.tmp|\.temp|\.part|\.partial|\.filepart|\._COPYING_|\.crdownload|\.swp|~|_checkpoint|_rejected)$|^(?:Thumbs\.db|desktop\.ini)$/;

export function mayBeInput(name: string): boolean {
  return !NOT_INPUT.test(name);
}

/** The Delta table that has this folder as a partition, such as `lake` for `lake/year=2024/month=1`. */
export function tableAbove(folder: string): string | undefined {
  if (!basename(folder).includes('=')) return undefined;
  const parent = dirname(folder);
  return tryStat(join(parent, LOG_FOLDER)) ? parent : tableAbove(parent);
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
  if (stats)
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${pattern} is no file or folder. To read a pipe, send it to standard input and name the input -.`,
    );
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
