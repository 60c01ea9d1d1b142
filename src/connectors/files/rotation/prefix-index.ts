import { checksum } from '../../../base/hash.js';
import { crcOf, FINGERPRINT_BYTES } from '../chunks/fingerprints.js';
import type { InputFile } from '../chunks/input-file.js';
import type { FileTree } from '../discovery/file-tree.js';
import type { PositionIndex } from '../position-index.js';
import type { FilePosition } from '../stored-positions.js';

export interface SplitPosition {
  readonly split: string;
  readonly position: FilePosition;
}

/** The positions that have the same `mark`. */
interface MarkGroup {
  readonly unclaimed: SplitPosition[];
  /** The paths of up to two of their files that still exist and have rows. */
  readonly existing: string[];
}

/** Values by the checksum of a range of bytes. The range comes first, so that a file is hashed once for each range. */
class ChecksumMap<Sum, Value> {
  readonly ranges = new Map<string, { start: number; end: number; bySum: Map<Sum, Value> }>();

  getOrAdd([start, end, sum]: readonly [number, number, Sum], make: () => Value): Value {
    const { bySum } = getOrAdd(this.ranges, `${start} ${end}`, () => ({ start, end, bySum: new Map<Sum, Value>() }));
    return getOrAdd(bySum, sum, make);
  }
}

function getOrAdd<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  const value = map.get(key) ?? make();
  map.set(key, value);
  return value;
}

/** The positions of files that start with the same bytes. */
class PrefixGroup {
  /** The paths of the files that still exist. */
  readonly existing = new Set<string>();
  /** The size of the longest file that has rows. */
  maxSize = -1;
  private readonly byMark = new ChecksumMap<string, MarkGroup>();

  add(member: SplitPosition, isUnclaimed: boolean, size: number): void {
    const { path, gone, line, mark } = member.position;
    const { unclaimed, existing } = this.byMark.getOrAdd(mark, () => ({ unclaimed: [], existing: [] }));
    if (isUnclaimed) unclaimed.push(member);
    if (!gone) this.existing.add(path);
    if (!gone && line > 1 && existing.length < 2) existing.push(path);
    if (line > 1) this.maxSize = Math.max(this.maxSize, size);
  }

  /** The positions whose `mark` the file has. `existing` lists only those after which the file has more bytes. */
  async matchMarks(file: InputFile): Promise<MarkGroup> {
    const found: MarkGroup[] = [];
    for (const { start, end, bySum } of this.byMark.ranges.values()) {
      const group = file.isSeekable && end > file.size ? undefined : bySum.get(checksum(await file.peek(start, end)));
      const hasMore = group && group.existing.length > 0 && (await file.peek(end, end + 1)).length > 0;
      if (group) found.push(hasMore ? group : { ...group, existing: [] });
    }
    return { unclaimed: found.flatMap((group) => group.unclaimed), existing: found.flatMap((group) => group.existing) };
  }
}

/** Finds the positions of files that start as a given file does, at a cost that does not grow with the other files. */
export class PrefixIndex {
  /** Files with one long header all have the same `head`, so they are divided again by their `opening`. */
  private readonly byHead = new Map<string, ChecksumMap<number, PrefixGroup>>();

  constructor(
    private readonly tree: FileTree,
    private readonly positions: PositionIndex,
    private readonly unclaimed: ReadonlyMap<string, FilePosition>,
  ) {}

  async groupsOf(file: InputFile): Promise<PrefixGroup[]> {
    const found: PrefixGroup[] = [];
    for (const head of this.positions.headsIn(await file.peek(0, FINGERPRINT_BYTES))) {
      for (const { start, end, bySum } of getOrAdd(this.byHead, head, () => this.indexHead(head)).ranges.values()) {
        const group = bySum.get(crcOf(await file.peek(start, end)));
        if (group) found.push(group);
      }
    }
    return found;
  }

  private indexHead(head: string): ChecksumMap<number, PrefixGroup> {
    const byOpening = new ChecksumMap<number, PrefixGroup>();
    for (const split of this.positions.byHead.get(head)) {
      const position = this.positions.at(split);
      const size = Math.max(position.mark[1], position.gone ? 0 : (this.tree.fileAt(position.path)?.size ?? 0));
      const group = byOpening.getOrAdd(position.opening ?? [0, 0, 0], () => new PrefixGroup());
      group.add({ split, position }, this.unclaimed.has(split), size);
    }
    return byOpening;
  }
}
