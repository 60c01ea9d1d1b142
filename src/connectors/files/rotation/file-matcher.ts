import { basename, dirname, resolve } from 'node:path';
import { plural } from '../../../base/text.js';
import type { Warn } from '../../../contracts/context.js';
import type { ScanResult } from '../discovery/change-scanner.js';
import { type FileStat, statFile } from '../discovery/file-stat.js';
import type { FileTree } from '../discovery/file-tree.js';
import type { PositionIndex } from '../position-index.js';
import type { FilePosition } from '../stored-positions.js';
import { type Warning, warnOfEach } from '../warnings.js';
import { GzipPairs } from './gzip-pairs.js';
import { keptName, type Match, Matching, type Resemblance } from './matching.js';
import { earlierPathsOf, extendsName, siblingsOf, toggleGz } from './rotated-names.js';

// The positions of so many gone files are kept, in case the files come back.
const MAX_GONE = 1000;
const FEW_SIBLINGS = 64;

/** A file that may have unread input. */
export interface UnreadFile extends Resemblance {
  readonly file: FileStat;
  /** The split that the file matches. The other members are for a file that matches none. */
  readonly split?: string;
  /** The split whose path the file has taken. */
  readonly replaces?: string;
  /** The split of a file that has left this name or a shorter one. This file may be a longer export of that one. */
  readonly succeeds?: string;
  /** For `a.gz`: the split of the file that is or was `a`. */
  readonly plainSplit?: string;
}

/** Works out what the changes in the tree mean, and records in `positions` which files have moved or gone. */
export class FileMatcher {
  private readonly gzipPairs: GzipPairs;
  /** The keys that the last poll may not have read to their end. Before the first poll, any key may be one. */
  private pendingKeys: readonly string[] | undefined;
  /** For each gone split, the number of finished sweeps when its file went. */
  private readonly goneAtSweep = new Map<string, number>();

  constructor(
    private readonly tree: FileTree,
    private readonly positions: PositionIndex,
    private readonly warn: Warn,
  ) {
    this.gzipPairs = new GzipPairs(tree);
  }

  /** Gives the files in the order in which to read them. Postponed files are not looked at, and stay pending. */
  async findUnread(scan: ScanResult, isPostponed: (key: string) => boolean): Promise<UnreadFile[]> {
    const { tree, positions } = this;
    const pending = new Set(
      [...(this.pendingKeys ?? positions.byPath.keys()), ...scan.changed].filter((key) => !this.isFullyRead(key)),
    );
    const keys = new Set([...pending].filter((key) => !isPostponed(key)));
    const postponed = [...pending].filter((key) => !keys.has(key));
    this.pendingKeys = postponed;
    if (keys.size === 0) return [];
    for (const key of scan.isFull ? [] : keys) tree.refresh(key);
    const { matching, files } = await this.matchAround(keys, scan);
    const matches = [...matching.matches.values()];
    const doubtful = matches.filter((match) => !keptName(match) && match.position.offset > 0 && !this.isMove(match));
    warnOfEach(this.warn, doubtful.map(describeDoubtful), (count) => [
      'takeovers',
      `The same holds for ${plural(count, 'more file')}.`,
    ]);
    this.updatePositions(matching, files, scan);
    this.pendingKeys = [...postponed, ...keys, ...matches.map(({ file }) => resolve(file.path))].filter(
      (key) => tree.fileAt(key) && !this.gzipPairs.hidden.has(key),
    );

    const unlessRead = ({ file, split, position }: Match): UnreadFile[] =>
      isReadToEnd(position, file.stamp) ? [] : [{ file, split }];
    const inPlace = files.flatMap((file) => {
      const match = matching.matches.get(file);
      return !match ? this.describeUnmatched(file, matching) : keptName(match) ? unlessRead(match) : [];
    });
    const rotatedOut = matches.filter((match) => keptName(match) && !tree.inputs.has(match.position.path));
    // What is left of a renamed file is older than the file that now has its name.
    return [...[...rotatedOut, ...matches.filter((match) => !keptName(match))].flatMap(unlessRead), ...inPlace];
  }

  private describeUnmatched(file: FileStat, { unclaimed, resemblances }: Matching): UnreadFile {
    const path = resolve(file.path);
    const [replaces] = this.positions.byPath.get(path);
    const earlier = earlierPathsOf(path).map((earlierPath) => this.positions.lastAt(earlierPath));
    const succeeds = earlier.find((split) => split !== undefined && unclaimed.has(split));
    return { file, replaces, succeeds, plainSplit: this.plainSplitOf(path), ...resemblances.get(file) };
  }

  /** A split is named after its file's first name, and keeps that name through a rotation. */
  private plainSplitOf(path: string): string | undefined {
    if (!path.endsWith('.gz')) return undefined;
    const name = basename(toggleGz(path));
    const isInSameFolder = dirname(this.positions.get(name)?.path ?? '') === dirname(path);
    return this.positions.lastAt(toggleGz(path)) ?? (isInSameFolder ? name : undefined);
  }

