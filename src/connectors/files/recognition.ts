import { basename, dirname, resolve } from 'node:path';
import type { Warn } from '../../contracts/context.js';
import type { FileTree } from './file-tree.js';
import { earlierPathsOf, fileAt, type Listed, siblingsOf, sortByName } from './listing.js';
import type { Look } from './lookout.js';
import { keptName, type Match, Pairing } from './pairing.js';
import type { FilePosition } from './position.js';
import { warnOfTakeovers } from './takeovers.js';
import type { TrackedPositions } from './tracked-positions.js';
import { Twins, twinOf } from './twins.js';

// So many files that have gone are remembered, in case they come back.
const MAX_GONE = 1000;
const FEW_SIBLINGS = 64;

/** A file that may have unread input. */
export interface Unread {
  readonly file: Listed;
  /** Absent for a file that is new. */
  readonly split?: string;
  /** The split of the known file whose name it took. */
  readonly replaces?: string;
  /** The split of a file that has left this name or a shorter one. It may be a longer export of that. */
  readonly follows?: string;
  /** For `a.gz`: the split of a file that is or was `a`. */
  readonly plainTwin?: string;
  /** Whether it starts as a known file does and is no longer, and so may be a copy that is still under way. */
  readonly suspect?: boolean;
  /** The path of a file that is still there, and of which it has all that was read, and more. */
  readonly repeats?: string;
}

function isReadTo(position: FilePosition | undefined, stamp: string): boolean {
  return position?.stamp === stamp && position.unfinishedAt === undefined;
}

/** Works out what the changes in the tree mean, and notes in `positions` which files have moved or gone. */
export class Recogniser {
  private readonly twins: Twins;
  /** The keys that the last poll left open. Before the first, nothing is sure. */
  private open: readonly string[] | undefined;
  /** The sweep's round in which each split went. */
  private readonly goneIn = new Map<string, number>();

  constructor(
    private readonly tree: FileTree,
    private readonly positions: TrackedPositions,
    private readonly warn: Warn,
  ) {
    this.twins = new Twins(tree);
  }

  /** Files that are `deferred` are not looked at, and stay open. */
  async recognise(look: Look, isDeferred: (key: string) => boolean): Promise<Unread[]> {
    const { tree, positions } = this;
    const open = new Set(
      [...(this.open ?? positions.byPath.keys()), ...look.changed].filter((key) => !this.isReadWhole(key)),
    );
    const keys = new Set([...open].filter((key) => !isDeferred(key)));
    const deferred = [...open].filter((key) => !keys.has(key));
    this.open = deferred;
    if (keys.size === 0) return [];
    for (const key of look.isWhole ? [] : keys) tree.refresh(key);
    const { pairing, files } = await this.pairAround(keys, look);
    const matches = [...pairing.matches.values()];
    warnOfTakeovers(matches, tree, this.warn);
    const unmatched = new Set(files.flatMap((file) => (pairing.matches.has(file) ? [] : resolve(file.path))));
    this.record(pairing, unmatched, look);
    this.open = [...deferred, ...keys, ...matches.map(({ file }) => resolve(file.path))].filter(
      (key) => tree.fileAt(key) && !this.twins.isHidden(key),
    );

    const unread = ({ file, split, position }: Match): Unread[] =>
      isReadTo(position, file.stamp) ? [] : [{ file, split }];
    const inPlace = files.flatMap((file): Unread[] => {
      const match = pairing.matches.get(file);
      if (match) return keptName(match) ? unread(match) : [];
      const path = resolve(file.path);
      const [replaces] = positions.byPath.get(path);
      const left = earlierPathsOf(path).map((each) => positions.lastAt(each));
      const follows = left.find((split) => split !== undefined && pairing.free.has(split));
      const { suspect, repeats } = pairing.likeness.get(file) ?? {};
      return [{ file, replaces, follows, plainTwin: this.plainTwinOf(path), suspect, repeats }];
    });
    const strays = matches.filter((match) => keptName(match) && !tree.inputs.has(match.position.path));
    // What is left of a renamed file is older than what now has its name.
    return [...[...strays, ...matches.filter((match) => !keptName(match))].flatMap(unread), ...inPlace];
  }

