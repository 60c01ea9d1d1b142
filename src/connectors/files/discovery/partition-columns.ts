import { basename, dirname, resolve, sep } from 'node:path';
import { unescape as percentDecoded } from 'node:querystring';
import type { ConstantColumns } from '../../../formats/dialect.js';
import { OWNER_PREFIX } from '../../folders/ownership.js';
import { LAYOUT_PREFIX } from '../../folders/parquet-layout.js';
import { isTruncated, NULL_VALUE } from '../../folders/partitions.js';
import { listNames } from './file-stat.js';
import type { FileTree } from './file-tree.js';

const PARTITION = /^([^=]+)=(.*)$/s;
const MAX_CACHED = 1000;

/** Files with the same bytes have other rows if their folders give them other values. */
export function inSamePartition(a: string, b: string): boolean {
  if (!a.includes('=') || !b.includes('=')) return true;
  const partitionOf = (path: string): string =>
    dirname(path)
      .split(sep)
      .filter((name) => PARTITION.test(name))
      .join(sep);
  return partitionOf(a) === partitionOf(b);
}

/** A level of partition folders in an output that millrace wrote. */
interface OutputLevel {
  /** The letters of the output's layout, from this level on. Undefined if its files have all their columns. */
  readonly letters: string | undefined;
}

/** The columns that folders named `name=value` give their files, as Hive and Spark write them. */
export class PartitionColumns {
  private readonly levels = new Map<string, OutputLevel | undefined>();

  constructor(private readonly tree: FileTree) {}

  /** Only folders below the given path count, except in millrace's own output, whose files need them all. */
  of(path: string): ConstantColumns | undefined {
    const start = dirname(resolve(path));
    if (!start.includes('=')) return undefined;
    const partitions: string[] = [];
    for (let folder = start; this.outputLevel(folder); folder = dirname(folder))
      if (givesColumn(basename(folder), this.outputLevel(folder)?.letters)) partitions.unshift(folder);
    for (let [folder] = this.tree.folders.get(start); folder?.parent; folder = folder.parent)
      if (PARTITION.test(basename(folder.key)) && !this.outputLevel(folder.key)) partitions.unshift(folder.key);
    return partitions.length > 0
      ? partitions.map((partition) => constantOf(partition, this.outputLevel(partition) !== undefined))
      : undefined;
  }

  private outputLevel(partition: string): OutputLevel | undefined {
    if (!PARTITION.test(basename(partition))) return undefined;
    const folder = dirname(partition);
    if (this.levels.has(folder)) return this.levels.get(folder);
    const names = listNames(folder);
    const layout = names.find((name) => name.startsWith(LAYOUT_PREFIX));
    const above = this.outputLevel(folder);
    const level = names.some((name) => name.startsWith(OWNER_PREFIX))
      ? { letters: layout?.slice(LAYOUT_PREFIX.length) }
      : above && { letters: above.letters?.slice(1) };
    if (this.levels.size === MAX_CACHED) this.levels.clear();
    this.levels.set(folder, level);
    return level;
  }
}

/** A `_day=` folder is no column of the rows, and a value that was cut for a folder's name stays in the file. */
function givesColumn(name: string, letters: string | undefined): boolean {
  return letters !== undefined && !isTruncated(name) && !(letters.startsWith('d') && name.includes('_day='));
}

function constantOf(partition: string, isOutput: boolean): ConstantColumns[number] {
  const [, name, value] = PARTITION.exec(basename(partition)) ?? [];
  return [percentDecoded(name), value === NULL_VALUE || value === '' ? null : percentDecoded(value), isOutput];
}
