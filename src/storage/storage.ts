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

/** Objects as files under `root`. The caller holds the lock on it, so nothing else writes there. */
export function diskStorage(disk: Disk, root: string): Storage {
  const makeFolders = folderMaker(disk, root);
  const storage: Storage = {
    locate: (name) => join(root, name),
    async create(name, body) {
      await makeFolders(dirname(name));
      if (await disk.exists(join(root, name))) return 'exists';
      await writeAtomically(disk, join(root, name), body);
      return 'created';
    },
    read: (name) => disk.read(join(root, name)),
    async list(folder) {
      const path = join(root, folder);
      // A run that died between a rename and its sync leaves a name that a power cut could still take back.
      await disk.syncFolder(path);
      const names = await disk.list(path);
      if (folder !== '') for (const name of names) if (UNFINISHED.test(name)) await disk.remove(join(path, name));
      return names.filter((name) => !name.startsWith('.'));
    },
    remove: (name) => disk.remove(join(root, name)),
    async sweep(folder, isSpent) {
      await forEachConcurrently((await storage.list(folder)).filter(isSpent), (name) =>
        storage.remove(join(folder, name)),
      );
    },
  };
  return storage;
}

/** For a query without a checkpoint. Nothing would ever be read back, so nothing is encoded or kept. */
export const forgetfulStorage: Storage = {
  locate: (name) => name,
  create: async () => 'created',
  read: async () => undefined,
  list: async () => [],
  remove: async () => undefined,
  sweep: async () => undefined,
};
