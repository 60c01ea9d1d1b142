import { basename, dirname, join } from 'node:path';
import { systemCode } from '../base/errors.js';
import { forEachConcurrently } from '../base/promises.js';
import type { Disk, SharedStorage, Storage } from '../contracts/storage.js';
import { writeAtomically } from './storage.js';

const TEMPORARY_FILE = /^\..*\.tmp$/;
/** Captures the name of the object that was being written. */
const SHARED_TEMPORARY_FILE = /^\.(.*)\.\w+\.tmp$/;
const MIN_RETAINED_FOLDER = 'floor';

/** Stores objects as files under `root`. The caller holds the lock on `root`, so nothing else writes there. */
export function diskStorage(disk: Disk, root: string): Storage {
  const makeFolders = folderMaker(disk, root);
  return {
    locate: (name) => join(root, name),
    async create(name, body) {
      await makeFolders(dirname(name));
      if (await disk.exists(join(root, name))) return 'exists';
      await writeAtomically(disk, join(root, name), body);
      return 'created';
    },
    read: (name) => disk.read(join(root, name)),
    // Hidden files are unfinished writes, and no objects.
    list: async (folder) => (await disk.list(join(root, folder))).filter((name) => !name.startsWith('.')),
    sync: (folder) => disk.syncFolder(join(root, folder)),
    remove: (name) => disk.remove(join(root, name)),
    // Under the lock, every temporary file was left by a process that died.
    sweep: (folder, isObsolete) =>
      removeFiles(disk, join(root, folder), (name) => TEMPORARY_FILE.test(name) || isObsolete(name)),
  };
}

/** Stores objects as files for several processes of one machine. There is no lock, which a paused process would keep. */
export function sharedDiskStorage(disk: Disk, root: string, randomId: () => string): SharedStorage {
  const makeFolders = folderMaker(disk, root);
  let hasRoot = false;
  const storage: SharedStorage = {
    ...diskStorage(disk, root),
    async create(name, body) {
      if (!hasRoot) await disk.makeFolder(root);
      hasRoot = true;
      await makeFolders(dirname(name));
      const path = join(root, name);
      const temporary = join(dirname(path), `.${basename(path)}.${randomId()}.tmp`);
      await disk.writeNew(temporary, body);
      const isLinked = await linkIfAbsent(disk, temporary, path);
      await disk.remove(temporary);
      await disk.syncFolder(dirname(path));
      return isLinked ? 'created' : 'exists';
    },
    sweep: (folder, isObsolete) =>
      removeFiles(disk, join(root, folder), (name) => isObsolete(SHARED_TEMPORARY_FILE.exec(name)?.[1] ?? name)),
    // A file cannot be replaced conditionally, so the number is the highest name in a folder. Only lower names are removed.
    sharing: {
      checkConditionalWrites: async () => undefined,
      minRetainedBatch: async () =>
        Math.max(0, ...(await storage.list(MIN_RETAINED_FOLDER)).map(Number).filter(Number.isInteger)),
      async raiseMinRetainedBatch(to) {
        await storage.create(`${MIN_RETAINED_FOLDER}/${to}`, []);
        await storage.sweep(MIN_RETAINED_FOLDER, (name) => Number(name) < to);
      },
    },
  };
  return storage;
}

/** Returns a function that makes a folder under `root` with its parents, and skips those that it has made before. */
function folderMaker(disk: Disk, root: string): (folder: string) => Promise<void> {
  const made = new Set<string>();
  return async function makeFolders(folder) {
    if (folder === '.' || made.has(folder)) return;
    await makeFolders(dirname(folder));
    await disk.makeFolder(join(root, folder));
    made.add(folder);
  };
}

async function removeFiles(disk: Disk, folder: string, matches: (name: string) => boolean): Promise<void> {
  await forEachConcurrently((await disk.list(folder)).filter(matches), (name) => disk.remove(join(folder, name)));
}

/** Unlike a rename, a link never replaces a file. */
async function linkIfAbsent(disk: Disk, temporary: string, path: string): Promise<boolean> {
  try {
    await disk.link(temporary, path);
    return true;
  } catch (error) {
    // ENOENT means that another owner has swept the temporary file, which it does only once the name is obsolete.
    if (systemCode(error) === 'EEXIST' || systemCode(error) === 'ENOENT') return false;
    throw error;
  }
}
