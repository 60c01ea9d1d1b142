import { join } from 'node:path';
import { MARKER_PREFIX, markersIn, Ownership } from './ownership.js';
import type { MarkerMove } from './receipts.js';

/** For a folder on a disk whose checkpoint is locked. It has one writer and one marker, which moves by a rename. */
export class ExclusiveOwnership extends Ownership {
  protected readonly suffix = '';

  /** The folder may be huge, so it is listed only if the expected files are not there. */
  async verify(move: MarkerMove | undefined): Promise<void> {
    const { directory, ownerFile } = this;
    this.isMarkerRemoved = false;
    for (const marker of move && (await directory.has(ownerFile)) ? move : []) {
      if (marker === null || !(await directory.has(MARKER_PREFIX + marker))) continue;
      this.markers = [marker];
      return;
    }
    const names = await directory.list('');
    this.checkOwner(names);
    this.markers = names.includes(ownerFile) ? markersIn(names).slice(0, 1) : [];
    this.isMarkerRemoved = this.marker === undefined;
    this.checkMarker(move);
  }

  /** The move is durable once the folder is synced, which publishing does first. */
  async moveMarker(to: string): Promise<boolean> {
    const { disk } = this.context;
    const pathOf = (marker: string): string => join(this.directory.location, MARKER_PREFIX + marker);
    if (this.marker === to) return false;
    if (this.marker === undefined) await disk.writeNew(pathOf(to), []);
    else await disk.rename(pathOf(this.marker), pathOf(to));
    this.markers = [to];
    return true;
  }

  /** Also removes the markers that an earlier owner of the folder has left. */
  protected override async writeFirstMarker(): Promise<void> {
    const { directory } = this;
    for (const marker of markersIn(await directory.list(MARKER_PREFIX)))
      if (marker !== this.marker) await directory.remove(MARKER_PREFIX + marker);
    await super.writeFirstMarker();
    await this.context.disk.syncFolder(directory.location);
  }
}
