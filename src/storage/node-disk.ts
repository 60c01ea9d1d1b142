import { type FileHandle, mkdir, open, readdir, rename, stat, unlink } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { systemCode, unlessMissing } from '../base/errors.js';
import type { Body, Disk } from '../contracts/storage.js';
import { lockFolder } from './lock.js';

const READ_BYTES = 1 << 20;

async function writeWhole(file: FileHandle, bytes: Uint8Array): Promise<void> {
  for (let at = 0; at < bytes.length; ) at += (await file.write(bytes, at)).bytesWritten;
}

/** Makes the next part while the last is being written. */
async function writeAhead(file: FileHandle, body: Body): Promise<void> {
  let writing = Promise.resolve();
  try {
    for await (const part of body) {
      await writing;
      writing = writeWhole(file, part);
      // Its failure is raised where it is awaited.
      writing.catch(() => undefined);
    }
  } finally {
    await writing;
  }
}

async function writeNew(path: string, body: Body): Promise<void> {
  const file = await open(path, 'wx');
  try {
    await writeAhead(file, body);
    await file.sync();
  } catch (error) {
    // A call on a handle does not say which file it was.
    if (systemCode(error) && error instanceof Error) error.message += ` '${path}'`;
    throw error;
  } finally {
    await file.close();
  }
}

async function* readChunks(path: string, size: number): AsyncGenerator<Uint8Array> {
  const file = await open(path, 'r');
  try {
    for (let left = size; left > 0; ) {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(Math.min(left, READ_BYTES)));
      if (bytesRead === 0) return;
      left -= bytesRead;
      yield buffer.subarray(0, bytesRead);
    }
  } finally {
    await file.close();
  }
}

async function syncFolder(folder: string): Promise<void> {
  // Windows cannot open a folder; NTFS journals names by itself.
  if (process.platform === 'win32') return;
  const handle = await unlessMissing(open(folder, 'r'));
  try {
    await handle?.sync();
  } finally {
    await handle?.close();
  }
}

async function makeFolder(folder: string): Promise<void> {
  const path = resolve(folder);
  const first = (await mkdir(path, { recursive: true })) ?? path;
  // Even a folder that exists may have been made by a run that died before this sync.
  for (let made = path; made.length >= first.length && made !== dirname(made); made = dirname(made)) {
    await syncFolder(dirname(made));
  }
}

export const nodeDisk: Disk = {
  writeNew,
  async read(path) {
    const stats = await unlessMissing(stat(path));
    return stats && readChunks(path, stats.size);
  },
  exists: async (path) => (await unlessMissing(stat(path))) !== undefined,
  list: async (folder) => (await unlessMissing(readdir(folder))) ?? [],
  rename,
  remove: (path) => unlessMissing(unlink(path)),
  makeFolder,
  syncFolder,
  async lock(folder) {
    await makeFolder(folder);
    return lockFolder(folder);
  },
};
