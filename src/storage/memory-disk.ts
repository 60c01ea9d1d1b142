import { basename, dirname, resolve } from 'node:path';
import type { Disk } from '../contracts/storage.js';

function systemError(code: string, syscall: string, path: string): Error {
  return Object.assign(new Error(`${code}: ${syscall} '${path}'`), { code, syscall, path });
}

/** A disk in memory, on which every write is durable at once. */
export function memoryDisk(): Disk {
  const folders = new Map<string, Map<string, Uint8Array>>();
  const locked = new Set<string>();
  const filesBeside = (path: string): Map<string, Uint8Array> | undefined => folders.get(resolve(dirname(path)));
  const contentOf = (path: string): Uint8Array | undefined => filesBeside(path)?.get(basename(path));
  const put = (path: string, content: Uint8Array | undefined, syscall: string): void => {
    if (!content || !filesBeside(path)?.set(basename(path), content)) throw systemError('ENOENT', syscall, path);
  };
  const disk: Disk = {
    async writeNew(path, body) {
      const parts: Uint8Array[] = [];
      for await (const part of body) parts.push(Buffer.from(part));
      if (contentOf(path)) throw systemError('EEXIST', 'open', path);
      put(path, Buffer.concat(parts), 'open');
    },
    async read(path) {
      const content = contentOf(path);
      async function* chunks(): AsyncGenerator<Uint8Array> {
        if (content?.length) yield content;
      }
      return content && chunks();
    },
    exists: async (path) => contentOf(path) !== undefined,
    list: async (folder) => [...(folders.get(resolve(folder))?.keys() ?? [])],
    async rename(from, to) {
      put(to, contentOf(from), 'rename');
      await disk.remove(from);
    },
    remove: async (path) => void filesBeside(path)?.delete(basename(path)),
    makeFolder: async (folder) => void folders.set(resolve(folder), folders.get(resolve(folder)) ?? new Map()),
    syncFolder: async () => undefined,
    async lock(folder) {
      await disk.makeFolder(folder);
      if (locked.has(resolve(folder))) return undefined;
      locked.add(resolve(folder));
      return { release: async () => void locked.delete(resolve(folder)) };
    },
  };
  return disk;
}
