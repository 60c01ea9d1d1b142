import { open, readdir, rmdir, stat, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { systemCode, unlessMissing } from '../base/errors.js';
import { lazyModule } from '../base/lazy.js';
import type { Lock } from '../contracts/storage.js';
import { retryingOnWindows } from './windows-retries.js';

const LOCK_FILE = 'lock';
const extensions = lazyModule<{ tryLock(fd: number): boolean }>('fs-native-extensions');

const inodeOf = retryingOnWindows(async (path: string) => (await unlessMissing(stat(path)))?.ino);
const namesIn = retryingOnWindows((folder: string) => unlessMissing(readdir(folder)));

/** Takes a lock that the system drops when the process dies. Undefined if the lock is held already. */
export async function lockFolder(folder: string): Promise<Lock | undefined> {
  const lock = hasFileLocks() ? await lockByFile(join(folder, LOCK_FILE)) : await lockBySocket(folder);
  if (!lock) return undefined;
  return {
    async release() {
      const isUnused = (await namesIn(folder))?.every((name) => name === LOCK_FILE);
      if (isUnused) await unlessMissing(retryingOnWindows(unlink)(join(folder, LOCK_FILE)));
      await lock.release();
      // The removal is only tidying. It fails if another query has just moved in, or if the folder is a mount point.
      if (isUnused) await rmdir(folder).catch(() => undefined);
    },
  };
}

function hasFileLocks(): boolean {
  try {
    return Boolean(extensions());
  } catch (error) {
    if (process.platform === 'linux') return false;
    throw error;
  }
}

async function lockByFile(path: string): Promise<Lock | undefined> {
  const file = await retryingOnWindows(open)(path, 'a');
  let held = false;
  try {
    // The last holder may have removed the file since it was opened here, and then the lock guards nothing.
    held = extensions().tryLock(file.fd) && (await inodeOf(path)) === (await file.stat()).ino;
    return held ? { release: () => file.close() } : undefined;
  } finally {
    if (!held) await file.close();
  }
}

/** For Linux without the native module, as on Alpine. An abstract socket is seen only within one network namespace. */
export async function lockBySocket(folder: string): Promise<Lock | undefined> {
  const { createServer } = await import('node:net');
  const { dev, ino } = await stat(folder, { bigint: true });
  const server = createServer((socket) => socket.destroy()).unref();
  return new Promise((resolve, reject) => {
    server.once('error', (error) => (systemCode(error) === 'EADDRINUSE' ? resolve(undefined) : reject(error)));
    server.listen({ path: `\0millrace-${dev}-${ino}`, exclusive: true }, () =>
      resolve({ release: () => new Promise((closed) => server.close(() => closed())) }),
    );
  });
}
