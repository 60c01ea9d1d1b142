import { basename, dirname, join } from 'node:path';
import type { Body, Disk, Storage } from '../contracts/storage.js';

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

/** Lists names that a power cut cannot take back. The sync comes last, since another owner may add a name at any time. */
export async function listDurably(storage: Storage, folder: string): Promise<string[]> {
  const names = await storage.list(folder);
  await storage.sync(folder);
  return names;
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
