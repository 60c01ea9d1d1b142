import { join } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import type { StorageContext } from '../../contracts/context.js';
import type { Storage } from '../../contracts/storage.js';
import { sharedDiskStorage } from '../../storage/disk-storage.js';
import { isS3, openObjects } from '../../storage/locations.js';
import { ignoresIfNoneMatch, objectStorage } from '../../storage/s3/storage.js';
import { checkpointName, LAST_CHECKPOINT, LOG_FOLDER, type LogStorage } from './log/files.js';

/** A table's folder, for a writer. Other writers may use it at the same time, so `create` never replaces a file. */
export interface TableStorage extends Storage, LogStorage {
  /** Replaces `_last_checkpoint` atomically. */
  writeLastCheckpoint(version: number, bytes: Uint8Array): Promise<void>;
  /** Fails unless just one of two writers can create a commit. */
  checkExclusive(): Promise<void>;
}

export async function openTableStorage(location: string, context: StorageContext): Promise<TableStorage> {
  return isS3(location) ? s3Table(location, context) : diskTable(location, context);
}

function diskTable(root: string, { disk, randomId }: StorageContext): TableStorage {
  return {
    ...sharedDiskStorage(disk, root, randomId),
    async writeLastCheckpoint(version, bytes) {
      // Named as an unfinished write of the checkpoint, so that after a crash it expires with that.
      const temporary = join(root, `${checkpointName(version).replace('/', '/.')}.${randomId()}.tmp`);
      await disk.writeNew(temporary, [bytes]);
      await disk.rename(temporary, join(root, LAST_CHECKPOINT));
      await disk.syncFolder(join(root, LOG_FOLDER));
    },
    checkExclusive: async () => undefined,
  };
}

async function s3Table(location: string, context: StorageContext): Promise<TableStorage> {
  const objects = await openObjects(location, context);
  return {
    ...objectStorage(objects),
    async listFrom(folder, first) {
      return (await objects.list(`${folder}/`, `${folder}/${first}`)).map((name) => name.slice(folder.length + 1));
    },
    writeLastCheckpoint: async (_, bytes) => void (await objects.put(LAST_CHECKPOINT, bytes)),
    async checkExclusive() {
      if (!(await ignoresIfNoneMatch(objects))) return;
      throw new MillraceError(
        'INVALID_OPTION',
        `${objects.server} ignores If-None-Match on a put, so two writers of the Delta table ${objects.locate('')} could undo each other's commits.\n` +
          'Upgrade the server, or keep the table on a disk or on a store that has conditional writes.',
      );
    },
  };
}
