import { resolve } from 'node:path';
import { CutShort } from '../reading/byte-stream.js';
import { Groups } from './groups.js';
import { InputFile } from './input-file.js';
import type { Listed } from './listing.js';
import { bears, continues, type FilePosition, PRINT_BYTES } from './position.js';
import type { TrackedPositions } from './tracked-positions.js';

interface Known {
  readonly split: string;
  readonly position: FilePosition;
}

export interface Match extends Known {
  readonly file: Listed;
}

/** The positions that have one head. */
interface Alike {
  readonly free: readonly Known[];
  readonly hasRows: boolean;
}

export function keptName({ file, position }: Match): boolean {
  return position.path === resolve(file.path);
}

async function holdsContent({ file: { path }, position }: Match): Promise<boolean> {
  const file = await InputFile.open(path);
  try {
    return file !== undefined && (await continues(file, position));
  } catch (error) {
    if (error instanceof CutShort) return false;
    throw error;
  } finally {
    await file?.close();
  }
}

/** Pairs files with the positions at some paths and with those that have gone, one with one. It changes nothing. */
export class Pairing {
  /** The positions that no file has claimed. */
  readonly free = new Map<string, FilePosition>();
  readonly matches = new Map<Listed, Match>();
  /** Files that start as a known file does. */
  readonly suspects = new Set<Listed>();
  /** The paths of those known files. Unless they were paired too, the file at hand may be one of them, renamed. */
  readonly lookalikes = new Set<string>();
  private readonly positions: TrackedPositions;
  private readonly seen = new Set<string>();
  private readonly alike = new Map<string, Alike>();

  constructor(positions: TrackedPositions, paths: Iterable<string>) {
    this.positions = positions;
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
      const file = await InputFile.open(listed.path);
      if (!file) continue;
      try {
        for (const known of await this.continuedBy(file, listed, empty)) matches.push({ file: listed, ...known });
      } catch (error) {
        if (!(error instanceof CutShort)) throw error;
        this.suspects.add(listed);
      } finally {
        await file.close();
      }
    }
    return matches.sort((a, b) => b.position.offset - a.position.offset || Number(keptName(b)) - Number(keptName(a)));
  }

  private async continuedBy(file: InputFile, listed: Listed, empty: readonly Known[]): Promise<Known[]> {
    const own = this.known(this.positions.byPath.get(resolve(listed.path))).filter(({ split }) => this.free.has(split));
    for (const known of own) {
      // Its own rows under its own name settle it, however many files have the same long header or the same content.
      const { offset } = known.position;
      const isTelling = offset > PRINT_BYTES || (file.kind === 'plain' && offset > 0 && offset === file.listed.size);
      if (isTelling && (await continues(file, known.position))) return [known];
    }
    const groups = this.positions.headsIn(await file.bytes(0, PRINT_BYTES)).map((head) => this.alikeIn(head));
    if (groups.some(({ hasRows }) => hasRows)) this.suspects.add(listed);
    const ownEmpty = own.filter(({ position }) => position.head[1] === 0);
    const found = [...(ownEmpty.length > 0 ? ownEmpty : empty)];
    for (const known of groups.flatMap(({ free }) => free))
      if (this.free.has(known.split) && (await bears(file, known.position.mark))) found.push(known);
    return found;
  }

  private alikeIn(head: string): Alike {
    const cached = this.alike.get(head);
    if (cached) return cached;
    const all = this.known(this.positions.byHead.get(head));
    for (const { position } of all) if (!position.gone) this.lookalikes.add(position.path);
    const alike = {
      free: all.filter(({ split }) => this.free.has(split)),
      hasRows: all.some(({ position }) => position.line > 1),
    };
    this.alike.set(head, alike);
    return alike;
  }
}
