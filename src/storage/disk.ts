import { dirname, resolve } from 'node:path';
import { systemCode } from '../base/errors.js';
import type { Body, Disk } from '../contracts/storage.js';

export interface OpenFile {
  /** Appends all of `bytes`. */
  write(bytes: Uint8Array): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** The operating system's calls. Only the syncs make anything durable. */
export interface FileSystem extends Omit<Disk, 'writeNew' | 'makeFolder'> {
  /** Fails with EEXIST if the path is taken. */
  create(path: string): Promise<OpenFile>;
  /** Creates one level. A folder that exists is no error. */
  createFolder(path: string): Promise<void>;
}

/** Produces the body's next part while the previous one is being written. */
async function writePipelined(file: OpenFile, body: Body): Promise<void> {
  let writing = Promise.resolve();
  try {
    for await (const part of body) {
      await writing;
      writing = file.write(part);
      // A failure is thrown where the write is awaited. Until then, it must not count as unhandled.
      writing.catch(() => undefined);
    }
  } finally {
    await writing;
  }
}

/** Decides what is synced, and when. It runs on the real file system and on the simulated one alike. */
export function diskOn({ create, createFolder, ...system }: FileSystem): Disk {
  async function writeNew(path: string, body: Body): Promise<void> {
    const file = await create(path);
    try {
      await writePipelined(file, body);
      await file.sync();
    } finally {
      await file.close();
    }
  }

  // Each level is durable before the next is made. So after a crash, only the deepest folder that exists needs a sync.
  async function makeFolder(folder: string): Promise<void> {
    const path = resolve(folder);
    const parent = dirname(path);
    if (parent === path) return;
    const isNew = !(await system.exists(path));
    if (isNew) {
      await makeFolder(parent);
      await createFolder(path);
    }
    await system.syncFolder(parent).catch((error) => {
      // If this user may not open the parent, no earlier run has created the folder there.
      if (isNew || systemCode(error) !== 'EACCES') throw error;
    });
  }

  return {
    ...system,
    writeNew,
    makeFolder,
    async lock(folder) {
      await makeFolder(folder);
      return system.lock(folder);
    },
  };
}
