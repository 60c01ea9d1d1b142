import { basename, dirname, resolve, sep } from 'node:path';
import { unescape as percentDecoded } from 'node:querystring';
import type { ConstantColumns } from '../../formats/dialect.js';
import { OWNER_PREFIX } from '../folders/ownership.js';
import { LAYOUT_PREFIX } from '../folders/parquet-layout.js';
import { isTruncated, NULL_VALUE } from '../folders/partitions.js';
import type { FileTree } from './file-tree.js';
import { namesIn } from './listing.js';

const PARTITION = /^([^=]+)=(.*)$/s;
const MOST_CACHED = 1000;

/** Files with the same bytes have other rows if their folders give them other values. */
export function inOnePartition(a: string, b: string): boolean {
  if (!a.includes('=') || !b.includes('=')) return true;
  const partitionOf = (path: string): string =>
    dirname(path)
      .split(sep)
      .filter((name) => PARTITION.test(name))
      .join(sep);
  return partitionOf(a) === partitionOf(b);
}

/** A partition of one of our own outputs. */
interface OwnLevel {
  /** The letters of the output's layout, from this level on. Undefined where its files have all their columns. */
  readonly letters: string | undefined;
}

/** The columns that folders named `name=value` give their files, as Hive and Spark write them. */
export class FolderColumns {
  private readonly levels = new Map<string, OwnLevel | undefined>();

  constructor(private readonly tree: FileTree) {}

  /** Only folders below the given path count, but for those of our own output, which has all its columns from anywhere. */
  of(path: string): ConstantColumns | undefined {
    const start = dirname(resolve(path));
    if (!start.includes('=')) return undefined;
    const partitions: string[] = [];
    for (let folder = start; this.ownLevel(folder); folder = dirname(folder))
      if (givesColumn(basename(folder), this.ownLevel(folder)?.letters)) partitions.unshift(folder);
    for (let [folder] = this.tree.folders.get(start); folder?.parent; folder = folder.parent)
      if (PARTITION.test(basename(folder.key)) && !this.ownLevel(folder.key)) partitions.unshift(folder.key);
    return partitions.length > 0
      ? partitions.map((partition) => constantOf(partition, this.ownLevel(partition) !== undefined))
      : undefined;
  }

  private ownLevel(partition: string): OwnLevel | undefined {
    if (!PARTITION.test(basename(partition))) return undefined;
    const folder = dirname(partition);
    if (this.levels.has(folder)) return this.levels.get(folder);
    const names = namesIn(folder);
    const layout = names.find((name) => name.startsWith(LAYOUT_PREFIX));
    const above = this.ownLevel(folder);
    const level = names.some((name) => name.startsWith(OWNER_PREFIX))
      ? { letters: layout?.slice(LAYOUT_PREFIX.length) }
      : above && { letters: above.letters?.slice(1) };
    if (this.levels.size === MOST_CACHED) this.levels.clear();
    this.levels.set(folder, level);
    return level;
  }
}

/** A day is no column of the rows, and a file keeps a column that its folder's name has cut. */
function givesColumn(name: string, letters: string | undefined): boolean {
  return letters !== undefined && !isTruncated(name) && !(letters.startsWith('d') && name.includes('_day='));
}

function constantOf(partition: string, isOwn: boolean): ConstantColumns[number] {
  const [, name, value] = PARTITION.exec(basename(partition)) ?? [];
  return [percentDecoded(name), value === NULL_VALUE || value === '' ? null : percentDecoded(value), isOwn];
}
