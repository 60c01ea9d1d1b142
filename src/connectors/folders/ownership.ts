import { MillraceError, systemCode } from '../../base/errors.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import { isS3, placeIn, resolvePlace } from '../../storage/places.js';
import type { Staging } from './staging.js';

// All that these hidden files say is in their names, so each appears whole or not at all.
export const OWNER_START = '.millrace-owner-';
const OWNER = /^\.millrace-owner-(\w+)-(\w+)$/;

/**
 * The newest batch that wrote to a folder, as `<batch>-<attempt>-<sink>`: before a commit is published, and after.
 * A folder that has no marker has its place instead.
 */
export type Marks = readonly [before: string | null, after: string];

/** Ties an output folder to one query. */
export interface Ownership {
  /** Whether the user has said to take the folder as it is. */
  readonly isUnmarked: boolean;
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
  private readonly staging: Staging;
  private readonly extension: string;
  private readonly context: SinkContext;

  constructor(staging: Staging, extension: string, context: SinkContext) {
    this.staging = staging;
    this.extension = extension;
    this.context = context;
    this.name = `${OWNER_START}${extension}-${context.queryId}`;
  }

  /** Of two queries that write theirs at once, each sees the other's file or is seen by it. */
  async write(): Promise<void> {
    const { staging, name } = this;
    if (!isS3(staging.folder)) await this.context.disk.makeFolder(staging.folder);
    await staging.write(name, []).catch((error) => {
      if (systemCode(error) !== 'EEXIST') throw error;
    });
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
            `Use the checkpoint that wrote it, or write to a new folder. To add to it anyway, which may repeat rows, remove ${placeIn(folder, other)}.`,
          ];
    throw new MillraceError('OUTPUT_IN_USE', `${folder} ${cause}.\n${remedy}`);
  }

  missing(): MillraceError {
    const { folder } = this.staging;
    return new MillraceError(
      'OUTPUT_MISSING',
      `${folder} is not the folder that the checkpoint ${this.context.checkpoint} has written to, or it was removed, so it would lack the rows so far.\n` +
        `Put that folder back, or remove the checkpoint to start again. To go on without those rows, create the empty file ${placeIn(folder, this.name)}.`,
    );
  }

  private isOthers(name: string): boolean {
    return name !== this.name && OWNER.test(name);
  }
}

/** By the owner file alone. A marker would need a rename, and one writer. */
export class PlainOwnership implements Ownership {
  readonly isUnmarked = false;
  private readonly staging: Staging;
  private readonly owner: OwnerFile;
  private isClaimed: boolean;

  constructor(staging: Staging, extension: string, context: SinkContext) {
    this.staging = staging;
    this.owner = new OwnerFile(staging, extension, context);
    this.isClaimed = context.receipt !== undefined;
  }

  async verify(): Promise<void> {
    const { staging, owner } = this;
    if (await staging.has(owner.name)) return;
    owner.refuseOthers(await staging.list(OWNER_START));
    if (this.isClaimed) throw owner.missing();
  }

  async claim(): Promise<void> {
    if (!this.isClaimed) await this.owner.write();
    this.isClaimed = true;
  }

  marksFor(): Marks {
    return [null, resolvePlace(this.staging.folder)];
  }

  async advance(): Promise<boolean> {
    return true;
  }

  toTakeItAsItIs(): string {
    return 'There is no other way on with this checkpoint.';
  }
}
