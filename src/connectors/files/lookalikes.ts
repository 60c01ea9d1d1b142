import { checksum } from '../../base/hash.js';
import type { InputFile } from './input-file.js';
import type { Listed } from './listing.js';
import { type FilePosition, PRINT_BYTES } from './position.js';
import { crcOf } from './row-digest.js';
import type { TrackedPositions } from './tracked-positions.js';

export interface Known {
  readonly split: string;
  readonly position: FilePosition;
}

/** The positions that have one mark: those that a file may claim, and the paths of two whose files are there. */
interface Borne {
  readonly free: Known[];
  readonly present: string[];
}

function entryOf<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as V;
}

/** Known files that start in the same way. */
class Alike {
  /** The paths of those that are there. */
  readonly present = new Set<string>();
  /** The size of the longest that has rows. */
  longestWithRows = -1;
  /** By the mark's range and then its checksum, so that a file is hashed once for each range. */
  private readonly marks = new Map<string, { start: number; end: number; bySum: Map<string, Borne> }>();

  add(known: Known, isFree: boolean, size: number): void {
    const { path, gone, line, mark } = known.position;
    const [start, end, sum] = mark;
    const { bySum } = entryOf(this.marks, `${start} ${end}`, () => ({ start, end, bySum: new Map<string, Borne>() }));
    const borne = entryOf(bySum, sum, () => ({ free: [], present: [] }));
    if (isFree) borne.free.push(known);
    if (!gone) this.present.add(path);
    if (!gone && line > 1 && borne.present.length < 2) borne.present.push(path);
    if (line > 1) this.longestWithRows = Math.max(this.longestWithRows, size);
  }

  /** Those of which the file has the last bytes that were read. `present` has only those that it goes on from. */
  async borneBy(file: InputFile): Promise<Borne> {
    const found: Borne[] = [];
    for (const { start, end, bySum } of this.marks.values()) {
      const borne = file.isUnpacked && end > file.size ? undefined : bySum.get(checksum(await file.peek(start, end)));
      const hasMore = borne && borne.present.length > 0 && (await file.peek(end, end + 1)).length > 0;
      if (borne) found.push(hasMore ? borne : { free: borne.free, present: [] });
    }
    return { free: found.flatMap(({ free }) => free), present: found.flatMap(({ present }) => present) };
  }
}

/** The files with one head. Under a long header that is all of them, so they are divided again by their first rows. */
type Family = Map<string, { readonly start: number; readonly end: number; readonly byCrc: Map<number, Alike> }>;

/** Finds the known files that a file starts like, at a cost that does not grow with the number of the others. */
export class Lookalikes {
  private readonly families = new Map<string, Family>();

  constructor(
    private readonly positions: TrackedPositions,
    private readonly isFree: (split: string) => boolean,
    private readonly fileAt: (path: string) => Listed | undefined,
  ) {}

  async of(file: InputFile): Promise<Alike[]> {
    const found: Alike[] = [];
    for (const head of this.positions.headsIn(await file.peek(0, PRINT_BYTES))) {
      for (const { start, end, byCrc } of entryOf(this.families, head, () => this.familyOf(head)).values()) {
        const alike = byCrc.get(crcOf(await file.peek(start, end)));
        if (alike) found.push(alike);
      }
    }
    return found;
  }

  private familyOf(head: string): Family {
    const family: Family = new Map();
    for (const split of this.positions.byHead.get(head)) {
      const position = this.positions.get(split) as FilePosition;
      const [start, end, crc] = position.opening ?? [0, 0, 0];
      const { byCrc } = entryOf(family, `${start} ${end}`, () => ({ start, end, byCrc: new Map<number, Alike>() }));
      const size = Math.max(position.mark[1], position.gone ? 0 : (this.fileAt(position.path)?.size ?? 0));
      entryOf(byCrc, crc, () => new Alike()).add({ split, position }, this.isFree(split), size);
    }
    return family;
  }
}
