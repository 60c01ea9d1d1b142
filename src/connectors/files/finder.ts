import type { FileTree } from './file-tree.js';
import { InputFile } from './input-file.js';
import { fileAt, siblingsOf } from './listing.js';
import { continues, type FilePosition } from './position.js';

/** Finds the files of a planned batch, which may have been renamed since. It lists the input once for all of them. */
export class Finder {
  private readonly tree: FileTree;
  private readonly byStamp: ReadonlyMap<string | undefined, string>;

  constructor(tree: FileTree) {
    this.tree = tree;
    tree.refreshAll();
    this.byStamp = new Map([...tree.inputs.values()].map(({ stamp, path }) => [stamp, path]));
  }

  async find(position: FilePosition): Promise<InputFile | undefined> {
    for (const path of this.candidates(position)) {
      const file = path === undefined ? undefined : await InputFile.open(path);
      if (file && (await continues(file, position).catch(() => false))) return file;
      await file?.close();
    }
    return undefined;
  }

  private *candidates({ path, stamp }: FilePosition): Generator<string | undefined> {
    yield (this.tree.inputs.get(path) ?? fileAt(path))?.path;
    yield this.byStamp.get(stamp);
    for (const listed of this.tree.inputs.values()) yield listed.path;
    for (const sibling of siblingsOf([path])) yield fileAt(sibling)?.path;
  }
}
