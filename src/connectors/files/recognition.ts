import { resolve } from 'node:path';
import { checksum } from '../../base/hash.js';
import { CutShort } from '../reading/byte-stream.js';
import { InputFile } from './input-file.js';
import { fileAt, type Listed, siblingsOf, sortByName } from './listing.js';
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
  const free = new Map(positions);
  const seen = new Set<string>();
  const unseen = (files: readonly Listed[]): Listed[] =>
    files.filter((file) => !seen.has(file.id) && seen.add(file.id));
  const byStamp = new Map([...positions].map(([split, position]) => [position.stamp, split]));
  const moved: Unread[] = [];
  const stayed = new Map<Listed, Unread>();
  const claim = ({ file, split, position }: Match): void => {
    free.delete(split);
    positions.set(split, { ...position, path: resolve(file.path), gone: undefined });
    if (position.stamp === file.stamp) return;
    if (position.path === resolve(file.path)) stayed.set(file, { file, split });
    else moved.push({ file, split });
  };
  const pair = async (files: readonly Listed[]): Promise<{ left: Listed[]; suspects: Set<Listed> }> => {
    const changed = new Set(files);
    const take = (match: Match): void => void (free.has(match.split) && changed.delete(match.file) && claim(match));
    for (const file of files) {
      const split = byStamp.get(file.stamp);
      if (split !== undefined) take({ file, split, position: positions.get(split) as FilePosition });
    }
    const { matches, suspects } = await compare([...changed], positions);
    for (const match of matches) take(match);
    return { left: [...changed], suspects };
  };

  const files = unseen(sortByName(listed));
  const paths = new Set([...positions.values()].flatMap((position) => (position.gone ? [] : [position.path])));
  const { left, suspects } = await pair(files);
  // A rotation may have moved a file out of the pattern, with lines that were not yet read.
  const missing = (): FilePosition[] => [...free.values()].filter((position) => !position.gone);
  await pair(unseen(missing().flatMap((position) => fileAt(position.path) ?? [])));
  await pair(
    unseen(
      [...new Map(missing().map(({ path }) => [path.replace(/[.-][^/\\]*$/, ''), path])).values()].flatMap(siblingsOf),
    ),
  );
  for (const [split, position] of free) positions.set(split, { ...position, gone: true });
  for (const split of [...free.keys()].slice(0, -MAX_GONE)) positions.delete(split);

  const vacated = new Set([...free.values()].map((position) => position.path));
  for (const file of left) {
    const path = resolve(file.path);
    stayed.set(file, { file, replaces: paths.has(path) && vacated.has(path), suspect: suspects.has(file) });
  }
  return [...moved, ...files.flatMap((file) => stayed.get(file) ?? [])];
}

/** Every pair of a file and a position that it continues: the furthest first, and then those that kept their name. */
async function compare(
  files: readonly Listed[],
  positions: ReadonlyMap<string, FilePosition>,
): Promise<{ matches: Match[]; suspects: Set<Listed> }> {
  const matches: Match[] = [];
  const suspects = new Set<Listed>();
  const byHead = new Map<string, string[]>();
  const lengths = new Set<number>();
  for (const [split, { head }] of files.length > 0 ? positions : []) {
    byHead.set(head[2], [...(byHead.get(head[2]) ?? []), split]);
    lengths.add(head[1]);
  }
  for (const listed of byHead.size > 0 ? files : []) {
    const file = await InputFile.open(listed.path);
    if (!file) continue;
    try {
      const head = await file.bytes(0, PRINT_BYTES);
      const alike = [...lengths].flatMap(
        (length) => (length <= head.length && byHead.get(checksum(head.subarray(0, length)))) || [],
      );
      for (const split of alike) {
        const position = positions.get(split) as FilePosition;
        if (position.line > 1) suspects.add(listed);
        if (await bears(file, position.mark)) matches.push({ file: listed, split, position });
      }
    } catch (error) {
      if (!(error instanceof CutShort)) throw error;
      suspects.add(listed);
    } finally {
      await file.close();
    }
  }
  const keptName = (match: Match): number => Number(match.position.path === resolve(match.file.path));
  return {
    matches: matches.sort((a, b) => b.position.offset - a.position.offset || keptName(b) - keptName(a)),
    suspects,
  };
}
