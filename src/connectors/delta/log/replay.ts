import { hasCode, MillraceError, messageOf } from '../../../base/errors.js';
import { allSettledOrThrow } from '../../../base/promises.js';
import { printable } from '../../../base/text.js';
import type { Action } from './actions.js';
import { hintedCheckpoint, readCheckpoint } from './checkpoints.js';
import { readCommit } from './commits.js';
import { unreadableTable } from './features.js';
import { type CheckpointFiles, commitName, damagedLog, type LogListing, type LogStorage, listLog } from './files.js';
import { Snapshot } from './snapshot.js';

const CONCURRENT_READS = 16;
const LISTINGS = 3;

/**
 * The table at its latest version, or at `version`. Undefined if the folder has no log. It fails with `INPUT_GONE` if
 * the log does not have that version. The caller checks the table's features.
 */
export async function loadSnapshot(storage: LogStorage, version?: number): Promise<Snapshot | undefined> {
  let from = storage.listFrom && version === undefined ? await hintedCheckpoint(storage) : 0;
  // Another writer may expire what was listed, and a listing may miss a commit that is made while it runs.
  for (let attempt = 1; ; attempt++, from = 0) {
    const listing = await listLog(storage, from);
    if (listing.latest < 0 && from === 0) return undefined;
    const result = await replay(storage, listing, version ?? listing.latest);
    if (result instanceof Snapshot) return result;
    if (attempt < LISTINGS) continue;
    if (listing.hasV2Checkpoints) throw unreadableTable(storage.locate(''), 'the feature "v2Checkpoint"');
    if (version === undefined) throw result;
    throw new MillraceError(
      'INPUT_GONE',
      `The log of the Delta table ${storage.locate('')} does not give its version ${version}: ${result.fault}`,
      { cause: result },
    );
  }
}

/** Tries each checkpoint from the newest on, and last the commits alone. Gives the first failure if none does. */
async function replay(storage: LogStorage, listing: LogListing, version: number): Promise<Snapshot | MillraceError> {
  const checkpoints = listing.checkpoints.filter((checkpoint) => checkpoint.version <= version);
  let failure: MillraceError | undefined;
  for (const checkpoint of [...checkpoints.slice(-2).reverse(), undefined]) {
    try {
      return await replayFrom(storage, checkpoint, version);
    } catch (error) {
      if (!hasCode(error, 'UNREADABLE_INPUT')) throw error;
      failure ??= error;
    }
  }
  return failure as MillraceError;
}

async function replayFrom(
  storage: LogStorage,
  checkpoint: CheckpointFiles | undefined,
  version: number,
): Promise<Snapshot> {
  const snapshot = new Snapshot(storage.locate(''));
  if (checkpoint) {
    if (!(await readCheckpoint(storage, checkpoint, (actions) => snapshot.apply(checkpoint.version, actions))))
      throw damagedLog(storage, checkpoint.files[0], 'is missing');
    snapshot.checkpointVersion = checkpoint.version;
  }
  while (snapshot.version < version) {
    const count = Math.min(CONCURRENT_READS, version - snapshot.version);
    const reads = Array.from({ length: count }, (_, i) => readCommit(storage, snapshot.version + 1 + i));
    for (const actions of await allSettledOrThrow(reads)) {
      if (!actions) throw damagedLog(storage, commitName(snapshot.version + 1), 'is missing');
      applyCommit(storage, snapshot, actions);
    }
  }
  if (snapshot.protocol && snapshot.metaData) return snapshot;
  throw damagedLog(storage, checkpoint?.files[0] ?? commitName(0), 'lacks the protocol or the schema');
}

/** Moves a snapshot on by the actions of its next commit. */
export function applyCommit(storage: LogStorage, snapshot: Snapshot, actions: readonly Action[]): void {
  const version = snapshot.version + 1;
  try {
    snapshot.apply(version, actions);
  } catch (error) {
    throw damagedLog(storage, commitName(version), `is damaged (${printable(messageOf(error))})`, error);
  }
}
