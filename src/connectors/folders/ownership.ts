import { MillraceError } from '../../base/errors.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import { isS3, joinLocation } from '../../storage/locations.js';
import type { Marks } from './markers.js';
import type { Staging } from './staging.js';

// All that these hidden files say is in their names, so each appears whole or not at all.
export const OWNER_START = '.millrace-owner-';
const OWNER = /^\.millrace-owner-(\w+)-(\w+)$/;

/** Ties an output folder to one query. */
export interface Ownership {
  /** Whether the user has said to take the folder as it is. */
  readonly isUnmarked: boolean;
  /** The folder's marker, when it was last verified or moved. */
  readonly mark: string | undefined;
  /** Refuses a folder that is not as the last commit left it. */
  verify(marks: Marks | undefined): Promise<void>;
  /** Not before the first batch, so that a query that fails at once leaves nothing behind. */
  claim(): Promise<void>;
  marksFor(epoch: Epoch, writes: boolean): Marks;
  /** Returns whether the commit with these marks may have something to publish. */
  advance(marks: Marks): Promise<boolean>;
  /** The way on from a folder that does not fit its checkpoint. */
  toTakeItAsItIs(risk: string): string;
}

/** The hidden file that names a folder's query. */
export class OwnerFile {
  readonly name: string;

  constructor(
    private readonly staging: Staging,
    private readonly extension: string,
    private readonly context: SinkContext,
  ) {
    this.name = `${OWNER_START}${extension}-${context.queryId}`;
  }

  /** Of two queries that write theirs at once, each sees the other's file or is seen by it. */
  async write(): Promise<void> {
    const { staging, name } = this;
    if (!isS3(staging.folder)) await this.context.disk.makeFolder(staging.folder);
    await staging.touch(name);
    const names = await staging.list(OWNER_START);
    if (names.some((each) => this.isOthers(each))) await staging.remove(name);
    this.refuseOthers(names);
  }

  refuseOthers(names: readonly string[]): void {
    const { queryId, checkpoint } = this.context;
    const { folder } = this.staging;
    const [other, extension, id] = OWNER.exec(names.find((name) => this.isOthers(name)) ?? '') ?? [];
    if (other === undefined) return;
    const [cause, remedy] =
      id === queryId
        ? [
            `holds this query's output as ${extension}, not ${this.extension}`,
            `Keep to ${extension}, or write to a new folder.`,
          ]
        : [
            `holds the output of another query than the one in ${checkpoint}`,
            `Use the checkpoint that wrote it, or write to a new folder. To add to it anyway, which may repeat rows, remove ${joinLocation(folder, other)}.`,
          ];
    throw new MillraceError('OUTPUT_IN_USE', `${folder} ${cause}.\n${remedy}`);
  }

  missing(): MillraceError {
    const { folder } = this.staging;
    return new MillraceError(
      'OUTPUT_MISSING',
      `${folder} is not the folder that the checkpoint ${this.context.checkpoint} has written to, or it was removed, so it would lack the rows so far.\n` +
        `Put that folder back, or remove the checkpoint to start again. To go on without those rows, create the empty file ${joinLocation(folder, this.name)}.`,
    );
  }

  private isOthers(name: string): boolean {
    return name !== this.name && OWNER.test(name);
  }
}
