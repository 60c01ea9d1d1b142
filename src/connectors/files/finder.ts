import { resolve } from 'node:path';
import type { ReadContext } from './file-chunks.js';
import type { FileTree } from './file-tree.js';
import { InputFile } from './input-file.js';
import { addsToName, fileAt, siblingsOf } from './listing.js';
import { continues, type FilePosition, type Spot } from './position.js';
import { findRows, isUnedited, moveSpot } from './replacement.js';

/** An open file that has all the rows up to a position, whose offset was `end`. */
export interface Found {
  readonly file: InputFile;
  readonly end: number;
  /** Where a range of those rows is now. */
  place(from: Spot, to: Spot): { from: Spot; end: number };
}

/** Finds the files of a planned batch, which may have been renamed or exported again. It lists the input once. */
export class Finder {
  private readonly byStamp: ReadonlyMap<string | undefined, string>;

  constructor(
    private readonly tree: FileTree,
    private readonly context: ReadContext,
  ) {
    tree.refreshAll();
    this.byStamp = new Map([...tree.inputs.values()].map(({ stamp, path }) => [stamp, path]));
  }

  async find(position: FilePosition): Promise<Found | undefined> {
    const own = (this.tree.inputs.get(position.path) ?? fileAt(position.path))?.path;
    for (const path of this.candidates(position, own)) {
      const file = path === undefined ? undefined : InputFile.open(path);
      const place =
        file &&
        (await this.placeIn(file, position, path === own || addsToName(position.path, resolve(path as string))).catch(
          () => undefined,
        ));
      if (file && place) return { file, end: position.offset, place };
      await file?.close();
    }
    return undefined;
  }

  private async placeIn(
    file: InputFile,
    position: FilePosition,
    hasName: boolean,
  ): Promise<Found['place'] | undefined> {
    if ((await continues(file, position)) && (await isUnedited(file, position, this.context)))
      return (from, to) => ({ from, end: to.offset });
    const now = hasName ? await findRows(file, position, this.context) : undefined;
    const before = position.rows?.start;
    const after = now?.rows?.start;
    if (!now || !before || !after) return undefined;
    return (from, to) => ({
      from: moveSpot(from, before, after),
      end: Math.min(now.offset, moveSpot(to, before, after).offset),
    });
  }

  private *candidates({ path, stamp }: FilePosition, own: string | undefined): Generator<string | undefined> {
    yield own;
    yield this.byStamp.get(stamp);
    for (const listed of this.tree.inputs.values()) if (listed.path !== own) yield listed.path;
    for (const sibling of siblingsOf([path])) yield fileAt(sibling)?.path;
  }
}
