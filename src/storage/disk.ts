import { dirname, resolve } from 'node:path';
import { systemCode } from '../base/errors.js';
import type { Body, Disk } from '../contracts/storage.js';

export interface OpenFile {
  /** Appends all of `bytes`. */
  write(bytes: Uint8Array): Promise<void>;
  sync(): Promise<void>;
  close(): Promise<void>;
}

/** The system's own calls, of which only the syncs make anything durable. */
export interface FileSystem extends Omit<Disk, 'writeNew' | 'makeFolder'> {
  /** Fails with EEXIST if the path is taken. */
  create(path: string): Promise<OpenFile>;
  /** One level. A folder that exists is no error. */
  createFolder(path: string): Promise<void>;
}

/** Makes the next part while the last is being written. */
async function writeAhead(file: OpenFile, body: Body): Promise<void> {
  let writing = Promise.resolve();
  try {
    for await (const part of body) {
      await writing;
      writing = file.write(part);
      // Its failure is raised where it is awaited.
      writing.catch(() => undefined);
    }
  } finally {
    await writing;
  }
}

/** Decides what is synced, and when. The real file system and the simulated one both run under it. */
export function diskOn({ create, createFolder, ...system }: FileSystem): Disk {
  async function writeNew(path: string, body: Body): Promise<void> {
    const file = await create(path);
    try {
      await writeAhead(file, body);
      await file.sync();
    } finally {
      await file.close();
    }
  }

  // Each level is durable before the next is made. So of those that a run left when it died, only the last is in doubt.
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
      // A folder that we may not open is one that we made nothing in.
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