  /** A split is named after the first file that had the name, and keeps that name through a rotation. */
  private plainTwinOf(path: string): string | undefined {
    if (!path.endsWith('.gz')) return undefined;
    const name = basename(twinOf(path));
    const isNeighbour = dirname(this.positions.get(name)?.path ?? '') === dirname(path);
    return this.positions.lastAt(twinOf(path)) ?? (isNeighbour ? name : undefined);
  }

  private isReadWhole(key: string): boolean {
    const splits = this.positions.byPath.get(key);
    const stamp = this.tree.fileAt(key)?.stamp;
    return stamp !== undefined && splits.length === 1 && isReadTo(this.positions.get(splits[0]), stamp);
  }

  /** A look may have seen only one end of a rename, so `keys` grows until it holds all that could be the other. */
  private async pairAround(keys: Set<string>, look: Look): Promise<{ pairing: Pairing; files: Listed[] }> {
    const { tree } = this;
    const widen = (more: Iterable<string>): boolean => {
      const added = [...more].filter((key) => !keys.has(key) && keys.add(key));
      for (const key of look.isWhole ? [] : added) tree.refresh(key);
      return added.length > 0;
    };
    const outside = (paths: readonly string[]): Listed[] =>
      paths.flatMap((path) => (tree.inputs.has(path) ? [] : (fileAt(path) ?? [])));
    for (;;) {
      widen([...keys].map(twinOf).filter((key) => tree.inputs.has(key)));
      const pairing = new Pairing(this.positions, keys, (path) => tree.fileAt(path));
      const files = await pairing.pair(sortByName(await this.twins.inputsAt(keys)));
      // A rotation may have moved a file out of the pattern, with lines that were not yet read.
      await pairing.pair(outside(pairing.missing));
      const siblings = this.siblingsOf(pairing.missing);
      if (widen([...pairing.lookalikes, ...siblings])) continue;
      await pairing.pair(outside(siblings));
      if (!widen(pairing.lookalikes)) return { pairing, files };
    }
  }

  /** Where a file was only removed, many known neighbours are left to the sweep: no new lines can overtake its own. */
  private siblingsOf(missing: readonly string[]): string[] {
    const siblings = siblingsOf(missing);
    const takesAll = siblings.length <= FEW_SIBLINGS || missing.some((path) => this.tree.fileAt(path));
    return takesAll ? siblings : siblings.filter((path) => !this.tree.fileAt(path));
  }

  /** A position whose path has an `unmatched` file stays, until reading shows what that file is. */
  private record({ matches, free }: Pairing, unmatched: ReadonlySet<string>, { isWhole, rounds }: Look): void {
    const { positions, goneIn } = this;
    for (const { file, split, position } of matches.values()) {
      const path = resolve(file.path);
      const renamedAt = position.path === path ? position.renamedAt : file.stamp;
      if (position.gone || position.path !== path)
        positions.set(split, { ...position, path, renamedAt, gone: undefined, replaced: undefined });
      this.tree.follow(path, file);
      goneIn.delete(split);
    }
    for (const [split, position] of free) {
      if (position.gone || unmatched.has(position.path)) continue;
      positions.markGone(split);
      goneIn.set(split, rounds);
    }
    for (const split of positions.gone) {
      // Until the sweep has been all the way round, the file may be in a folder that nothing has looked at.
      const isSure = isWhole || rounds >= (goneIn.get(split) ?? 0) + 2;
      if (positions.gone.size <= MAX_GONE || !isSure) break;
      positions.delete(split);
      goneIn.delete(split);
    }
  }
}
