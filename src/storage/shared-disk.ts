import { basename, dirname, join } from 'node:path';
import { systemCode } from '../base/errors.js';
import { forEachConcurrently } from '../base/promises.js';
import type { Disk, SharedStorage } from '../contracts/storage.js';
import { folderMaker, listObjects } from './storage.js';

const UNFINISHED = /^\.(.*)\.\w+\.tmp$/;
const FLOOR = 'floor';

/** Objects as files under `root`, for several processes of one machine. It has no lock, so one that is paused blocks nobody. */
export function sharedDiskStorage(disk: Disk, root: string, randomId: () => string): SharedStorage {
  const makeFolders = folderMaker(disk, root);
  let hasRoot = false;
  const storage: SharedStorage = {
    locate: (name) => join(root, name),
    async create(name, body) {
      if (!hasRoot) await disk.makeFolder(root);
      hasRoot = true;
      await makeFolders(dirname(name));
      const path = join(root, name);
      const temporary = join(dirname(path), `.${basename(path)}.${randomId()}.tmp`);
      await disk.writeNew(temporary, body);
      const isOurs = await linkUnlessTaken(disk, temporary, path);
      await disk.remove(temporary);
      await disk.syncFolder(dirname(path));
      return isOurs ? 'created' : 'exists';
    },
    read: (name) => disk.read(join(root, name)),
    list: (folder) => listObjects(disk, join(root, folder)),
    sync: (folder) => disk.syncFolder(join(root, folder)),
    remove: (name) => disk.remove(join(root, name)),
    async sweep(folder, isSpent) {
      const spent = (await disk.list(join(root, folder))).filter((name) => isSpent(UNFINISHED.exec(name)?.[1] ?? name));
      await forEachConcurrently(spent, (name) => storage.remove(join(folder, name)));
    },
    // A file cannot be replaced on a condition. So the floor is the highest of some names, and only lower ones are removed.
    sharing: {
      check: async () => undefined,
      minRetainedBatch: async () =>
        Math.max(0, ...(await disk.list(join(root, FLOOR))).map(Number).filter(Number.isInteger)),
      async raiseMinRetainedBatch(to) {
        await storage.create(`${FLOOR}/${to}`, []);
        await storage.sweep(FLOOR, (name) => Number(name) < to);
      },
    },
  };
  return storage;
}

/** Unlike a rename, a link never replaces a file. */
async function linkUnlessTaken(disk: Disk, temporary: string, path: string): Promise<boolean> {
  try {
    await disk.link(temporary, path);
    return true;
  } catch (error) {
    // The temporary file is swept only once its name is spent.
    if (systemCode(error) === 'EEXIST' || systemCode(error) === 'ENOENT') return false;
    throw error;
  }
}
