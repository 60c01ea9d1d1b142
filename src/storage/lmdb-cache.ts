import { rmSync } from 'node:fs';
import { mkdtemp, readFile, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { crc32c } from '@node-rs/crc32';
import { ByteWriter } from '../base/bytes.js';
import { MillraceError, messageOf } from '../base/errors.js';
import { requireModule } from '../base/lazy.js';
import type { Cache, Disk } from '../contracts/storage.js';
import { writeAtomically } from './storage.js';
import { retryingOnWindows } from './windows-retries.js';

/** The calls of lmdb that are used. */
interface Database {
  getBinaryFast(page: number): Buffer | undefined;
  getKeys(range: { start: number; end: number }): Iterable<number>;
  putSync(page: number, bytes: Uint8Array): void;
  removeSync(page: number): void;
  transactionSync(work: () => void): void;
  sync(done: (error?: unknown) => void): void;
  close(): Promise<void>;
}

const DATA = 'data.mdb';
const SEAL = 'seal';
const SUM_BYTES = 4;

const removeFolder = retryingOnWindows((folder: string) => rm(folder, { recursive: true, force: true }));

function loadLmdb(): { open(options: object): Database } {
  try {
    return requireModule('lmdb');
  } catch (cause) {
    throw new MillraceError(
      'PACKAGE_MISSING',
      "stateStore: 'disk' (--state-store disk) needs lmdb. Run: npm install lmdb",
      { cause },
    );
  }
}

/**
 * Commits are not synced, since all can be rebuilt. What the system holds of them is whole until the machine goes
 * down, so a seal says for how long the file can be trusted: during this boot, or for ever once it is synced and closed.
 */
export class LmdbCache implements Cache {
  private database: Database | undefined;
  private readonly pending = new ByteWriter();
  private written: [page: number, start: number, end: number][] = [];
  private removed: { start: number; end: number }[] = [];
  private isSound = true;

  static async open(folder: string | undefined, disk: Disk): Promise<LmdbCache> {
    loadLmdb();
    if (folder === undefined) return LmdbCache.openTemporary(disk);
    const cache = new LmdbCache(folder, false, disk);
    if (await cache.isTrusted()) await cache.connect();
    else await removeFolder(cache.folder);
    return cache;
  }

  /** Its files lose their names once they are open, so the system frees them however the process ends. */
  private static async openTemporary(disk: Disk): Promise<LmdbCache> {
    const cache = new LmdbCache(await mkdtemp(join(tmpdir(), 'millrace-state-')), true, disk);
    try {
      cache.database = cache.openDatabase();
    } finally {
      // Windows refuses that, and `close` tries again.
      await rm(cache.folder, { recursive: true, force: true }).catch(() => undefined);
    }
    return cache;
  }

  private constructor(
    private readonly folder: string,
    private readonly isTemporary: boolean,
    private readonly disk: Disk,
  ) {}

  get pendingBytes(): number {
    return this.pending.length;
  }

  read(page: number, into: ByteWriter): boolean {
    const stored = this.guarded(() => this.database?.getBinaryFast(page));
    if (!stored) return false;
    const length = stored.length - SUM_BYTES;
    const bytes = new Uint8Array(stored.buffer, stored.byteOffset, Math.max(0, length));
    if (length < 0 || crc32c(bytes, page >>> 0) !== stored.readUInt32LE(length)) throw this.damaged();
    into.length = 0;
    into.bytes(bytes);
    return true;
  }

  write(page: number, bytes: Uint8Array): void {
    const { pending } = this;
    this.written.push([page, pending.length, pending.length + bytes.length + SUM_BYTES]);
    pending.bytes(bytes);
    pending.uint32(crc32c(bytes, page >>> 0));
  }

  remove(start: number, end: number): void {
    if (this.database) this.removed.push({ start, end });
  }

  async commit(): Promise<void> {
    const { written, removed, pending } = this;
    if (written.length + removed.length === 0) return;
    const database = this.database ?? (await this.connect());
    this.guarded(() =>
      database.transactionSync(() => {
        for (const range of removed) for (const page of [...database.getKeys(range)]) database.removeSync(page);
        for (const [page, start, end] of written) database.putSync(page, pending.data.subarray(start, end));
      }),
    );
    [this.written, this.removed, pending.length] = [[], [], 0];
    // A long merge is many commits, and signals and sockets must not wait for its end.
    await nextTurn();
  }

  damaged(cause?: unknown): Error {
    this.isSound = false;
    rmSync(join(this.folder, SEAL), { force: true });
    const fault = cause === undefined ? 'is damaged' : `cannot be used: ${messageOf(cause)}`;
    return new MillraceError(
      cause === undefined ? 'CHECKPOINT_DAMAGED' : 'IO_FAILED',
      `The cache ${this.folder} ${fault}.\nCheck the disk and its free space, and run again: the cache is rebuilt, and nothing is lost.`,
      { cause },
    );
  }

  async close(): Promise<void> {
    const { database, folder } = this;
    const lasts = database && this.isSound && !this.isTemporary;
    const isSynced = lasts && (await new Promise((resolve) => database.sync((error) => resolve(!error))));
    await database?.close();
    if (isSynced) await this.seal(await this.closedSeal());
    else await removeFolder(folder);
  }

  private async connect(): Promise<Database> {
    await this.disk.makeFolder(this.folder);
    await this.seal('opening');
    this.database = this.openDatabase();
    await this.seal((await this.openSeal()) ?? 'open');
    return this.database;
  }

  private openDatabase(): Database {
    return this.guarded(() =>
      loadLmdb().open({ path: this.folder, noSubdir: false, encoding: 'binary', noSync: true, overlappingSync: false }),
    );
  }

  private async isTrusted(): Promise<boolean> {
    const seal = await readFile(join(this.folder, SEAL), 'utf8').catch(() => undefined);
    return (
      seal !== undefined &&
      (seal === (await this.openSeal()) || seal === (await this.closedSeal().catch(() => undefined)))
    );
  }

  /** A copy that was made of a running query's file is another file. Undefined where the system does not name its boot. */
  private async openSeal(): Promise<string | undefined> {
    const facts = Promise.all([
      readFile('/proc/sys/kernel/random/boot_id', 'utf8'),
      stat(join(this.folder, DATA), { bigint: true }),
    ]);
    return facts.then(
      ([boot, { ino, birthtimeNs }]) => `open ${ino} ${birthtimeNs} ${boot}`,
      () => undefined,
    );
  }

  /** LMDB trusts its own structure, and ends the process if that is damaged. So no file that was touched is opened. */
  private async closedSeal(): Promise<string> {
    const { size, mtimeNs } = await stat(join(this.folder, DATA), { bigint: true });
    return `closed ${size} ${mtimeNs}`;
  }

  private seal(text: string): Promise<void> {
    return writeAtomically(this.disk, join(this.folder, SEAL), [Buffer.from(text)]);
  }

  private guarded<T>(call: () => T): T {
    try {
      return call();
    } catch (cause) {
      throw this.damaged(cause);
    }
  }
}
