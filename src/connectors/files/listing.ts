import { readdirSync, type Stats, statSync } from 'node:fs';
import { basename, dirname, join, relative, resolve, sep } from 'node:path';
import { MillraceError, systemCode } from '../../base/errors.js';
import { lazyModule } from '../../base/lazy.js';

const picomatch = lazyModule<typeof import('picomatch')>('picomatch');

// Hidden and unfinished files, Excel's locks, and what other queries keep beside their output.
const NOT_INPUT =
  /^(?:[._]|~\$)|(?:\.tmp|\.temp|\.part|\.partial|\.crdownload|\.swp|~|_checkpoint|_rejected)$|^(?:Thumbs\.db|desktop\.ini)$/;

export interface Listed {
  /** As the user would write it. */
  readonly path: string;
  readonly size: number;
  readonly changedAt: number;
  /** The same for every name of one file. */
  readonly id: string;
  /** Changes whenever the file does. */
  readonly stamp: string;
}

export function listedOf(path: string, stats: Stats): Listed {
  const { dev, ino, size, mtimeMs } = stats;
  // Some file systems have no file numbers, or ones that a double cannot tell apart.
  const number = ino > 0 && Number.isSafeInteger(ino) ? ino : resolve(path);
  return { path, size, changedAt: mtimeMs, id: `${dev}:${number}`, stamp: `${number}:${size}:${mtimeMs}` };
}

function statOf(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false });
  } catch (error) {
    if (['ENOTDIR', 'ELOOP', 'ENAMETOOLONG'].includes(systemCode(error) ?? '')) return undefined;
    throw error;
  }
}

export function fileAt(path: string): Listed | undefined {
  const stats = statOf(path);
  return stats?.isFile() ? listedOf(path, stats) : undefined;
}

function namesIn(folder: string): string[] {
  return statOf(folder)?.isDirectory() ? readdirSync(folder) : [];
}

function* walk(folder: string, depth: number, skipped: Set<string>): Generator<Listed> {
  for (const name of namesIn(folder)) {
    const path = join(folder, name);
    const stats = NOT_INPUT.test(name) ? undefined : statOf(path);
    if (stats?.isFile()) yield listedOf(path, stats);
    else if (stats?.isDirectory() && depth > 1 && !skipped.has(listedOf(path, stats).id)) {
      // A link can lead back up.
      skipped.add(listedOf(path, stats).id);
      yield* walk(path, depth - 1, skipped);
    }
  }
}

/** The files that a path or glob stands for. Undefined if it stands for nothing, not even an empty folder. */
export function listFiles(pattern: string, ownFolders: readonly string[]): Listed[] | undefined {
  const skipped = new Set(
    ownFolders.flatMap((folder) => [statOf(folder)].flatMap((stats) => (stats ? [listedOf(folder, stats).id] : []))),
  );
  const stats = statOf(pattern);
  if (stats?.isFile()) return [listedOf(pattern, stats)];
  if (stats && !stats.isDirectory()) {
    throw new MillraceError(
      'UNREADABLE_INPUT',
      `${pattern} is no file or folder. To read a pipe, send it to standard input and name the input -.`,
    );
  }
  const { base, glob } = stats
    ? { base: pattern, glob: '**' }
    : picomatch().scan(pattern.replaceAll(sep, '/'), { unescape: true });
  const root = base || '.';
  const rootStats = statOf(root);
  if (glob === '' || !rootStats) return undefined;
  if (stats && skipped.has(listedOf(root, rootStats).id)) {
    throw new MillraceError(
      'INVALID_OPTION',
      `${pattern} is both the input and a folder that the query writes to. Choose another folder for the output.`,
    );
  }
  const files = [...walk(root, glob.includes('**') ? Number.POSITIVE_INFINITY : glob.split('/').length, skipped)];
  if (stats) return files;
  const matches = picomatch()(glob);
  const matched = files.filter((file) => matches(relative(root, file.path).replaceAll(sep, '/')));
  return matched.length > 0 ? matched : undefined;
}

/** A path without what a rotation changes: app.log.1, app-2024.log and app.log.2.gz all give app. */
export function stemOf(path: string): string {
  return join(dirname(path), basename(path).replace(/(?<=.)[.-].*/, ''));
}

/** The files beside `path` that a rotation may have renamed it to. */
export function siblingsOf(path: string): Listed[] {
  const stem = basename(stemOf(path));
  return namesIn(dirname(path)).flatMap((name) => (name.startsWith(stem) && fileAt(join(dirname(path), name))) || []);
}

/** In order of name, with numbers compared as numbers. */
export function sortByName(files: readonly Listed[]): Listed[] {
  const keyed = files.map((file) => ({
    file,
    key: `${file.path.replace(/\d+/g, (digits) => digits.padStart(30, '0'))}\0${file.path}`,
  }));
  return keyed.sort((a, b) => (a.key < b.key ? -1 : 1)).map(({ file }) => file);
}
