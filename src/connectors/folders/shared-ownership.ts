import { forEachConcurrently } from '../../base/promises.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import { joinLocation } from '../../storage/locations.js';
import { batchOfMark, firstMarks, isMark, MARKER, type Marks, nextMarks, olderCopy } from './markers.js';
import { OwnerFile, type Ownership } from './ownership.js';
import type { Staging } from './staging.js';

const OWNER_OR_MARKER = '.millrace-';

/**
 * For a folder on S3, or with a checkpoint that has no lock. Each task has its own markers. They are created and removed
 * but never renamed, and the highest counts, so one that a paused owner adds later changes nothing.
 */
export class SharedOwnership implements Ownership {
  isUnmarked = false;
  private readonly owner: OwnerFile;
  /** Tells this task's markers from those of other tasks and queries. */
  private readonly suffix: string;
  private isClaimed: boolean;
  /** Those that the folder has, newest first. */
  private found: string[] = [];

  constructor(
    private readonly staging: Staging,
    extension: string,
    private readonly context: SinkContext,
  ) {
    this.owner = new OwnerFile(staging, extension, context);
    this.suffix = `-${context.queryId.slice(0, 8)}${context.task === undefined ? '' : `-${context.task}`}`;
    this.isClaimed = context.receipt !== undefined;
  }

  get mark(): string | undefined {
    return this.found[0];
  }

  async verify(given: Marks | undefined): Promise<void> {
    const { staging, owner, mark } = this;
    if (mark !== undefined && mark === given?.[1] && (await staging.has(MARKER + mark))) return;
    const names = await staging.list(OWNER_OR_MARKER);
    if (!names.includes(owner.name)) {
      owner.refuseOthers(names);
      if (this.isClaimed) throw owner.missing();
    }
    const marks = given && isMark(given[1]) ? given : undefined;
    const listed = names.flatMap((name) => (name.startsWith(MARKER) ? name.slice(MARKER.length) : []));
    const found = listed.filter((each) => each.endsWith(this.suffix) || marks?.includes(each));
    // A listing can miss both of two markers while another owner replaces one by the other.
    for (const each of marks && !found.includes(marks[1]) ? marks : [])
      if (each !== null && !found.includes(each) && (await staging.has(MARKER + each))) found.push(each);
    this.found = found.sort((a, b) => batchOfMark(b) - batchOfMark(a));
    this.isUnmarked = marks !== undefined && found.length === 0;
    const refusal =
      this.mark === undefined ? undefined : olderCopy(staging.folder, this.mark, marks, this.context, this);
    if (refusal) throw refusal;
  }

  async claim(): Promise<void> {
    if (this.isClaimed) return;
    await this.owner.write();
    if (this.mark === undefined)
      await this.advance(firstMarks(this.context.nextBatchId, this.context.name + this.suffix));
    this.isClaimed = true;
  }

  marksFor(epoch: Epoch, writes: boolean): Marks {
    return nextMarks(this.mark, epoch, this.context.name + this.suffix, writes);
  }

  async advance([, after]: Marks): Promise<boolean> {
    if (this.mark === after || !isMark(after)) return false;
    await this.staging.touch(MARKER + after);
    await forEachConcurrently(this.found, (mark) => this.staging.remove(MARKER + mark));
    this.found = [after];
    return true;
  }

  toTakeItAsItIs(risk: string): string {
    if (this.found.length === 0) return 'There is no other way on with this checkpoint.';
    const paths = this.found.map((mark) => joinLocation(this.staging.folder, MARKER + mark));
    return `To go on anyway, ${risk}, remove ${paths.join(' and ')}.`;
  }
}
