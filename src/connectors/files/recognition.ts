import { resolve } from 'node:path';
import { checksum } from '../../base/hash.js';
import { CutShort } from '../reading/byte-stream.js';
import { InputFile } from './input-file.js';
import { fileAt, type Listed, siblingsOf, sortByName, stemOf } from './listing.js';
import { bears, type FilePosition, PRINT_BYTES } from './position.js';

// So many files that have gone are remembered, in case they come back.
const MAX_GONE = 1000;

/** A file that may have unread input. */
export interface Unread {
  readonly file: Listed;
  /** Absent for a file that is new. */
  readonly split?: string;
  /** Whether it took the name of a known file. */
  readonly replaces?: boolean;
  /** Whether it starts as a known file does, and so may be a copy or a rotation that is still under way. */
  readonly suspect?: boolean;
}

interface Match {
  readonly file: Listed;
  readonly split: string;
  readonly position: FilePosition;
}

/** Pairs files with their positions by content, one with one, and notes in `positions` which have moved or gone. */
export async function recognise(listed: readonly Listed[], positions: Map<string, FilePosition>): Promise<Unread[]> {
  const present = new Set([...positions.values()].flatMap((position) => (position.gone ? [] : [position.path])));
  const pairing = new Pairing(positions);
  const files = await pairing.pair(sortByName(listed));
  // A rotation may have moved a file out of the pattern, with lines that were not yet read.
  const missing = (): string[] =>
    [...pairing.free.values()].flatMap((position) => (position.gone ? [] : [position.path]));
  await pairing.pair(missing().flatMap((path) => fileAt(path) ?? []));
  await pairing.pair([...new Map(missing().map((path) => [stemOf(path), path])).values()].flatMap(siblingsOf));
  for (const [split, position] of pairing.free) positions.set(split, { ...position, gone: true });
  for (const split of [...pairing.free.keys()].slice(0, -MAX_GONE)) positions.delete(split);

  const vacated = new Set([...pairing.free.values()].map((position) => position.path));
  const unread = ({ file, split, position }: Match): Unread[] =>
    position.stamp === file.stamp ? [] : [{ file, split }];
  const inPlace = files.flatMap((file): Unread[] => {
    const match = pairing.matches.get(file);
    if (match) return keptName(match) ? unread(match) : [];
    const path = resolve(file.path);
    return [{ file, replaces: present.has(path) && vacated.has(path), suspect: pairing.suspects.has(file) }];
  });
  // What is left of a renamed file is older than what now has its name.
  return [...[...pairing.matches.values()].filter((match) => !keptName(match)).flatMap(unread), ...inPlace];
}

function keptName({ file, position }: Match): boolean {
  return position.path === resolve(file.path);
}

class Pairing {
  /** The positions that no file has claimed. */
  readonly free: Map<string, FilePosition>;
  readonly matches = new Map<Listed, Match>();
  readonly suspects = new Set<Listed>();
  private readonly positions: Map<string, FilePosition>;
  private readonly seen = new Set<string>();

  constructor(positions: Map<string, FilePosition>) {
    this.positions = positions;
    this.free = new Map(positions);
  }

  /** First by stamp, which takes no reading, and then by content. Returns the files that it had not seen before. */
  async pair(listed: readonly Listed[]): Promise<Listed[]> {
    const files: Listed[] = [];
    const byStamp = new Map(
      listed.length > 0 ? [...this.free].map(([split, position]) => [position.stamp, { split, position }]) : [],
    );
    for (const file of listed) {
      if (this.seen.has(file.id)) continue;
      this.seen.add(file.id);
      files.push(file);
      const known = byStamp.get(file.stamp);
      if (known) this.claim({ file, ...known });
    }
    for (const match of await this.compare(files.filter((file) => !this.matches.has(file)))) this.claim(match);
    return files;
  }

  private claim(match: Match): void {
    const { file, split, position } = match;
    if (this.matches.has(file) || !this.free.delete(split)) return;
    this.matches.set(file, match);
    this.positions.set(split, { ...position, path: resolve(file.path), gone: undefined });
  }

  /** The free positions that each file continues: the furthest first, and then those that kept their name. */
  private async compare(files: readonly Listed[]): Promise<Match[]> {
    const matches: Match[] = [];
    const heads = files.length > 0 ? new HeadIndex(this.positions) : undefined;
    for (const listed of this.positions.size > 0 ? files : []) {
      const file = await InputFile.open(listed.path);
      if (!file || !heads) continue;
      try {
        const alike = heads
          .find(await file.bytes(0, PRINT_BYTES))
          .map(([split, position]) => ({ file: listed, split, position }));
        if (alike.some(({ position }) => position.line > 1)) this.suspects.add(listed);
        const free = alike.filter(({ split }) => this.free.has(split));
        for (const match of [...free.filter(keptName), ...free.filter((each) => !keptName(each))]) {
          if (!(await bears(file, match.position.mark))) continue;
          matches.push(match);
          // Its own rows under its own name settle it, however many files have the same long header.
          if (keptName(match) && match.position.offset > PRINT_BYTES) break;
        }
      } catch (error) {
        if (!(error instanceof CutShort)) throw error;
        this.suspects.add(listed);
      } finally {
        await file.close();
      }
    }
    return matches.sort((a, b) => b.position.offset - a.position.offset || Number(keptName(b)) - Number(keptName(a)));
  }
}

/** Finds the positions whose first bytes a file starts with. */
class HeadIndex {
  private readonly byChecksum = new Map<string, [string, FilePosition][]>();
  private readonly lengths = new Set<number>();

  constructor(positions: ReadonlyMap<string, FilePosition>) {
    for (const entry of positions) {
      const [, length, sum] = entry[1].head;
      if (!this.byChecksum.get(sum)?.push(entry)) this.byChecksum.set(sum, [entry]);
      this.lengths.add(length);
    }
  }

  find(head: Uint8Array): [string, FilePosition][] {
    return [...this.lengths].flatMap(
      (length) => (length <= head.length && this.byChecksum.get(checksum(head.subarray(0, length)))) || [],
    );
  }
}
