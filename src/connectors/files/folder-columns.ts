import { basename, dirname, resolve, sep } from 'node:path';
import { unescape as percentDecoded } from 'node:querystring';
import type { Constants } from '../../formats/constant-columns.js';
import { OWNER_START } from '../folders/ownership.js';
import { NULL_VALUE } from '../folders/partitions.js';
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

/** The columns that folders named `name=value` give their files, as Hive and Spark write them. */
export class FolderColumns {
  private readonly tree: FileTree;
  private readonly outputs = new Map<string, boolean>();

  constructor(tree: FileTree) {
    this.tree = tree;
  }

  /** Only folders below the given path count. */
  of(path: string): Constants | undefined {
    if (!path.includes('=')) return undefined;
    const constants: [string, string | null][] = [];
    for (let [folder] = this.tree.folders.get(dirname(resolve(path))); folder?.parent; folder = folder.parent) {
      const [, name, value] = PARTITION.exec(basename(folder.key)) ?? [];
      if (name !== undefined && !this.isInOutput(folder.key))
        constants.unshift([percentDecoded(name), value === NULL_VALUE || value === '' ? null : percentDecoded(value)]);
    }
    return constants.length > 0 ? constants : undefined;
  }

  /** Our own files keep all their columns, and their folders may be named by a day or by a value that was cut. */
  private isInOutput(partition: string): boolean {
    const folder = dirname(partition);
    const known = this.outputs.get(folder);
    if (known !== undefined) return known;
    const isOutput =
      namesIn(folder).some((name) => name.startsWith(OWNER_START)) ||
      (PARTITION.test(basename(folder)) && this.isInOutput(folder));
    if (this.outputs.size === MOST_CACHED) this.outputs.clear();
    this.outputs.set(folder, isOutput);
    return isOutput;
  }
}
