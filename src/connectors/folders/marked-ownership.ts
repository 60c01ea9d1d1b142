import { join } from 'node:path';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import { firstMarks, MARKER, type Marks, nextMarks, olderCopy } from './markers.js';
import { OwnerFile, type Ownership } from './ownership.js';
import type { Staging } from './staging.js';

/** For a folder on a disk with one writer. The owner file names the query, and a marker how far it has got. */
export class MarkedOwnership implements Ownership {
  /** Whether the folder has no marker, which is how a user says to take it as it is. */
  isUnmarked = true;
  mark: string | undefined;
  private readonly folder: string;
  private readonly owner: OwnerFile;
  private isClaimed: boolean;

  constructor(
    staging: Staging,
    extension: string,
    private readonly context: SinkContext,
  ) {
    this.folder = staging.folder;
    this.owner = new OwnerFile(staging, extension, context);
    this.isClaimed = context.receipt !== undefined;
  }

  /** The folder is listed only if it is not as expected, since it may be huge. */
  async verify(marks: Marks | undefined): Promise<void> {
    const { disk } = this.context;
    this.isUnmarked = false;
    for (const mark of marks && (await disk.exists(this.pathOf(this.owner.name))) ? marks : []) {
      this.mark = mark ?? undefined;
      if (mark !== null && (await disk.exists(this.pathOf(MARKER + mark)))) return;
    }
    const names = await disk.list(this.folder);
    this.owner.refuseOthers(names);
    if (this.isClaimed && !names.includes(this.owner.name)) throw this.owner.missing();
    this.mark = names.includes(this.owner.name)
      ? names.find((name) => name.startsWith(MARKER))?.slice(MARKER.length)
      : undefined;
    this.isUnmarked = this.mark === undefined;
    const refusal = this.mark === undefined ? undefined : olderCopy(this.folder, this.mark, marks, this.context, this);
    if (refusal) throw refusal;
  }

  async claim(): Promise<void> {
    const { disk } = this.context;
    if (this.isClaimed) return;
    await this.owner.write();
    for (const name of await disk.list(this.folder))
      if (name.startsWith(MARKER) && name !== MARKER + this.mark) await disk.remove(this.pathOf(name));
    if (this.mark === undefined) await this.advance(firstMarks(this.context.nextBatchId, this.context.name));
    await disk.syncFolder(this.folder);
    this.isClaimed = true;
  }

  marksFor(epoch: Epoch, writes: boolean): Marks {
    return nextMarks(this.mark, epoch, this.context.name, writes);
  }

  /** Returns whether the marker has moved, which lasts once the folder is synced. */
  async advance([, after]: Marks): Promise<boolean> {
    const { disk } = this.context;
    if (this.mark === after) return false;
    if (this.mark === undefined) await disk.writeNew(this.pathOf(MARKER + after), []);
    else await disk.rename(this.pathOf(MARKER + this.mark), this.pathOf(MARKER + after));
    this.mark = after;
    return true;
  }

  toTakeItAsItIs(risk: string): string {
    return `To go on anyway, ${risk}, remove ${this.pathOf(MARKER + this.mark)}.`;
  }

  private pathOf(name: string): string {
    return join(this.folder, name);
  }
}