  private isFullyRead(key: string): boolean {
    const splits = this.positions.byPath.get(key);
    const stamp = this.tree.fileAt(key)?.stamp;
    return stamp !== undefined && splits.length === 1 && isReadToEnd(this.positions.at(splits[0]), stamp);
  }

  /** Whether a rename or a rotation explains a file's new name. */
  private isMove({ file, position }: Match): boolean {
    const from = position.path;
    const to = resolve(file.path);
    const isUntouched = position.stamp === file.stamp;
    if (to === toggleGz(from)) return true;
    // In a large input, the folder that a file has moved to may be scanned later.
    if (position.gone) return isUntouched && basename(from) === basename(to);
    // The file may have gone long ago all the same, since a run that reads no rows commits no `gone`.
    return isUntouched || this.tree.fileAt(from) !== undefined || extendsName(from, to);
  }

  /** A scan may have seen only one end of a rename, so `keys` grows until it holds all that could be the other end. */
  private async matchAround(keys: Set<string>, scan: ScanResult): Promise<{ matching: Matching; files: FileStat[] }> {
    const { tree } = this;
    const widen = (more: Iterable<string>): boolean => {
      const added = [...more].filter((key) => !keys.has(key) && keys.add(key));
      for (const key of scan.isFull ? [] : added) tree.refresh(key);
      return added.length > 0;
    };
    const outsidePatterns = (paths: readonly string[]): FileStat[] =>
      paths.flatMap((path) => (tree.inputs.has(path) ? [] : (statFile(path) ?? [])));
    for (;;) {
      widen([...keys].map(toggleGz).filter((key) => tree.inputs.has(key)));
      const matching = new Matching(tree, this.positions, keys);
      const files = await matching.add(sortByName(await this.gzipPairs.inputsAt(keys)));
      // A rotation may have moved a file out of the patterns, with lines that were not yet read.
      await matching.add(outsidePatterns(matching.missing));
      const siblings = this.siblingsToCheck(matching.missing);
      if (widen([...matching.similarPaths, ...siblings])) continue;
      await matching.add(outsidePatterns(siblings));
      if (!widen(matching.similarPaths)) return { matching, files };
    }
  }

  /** If no file took a missing name, no new lines can overtake its old ones, so many siblings can await the sweep. */
  private siblingsToCheck(missing: readonly string[]): string[] {
    const siblings = siblingsOf(missing);
    const checksAll = siblings.length <= FEW_SIBLINGS || missing.some((path) => this.tree.fileAt(path));
    return checksAll ? siblings : siblings.filter((path) => !this.tree.fileAt(path));
  }

  private updatePositions({ matches, unclaimed }: Matching, files: FileStat[], { isFull, sweeps }: ScanResult): void {
    const { positions, goneAtSweep } = this;
    for (const { file, split, position } of matches.values()) {
      const path = resolve(file.path);
      const renamedAt = position.path === path ? position.renamedAt : file.stamp;
      if (position.gone || position.path !== path)
        positions.set(split, { ...position, path, renamedAt, gone: undefined, replaced: undefined });
      this.tree.follow(path, file);
      goneAtSweep.delete(split);
    }
    // A position whose path has an unmatched file stays, until reading shows what that file is.
    const unmatched = new Set(files.flatMap((file) => (matches.has(file) ? [] : resolve(file.path))));
    for (const [split, position] of unclaimed) {
      if (position.gone || unmatched.has(position.path)) continue;
      positions.markGone(split);
      goneAtSweep.set(split, sweeps);
    }
    for (const split of positions.gone) {
      // Until a whole sweep has passed, the file may be in a folder that has not been scanned.
      const isSurelyGone = isFull || sweeps >= (goneAtSweep.get(split) ?? 0) + 2;
      if (positions.gone.size <= MAX_GONE || !isSurelyGone) break;
      positions.delete(split);
      goneAtSweep.delete(split);
    }
  }
}

function isReadToEnd(position: FilePosition, stamp: string): boolean {
  return position.stamp === stamp && position.unfinishedAt === undefined;
}

/** A file that goes on from the position of another name may be a new file that only starts the same. */
function describeDoubtful({ file, position: { path, offset, line } }: Match): Warning {
  // In Parquet, both count rows.
  const skipped = offset === line ? plural(line, 'row') : `${plural(offset, 'byte')} (${plural(line, 'line')})`;
  return [
    `takeover ${file.path}`,
    `${file.path} starts with all that was read from ${path}, which has gone. It is taken for the same file, so the query skips its first ${skipped}. ` +
      'If those rows are new, put a copy of them beside it: that is read.',
  ];
}

/** Numbers in names are compared as numbers. */
function sortByName(files: readonly FileStat[]): FileStat[] {
  const keyOf = (path: string): string => `${path.replace(/\d+/g, (digits) => digits.padStart(30, '0'))}\0${path}`;
  const keyed = files.map((file) => ({ file, key: keyOf(file.path) }));
  return keyed.sort((a, b) => (a.key < b.key ? -1 : 1)).map(({ file }) => file);
}
