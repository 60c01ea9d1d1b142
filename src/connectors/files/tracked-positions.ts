import { checksum } from '../../base/hash.js';
import { sameJson } from '../../base/json.js';
import { Groups } from './groups.js';
import type { FilePosition } from './position.js';

/** Positions by split, path and first bytes. It remembers what has changed, so that a commit need not list them all. */
export class TrackedPositions {
  /** The splits whose files are there, by path. */
  readonly byPath = new Groups<string>();
  /** Splits by the checksum of their head, unless that is empty. */
  readonly byHead = new Groups<string>();
  /** The splits whose files have gone, the earliest first. */
  readonly gone = new Set<string>();
  /** Of those, the ones that no other file has replaced, by path. */
  private readonly goneByPath = new Groups<string>();
  private readonly bySplit = new Map<string, FilePosition>();
  /** For each lead, how many heads there are of each length. */
  private readonly lengths = new Map<string | undefined, Map<number, number>>();
  private changes = new Map<string, FilePosition | null>();
  private serial: number;

  constructor(stored: ReadonlyMap<string, FilePosition>) {
    for (const [split, position] of stored) this.add(split, position);
    this.serial = stored.size + 1;
  }

  get size(): number {
    return this.bySplit.size;
  }

  get(split: string): FilePosition | undefined {
    return this.bySplit.get(split);
  }

  set(split: string, position: FilePosition): void {
    if (this.bySplit.has(split) && sameJson(this.get(split), position)) return;
    this.remove(split);
    this.add(split, position);
    this.changes.set(split, position);
  }

  /** The split of the last file that had a path, unless another has replaced it. */
  lastAt(path: string): string | undefined {
    return this.byPath.get(path)[0] ?? this.goneByPath.get(path)[0];
  }

  /** Of the files that had one path, only the last can come back to it. */
  markGone(split: string, replaced?: true): void {
    const position = this.get(split) as FilePosition;
    for (const earlier of this.goneByPath.get(position.path))
      this.set(earlier, { ...(this.get(earlier) as FilePosition), replaced: true });
    this.set(split, { ...position, gone: true, replaced });
  }

  delete(split: string): void {
    this.remove(split);
    this.changes.set(split, null);
  }

  takeChanges(): ReadonlyMap<string, FilePosition | null> {
    const { changes } = this;
    this.changes = new Map();
    return changes;
  }

  /** No number is tried twice, so that one name in many folders takes no search. */
  freeSplit(name: string, reserved: ReadonlySet<string>): string {
    let split = name;
    while (this.bySplit.has(split) || reserved.has(split)) split = `${name}_${++this.serial}`;
    return split;
  }

  /** The keys of `byHead` that `bytes` start with. Leads leave few of the 4,096 lengths to try. */
  headsIn(bytes: Uint8Array): string[] {
    const leads: (string | undefined)[] = [undefined];
    for (let length = 1; length <= bytes.length; length *= 2) leads.push(checksum(bytes.subarray(0, length)));
    const lengths = new Set(leads.flatMap((lead) => [...(this.lengths.get(lead)?.keys() ?? [])]));
    return [...lengths]
      .filter((length) => length <= bytes.length)
      .map((length) => checksum(bytes.subarray(0, length)))
      .filter((sum) => this.byHead.has(sum));
  }

  private add(split: string, position: FilePosition): void {
    this.bySplit.set(split, position);
    if (position.gone) this.gone.add(split);
    if (!position.replaced) (position.gone ? this.goneByPath : this.byPath).add(position.path, split);
    if (position.head[1] === 0) return;
    this.byHead.add(position.head[2], split);
    this.countHead(position, 1);
  }

  private remove(split: string): void {
    const position = this.get(split);
    if (!position) return;
    this.bySplit.delete(split);
    this.gone.delete(split);
    this.byPath.delete(position.path, split);
    this.goneByPath.delete(position.path, split);
    if (position.head[1] === 0) return;
    this.byHead.delete(position.head[2], split);
    this.countHead(position, -1);
  }

  private countHead({ lead, head: [, length] }: FilePosition, change: number): void {
    const counts = this.lengths.get(lead) ?? new Map<number, number>();
    counts.set(length, (counts.get(length) ?? 0) + change);
    if (counts.get(length) === 0) counts.delete(length);
    if (counts.size === 0) this.lengths.delete(lead);
    else this.lengths.set(lead, counts);
  }
}
