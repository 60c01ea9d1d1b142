import { basename, dirname, join } from 'node:path';
import { forEachConcurrently } from '../base/promises.js';
import type { Body, Disk, Storage } from '../contracts/storage.js';

const UNFINISHED = /^\..*\.tmp$/;

/** Makes a file appear whole and durable, or not at all. */
export async function writeAtomically(disk: Disk, path: string, body: Body): Promise<void> {
  const temporary = join(dirname(path), `.${basename(path)}.tmp`);
  await disk.remove(temporary);
  await disk.writeNew(temporary, body);
  await disk.rename(temporary, path);
  await disk.syncFolder(dirname(path));
}

export async function readWhole(chunks: AsyncIterable<Uint8Array>): Promise<Buffer> {
  const parts: Uint8Array[] = [];
  for await (const chunk of chunks) parts.push(chunk);
  return Buffer.concat(parts);
}

/** Makes the folders under `root`, each once. */
export function folderMaker(disk: Disk, root: string): (folder: string) => Promise<void> {
  const made = new Set<string>();
  return async function makeFolders(folder) {
    if (folder === '.' || made.has(folder)) return;
    await makeFolders(dirname(folder));
    await disk.makeFolder(join(root, folder));
    made.add(folder);
  };
}

/** The files of a folder, without the hidden ones, which are unfinished writes and locks. */
export async function listObjects(disk: Disk, folder: string): Promise<string[]> {
  return (await disk.list(folder)).filter((name) => !name.startsWith('.'));
}

/** A listing that no power cut can take back. The sync comes second, since another owner may add a name at any moment. */
export async function listDurably(storage: Storage, folder: string): Promise<string[]> {
  const names = await storage.list(folder);
  await storage.sync(folder);
  return names;
}

/** Objects as files under `root`. The caller holds the lock on it, so nothing else writes there. */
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
    list: (folder) => listObjects(disk, join(root, folder)),
    sync: (folder) => disk.syncFolder(join(root, folder)),
    remove: (name) => disk.remove(join(root, name)),
    async sweep(folder, isSpent) {
      // Under the lock, every unfinished write is that of a process that died.
      const spent = (await disk.list(join(root, folder))).filter((name) => UNFINISHED.test(name) || isSpent(name));
      await forEachConcurrently(spent, (name) => disk.remove(join(root, folder, name)));
    },
  };
}

/** For a query without a checkpoint. Nothing would ever be read back, so nothing is encoded or kept. */
export const nullStorage: Storage = {
  locate: (name) => name,
  create: async () => 'created',
  read: async () => undefined,
  list: async () => [],
  sync: async () => undefined,
  remove: async () => undefined,
  sweep: async () => undefined,
};
