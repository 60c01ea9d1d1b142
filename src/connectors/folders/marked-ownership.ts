import { join } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import { type Marks, OwnerFile, type Ownership } from './ownership.js';
import type { Staging } from './staging.js';

const MARKER = '.millrace-batch-';

export function markerNames(marks: Marks): string[] {
  return marks.flatMap((mark) => (mark === null ? [] : MARKER + mark));
}

/** For a folder on a disk with one writer. The owner file names the query, and a marker how far it has got. */
export class MarkedOwnership implements Ownership {
  /** Whether the folder has no marker, which is how a user says to take it as it is. */
  isUnmarked = true;
  private readonly folder: string;
  private readonly context: SinkContext;
  private readonly owner: OwnerFile;
  private isClaimed: boolean;
  private mark: string | undefined;

  constructor(staging: Staging, extension: string, context: SinkContext) {
    this.folder = staging.folder;
    this.context = context;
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
    if (this.mark !== undefined) this.refuseCopies(this.mark, marks);
  }

  async claim(): Promise<void> {
    const { disk } = this.context;
    if (this.isClaimed) return;
    await this.owner.write();
    for (const name of await disk.list(this.folder))
      if (name.startsWith(MARKER) && name !== MARKER + this.mark) await disk.remove(this.pathOf(name));
    await disk.syncFolder(this.folder);
    this.isClaimed = true;
  }

  marksFor({ batchId, attempt }: Epoch, writes: boolean): Marks {
    return [
      this.mark ?? null,
      writes || this.mark === undefined ? `${batchId}-${attempt}-${this.context.name}` : this.mark,
    ];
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

  /** One of the two was put back from a backup. */
  private refuseCopies(mark: string, marks: Marks | undefined): void {
    const { checkpoint, nextBatchId } = this.context;
    const batch = Number.parseInt(mark, 10);
    // A sink that the job has been without goes on from where it was.
    if (!marks && batch < nextBatchId) return;
    if (marks && batch < Number.parseInt(marks[1], 10)) {
      throw new MillraceError(
        'OUTPUT_MISSING',
        `${this.folder} ends with batch ${batch}, and the checkpoint ${checkpoint} has written later ones to it, so it is an older copy.\n` +
          `Put the newer folder back, or a checkpoint that is as old. ${this.toTakeItAsItIs('without the rows in between')}`,
      );
    }
    throw new MillraceError(
      'OUTPUT_IN_USE',
      `${this.folder} holds the output of a batch ${batch} that the checkpoint ${checkpoint} does not know, so that is an older copy, or has lost files.\n` +
        `Use the newer checkpoint, or put back a folder that is as old. ${this.toTakeItAsItIs('which may repeat rows')}`,
    );
  }
}
