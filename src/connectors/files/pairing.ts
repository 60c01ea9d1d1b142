import { resolve } from 'node:path';
import { inOnePartition } from './folder-columns.js';
import { Groups } from './groups.js';
import { type InputFile, unlessDamaged } from './input-file.js';
import { addsToName, isSameFile, type Listed } from './listing.js';
import { type Known, Lookalikes } from './lookalikes.js';
import { continues, type FilePosition, PRINT_BYTES } from './position.js';
import type { TrackedPositions } from './tracked-positions.js';

export interface Match extends Known {
  readonly file: Listed;
}

/** How a file is like known ones that it does not continue. See `Unread`. */
interface Likeness {
  readonly suspect?: boolean;
  readonly repeats?: string;
}

export function keptName({ file, position }: Match): boolean {
  return position.path === resolve(file.path);
}

async function holdsContent({ file, position }: Match): Promise<boolean> {
  return (await unlessDamaged(file, (opened) => continues(opened, position))) ?? false;
}

/** Pairs files with the positions at some paths and with those that have gone, one with one. It changes nothing. */
export class Pairing {
  /** The positions that no file has claimed. */
  readonly free = new Map<string, FilePosition>();
  readonly matches = new Map<Listed, Match>();
  readonly likeness = new Map<Listed, Likeness>();
  /** The paths of known files that start as one at hand does. Unless they were paired too, it may be one, renamed. */
  readonly lookalikes = new Set<string>();
  private readonly seen = new Set<string>();
  private readonly alike: Lookalikes;

  constructor(
    private readonly positions: TrackedPositions,
    paths: Iterable<string>,
    fileAt: (path: string) => Listed | undefined,
  ) {
    this.alike = new Lookalikes(positions, (split) => this.free.has(split), fileAt);
    const splits = [...positions.gone, ...[...paths].flatMap((path) => positions.byPath.get(path))];
    for (const { split, position } of this.known(splits)) this.free.set(split, position);
  }

  /** The paths of the unclaimed positions whose files were there until now. */
  get missing(): string[] {
    return [...this.free.values()].flatMap((position) => (position.gone ? [] : position.path));
  }

  /** First by stamp, which takes little or no reading, and then by content. Returns the files that it had not seen before. */
  async pair(listed: readonly Listed[]): Promise<Listed[]> {
    const files = listed.filter(({ id }) => !this.seen.has(id) && this.seen.add(id));
    if (files.length === 0 || this.positions.size === 0) return files;
    const byStamp = new Groups<string>();
    for (const [split, { stamp }] of this.free) if (stamp !== undefined) byStamp.add(stamp, split);
    const stamped = files.flatMap((file) => this.known(byStamp.get(file.stamp)).map((known) => ({ file, ...known })));
    for (const match of stamped) if (keptName(match) && !match.position.gone) this.claim(match);
    // A new file may get the number of a removed one, and cp -p, rsync and tar keep times.
    for (const match of stamped) if (!this.matches.has(match.file) && (await holdsContent(match))) this.claim(match);
    for (const match of await this.compare(files.filter((file) => !this.matches.has(file)))) this.claim(match);
    return files;
  }

  private claim(match: Match): void {
    if (!this.matches.has(match.file) && this.free.delete(match.split)) this.matches.set(match.file, match);
  }

  private known(splits: Iterable<string>): Known[] {
    return [...splits].map((split) => ({ split, position: this.positions.get(split) as FilePosition }));
  }

  /** The free positions that each file continues: the furthest first, and then those that kept their name. */
  private async compare(files: readonly Listed[]): Promise<Match[]> {
    const matches: Match[] = [];
    // Every file starts as an empty one does.
    const empty = this.known(this.free.keys()).filter(({ position }) => position.head[1] === 0);
    for (const listed of files) {
      const found = await unlessDamaged(listed, (file) => this.continuedBy(file, listed, empty));
      for (const known of found ?? []) matches.push({ file: listed, ...known });
    }
    return matches.sort((a, b) => b.position.offset - a.position.offset || Number(keptName(b)) - Number(keptName(a)));
  }

  private async continuedBy(file: InputFile, listed: Listed, empty: readonly Known[]): Promise<Known[]> {
    const path = resolve(listed.path);
    const own = this.known(this.positions.byPath.get(path)).filter(({ split }) => this.free.has(split));
    for (const known of own) {
      // Its own rows under its own name settle it, however many files have the same long header or the same content.
      const { offset } = known.position;
      const isTelling = offset > PRINT_BYTES || (file.kind === 'plain' && offset > 0 && offset === file.size);
      if (isTelling && (await continues(file, known.position))) return [known];
    }
    const ownEmpty = own.filter(({ position }) => position.head[1] === 0);
    const found = [...(ownEmpty.length > 0 ? ownEmpty : empty)];
    let likeness: Likeness = {};
    for (const alike of await this.alike.of(file)) {
      for (const other of alike.present) this.lookalikes.add(other);
      const borne = await alike.borneBy(file);
      for (const known of borne.free) if (this.mayContinue(file, known.position)) found.push(known);
      likeness = {
        suspect: likeness.suspect || file.size <= alike.longestWithRows,
        repeats: likeness.repeats ?? borne.present.find((other) => other !== path && inOnePartition(other, path)),
      };
    }
    this.likeness.set(listed, likeness);
    return found;
  }

  /**
   * A file that overwrites a known one may have what some file had before, as a status file does that goes from on to
   * off and back. That is new input, unless a rotation explains it or chance cannot.
   */
  private mayContinue(file: InputFile, position: FilePosition): boolean {
    const path = resolve(file.listed.path);
    const overwrites = this.positions.byPath.has(path);
    if (position.path === path) return !position.gone || !(overwrites || position.replaced);
    if (!inOnePartition(position.path, path)) return false;
    const hasGrown = isSameFile(file.listed, position.stamp) && file.size > position.offset;
    return !overwrites || hasGrown || position.offset > PRINT_BYTES || addsToName(position.path, path);
  }
}
