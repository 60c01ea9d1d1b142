import { forEachConcurrently } from '../../../base/promises.js';
import { DAY, HOUR, NEVER } from '../../../base/time.js';
import type { OpenTable } from '../append.js';
import type { Remove } from '../log/actions.js';
import { hintedCheckpoint } from '../log/checkpoints.js';
import { readCommit } from '../log/commits.js';
import { checkWritable } from '../log/features.js';
import { checkpointName, commitName, LOG_FOLDER, listLog, versionOf } from '../log/files.js';
import { decodePath } from '../log/paths.js';
import type { Snapshot } from '../log/snapshot.js';
import { checkpointInterval, fileRetention, logRetention, typedStatsProperty } from '../properties.js';
import { isOurFile } from '../provenance.js';
import { actionsOf, encodeCheckpoint } from './write-checkpoint.js';

/** A large table gets its checkpoints less often, so that each commit pays for at most this many of their rows. */
const ROWS_FOR_EACH_COMMIT = 200;
/** The log is listed this often in its retention, so that each commit pays for at most this many names. */
const LISTINGS_IN_RETENTION = 30;

/** Writes checkpoints of the log, and deletes what the table's retention settings no longer keep. */
export class Housekeeping {
  /** The version at which this or another writer last wrote a checkpoint, as far as is known. */
  private lastVersion = -1;
  private known: Snapshot | undefined;
  private nextScan = Number.NEGATIVE_INFINITY;
  private nextListing = Number.NEGATIVE_INFINITY;

  /** What is not deleted by the time that `isOverdue` is left for a later run. */
  constructor(
    private readonly table: OpenTable,
    private readonly isOverdue: () => boolean,
  ) {}

  async run(snapshot: Snapshot): Promise<void> {
    if (snapshot !== this.known) this.lastVersion = snapshot.checkpointVersion;
    this.known = snapshot;
    if (!this.isDue(snapshot)) return;
    const { log } = this.table;
    if ((await log.refresh()) !== snapshot) return;
    checkWritable(snapshot);
    // Files go first: a checkpoint lacks expired tombstones, and nothing else remembers those files.
    await this.expireFiles(snapshot);
    const hinted = await hintedCheckpoint(log.storage);
    const isRecent =
      hinted > this.lastVersion && hinted <= snapshot.version && hinted > snapshot.version - this.interval(snapshot);
    this.lastVersion = isRecent ? hinted : await this.writeCheckpoint(snapshot);
    await this.expireLog(snapshot);
  }

  private get now(): number {
    return this.table.context.scheduler.now();
  }

  private interval(snapshot: Snapshot): number {
    const wanted = checkpointInterval(snapshot, this.table.context.compaction.table?.commits);
    return Math.max(wanted, (snapshot.files.size + snapshot.tombstones.size) / ROWS_FOR_EACH_COMMIT);
  }

  private isDue(snapshot: Snapshot): boolean {
    const commits = snapshot.version - Math.max(0, this.lastVersion);
    if (commits >= this.interval(snapshot)) return true;
    // A table with few commits must not keep its expired files until the next checkpoint.
    if (commits === 0 || this.now < this.nextScan) return false;
    this.nextScan = this.now + HOUR;
    return this.expired(snapshot, DAY).length > 0;
  }

  /** The tombstones that have expired, `margin` ago or more. */
  private expired(snapshot: Snapshot, margin: number): [string, Remove][] {
    const limit = this.now - fileRetention(snapshot) - margin;
    return [...snapshot.tombstones].filter(([, { deletionTimestamp = 0 }]) => deletionTimestamp < limit);
  }

  /** The files of other writers are left to their vacuum, which needs no tombstone to find them. */
  private async expireFiles(snapshot: Snapshot): Promise<void> {
    // A file that gained a deletion vector has a tombstone from then, though it was live for longer or still is.
    const hadVector = new Set(
      [...snapshot.tombstones.values()].flatMap((remove) => (remove.deletionVector ? decodePath(remove.path) : [])),
    );
    await forEachConcurrently(this.expired(snapshot, 0), async ([key, remove]) => {
      const name = decodePath(remove.path);
      if (this.isOverdue() || snapshot.tombstones.get(key) !== remove) return;
      if (isOurFile(name) && !snapshot.files.has(name) && !hadVector.has(name))
        await this.table.log.storage.remove(name);
      snapshot.tombstones.delete(key);
    });
  }

  /** Gives the version that it has dealt with. */
  private async writeCheckpoint(snapshot: Snapshot): Promise<number> {
    const { log, context } = this.table;
    const { version } = snapshot;
    const obstacle = typedStatsProperty(snapshot);
    if (obstacle) {
      context.warn(
        'delta-checkpoint',
        `${snapshot.location} gets no log checkpoints from this query, because of its property ${obstacle}. Have another writer make them.`,
      );
      return version;
    }
    const actions = actionsOf(snapshot);
    const bytes = await encodeCheckpoint(actions);
    // The table may have been replaced meanwhile.
    if ((await log.refresh()) !== snapshot) return version;
    if ((await log.storage.create(checkpointName(version), [bytes])) === 'created')
      await log.storage.writeLastCheckpoint(version, Buffer.from(JSON.stringify({ version, size: actions.length })));
    return version;
  }

  /** Deletes all that precedes the newest checkpoint whose own commit has expired. */
  private async expireLog(snapshot: Snapshot): Promise<void> {
    const { storage } = this.table.log;
    const retention = logRetention(snapshot);
    if (retention === NEVER || this.now < this.nextListing) return;
    this.nextListing = this.now + retention / LISTINGS_IN_RETENTION;
    const { commits, checkpoints } = await listLog(storage);
    let oldestKept = 0;
    for (const { version } of checkpoints) {
      const time = (await readCommit(storage, version))?.find(({ commitInfo }) => commitInfo)?.commitInfo?.timestamp;
      if (typeof time !== 'number') continue;
      if (time > this.now - retention) break;
      oldestKept = version;
    }
    if (!(commits[0] < oldestKept || checkpoints[0]?.version < oldestKept)) return;
    // One at a time and oldest first, which paused writers rely on: see table-log.ts.
    for (const version of commits.filter((commit) => commit < oldestKept)) {
      if (this.isOverdue()) return;
      await storage.remove(commitName(version));
    }
    await storage.sweep(LOG_FOLDER, (name) => versionOf(name.replace(/^\./, '')) < oldestKept);
  }
}
