import { resolve } from 'node:path';
import { FINGERPRINT_BYTES, hasFingerprints } from '../chunks/fingerprints.js';
import { type InputFile, inspectFile } from '../chunks/input-file.js';
import { type FileStat, hasSameInode } from '../discovery/file-stat.js';
import type { FileTree } from '../discovery/file-tree.js';
import { inSamePartition } from '../discovery/partition-columns.js';
import { MultiMap } from '../multi-map.js';
import type { PositionIndex } from '../position-index.js';
import type { FilePosition } from '../stored-positions.js';
import { PrefixIndex, type SplitPosition } from './prefix-index.js';
import { extendsName } from './rotated-names.js';

export interface Match extends SplitPosition {
  readonly file: FileStat;
}

/** How a file resembles the files of positions that it does not match. */
export interface Resemblance {
  /** Whether it starts as such a file does and is no longer, and so may be a copy in progress. */
  readonly mayBePartialCopy?: boolean;
  /** The path of an existing file, of which it has all that was read, and more. */
  readonly copyOf?: string;
}

export function keptName({ file, position }: Match): boolean {
  return position.path === resolve(file.path);
}

/** One attempt to match files, one to one, with the positions at some paths and the gone ones. It changes no position. */
export class Matching {
  readonly unclaimed = new Map<string, FilePosition>();
  readonly matches = new Map<FileStat, Match>();
  readonly resemblances = new Map<FileStat, Resemblance>();
  /** The paths of positions that start as one of the files does. That file may have been renamed from one of them. */
  readonly similarPaths = new Set<string>();
  private readonly seenIds = new Set<string>();
  private readonly prefixes: PrefixIndex;

  constructor(
    tree: FileTree,
    private readonly positions: PositionIndex,
    paths: Iterable<string>,
  ) {
    this.prefixes = new PrefixIndex(tree, positions, this.unclaimed);
    for (const split of [...positions.gone, ...[...paths].flatMap((path) => positions.byPath.get(path))])
      this.unclaimed.set(split, positions.at(split));
  }

  /** The paths of the unclaimed positions whose files existed until now. */
  get missing(): string[] {
    return [...this.unclaimed.values()].flatMap((position) => (position.gone ? [] : position.path));
  }

  /** Matches by stamp, which takes little or no reading, and then by content. Returns the files not added before. */
  async add(candidates: readonly FileStat[]): Promise<FileStat[]> {
    const files = candidates.filter(({ id }) => !this.seenIds.has(id) && this.seenIds.add(id));
    if (files.length === 0 || this.positions.size === 0) return files;
    const byStamp = new MultiMap<SplitPosition>();
    for (const [split, position] of this.unclaimed)
      if (position.stamp) byStamp.add(position.stamp, { split, position });
    const sameStamp = files.flatMap((file) => byStamp.get(file.stamp).map((entry) => ({ file, ...entry })));
    for (const match of sameStamp) if (keptName(match) && !match.position.gone) this.claim(match);
    // A stamp alone proves no rename: a new file may get the inode of a removed one, and cp -p, rsync and tar keep times.
    for (const match of sameStamp) {
      if (this.matches.has(match.file)) continue;
      if (await inspectFile(match.file, (file) => hasFingerprints(file, match.position))) this.claim(match);
    }
    for (const match of await this.compare(files.filter((file) => !this.matches.has(file)))) this.claim(match);
    return files;
  }

  private claim(match: Match): void {
    if (!this.matches.has(match.file) && this.unclaimed.delete(match.split)) this.matches.set(match.file, match);
  }

  private unclaimedOf(splits: Iterable<string>): SplitPosition[] {
    return [...splits].flatMap((split) =>
      this.unclaimed.has(split) ? { split, position: this.positions.at(split) } : [],
    );
  }

  /** Gives every possible match by content: the furthest positions first, and then the files that kept their name. */
  private async compare(files: readonly FileStat[]): Promise<Match[]> {
    const matches: Match[] = [];
    // Every file starts as an empty one does.
    const empty = this.unclaimedOf(this.unclaimed.keys()).filter(isEmpty);
    for (const stat of files) {
      const found = await inspectFile(stat, (file) => this.candidatesFor(file, stat, empty));
      for (const candidate of found ?? []) matches.push({ file: stat, ...candidate });
    }
    return matches.sort((a, b) => b.position.offset - a.position.offset || Number(keptName(b)) - Number(keptName(a)));
  }

  private async candidatesFor(file: InputFile, stat: FileStat, empty: SplitPosition[]): Promise<SplitPosition[]> {
    const path = resolve(stat.path);
    const atPath = this.unclaimedOf(this.positions.byPath.get(path));
    for (const candidate of atPath) {
      // The same rows under the same name decide it, however many files have the same long header or content.
      const { offset } = candidate.position;
      const isConclusive = offset > FINGERPRINT_BYTES || (file.kind === 'plain' && offset > 0 && offset === file.size);
      if (isConclusive && (await hasFingerprints(file, candidate.position))) return [candidate];
    }
    const found = atPath.some(isEmpty) ? atPath.filter(isEmpty) : [...empty];
    let mayBePartialCopy = false;
    let copyOf: string | undefined;
    for (const group of await this.prefixes.groupsOf(file)) {
      for (const other of group.existing) this.similarPaths.add(other);
      const { unclaimed, existing } = await group.matchMarks(file);
      for (const candidate of unclaimed) if (this.mayContinue(file, candidate.position)) found.push(candidate);
      mayBePartialCopy ||= file.size <= group.maxSize;
      copyOf ??= existing.find((other) => other !== path && inSamePartition(other, path));
    }
    this.resemblances.set(stat, { mayBePartialCopy, copyOf });
    return found;
  }

  /**
   * A file that overwrites another may have what some file had before, as a status file does that goes from on to off
   * and back. That is new input, unless a rotation explains it or it is too long for chance.
   */
  private mayContinue(file: InputFile, position: FilePosition): boolean {
    const path = resolve(file.stat.path);
    const overwrites = this.positions.byPath.has(path);
    if (position.path === path) return !position.gone || !(overwrites || position.replaced);
    if (!inSamePartition(position.path, path)) return false;
    const hasGrown = hasSameInode(file.stat, position.stamp) && file.size > position.offset;
    return !overwrites || hasGrown || position.offset > FINGERPRINT_BYTES || extendsName(position.path, path);
  }
}

function isEmpty({ position }: SplitPosition): boolean {
  return position.head[1] === 0;
}
