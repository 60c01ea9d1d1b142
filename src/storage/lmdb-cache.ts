import { rmSync } from 'node:fs';
import { mkdtemp, readFile, rm, stat } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { crc32c } from '@node-rs/crc32';
import { ByteWriter } from '../base/bytes.js';
import { MillraceError, messageOf } from '../base/errors.js';
import { requireOptional } from '../base/lazy.js';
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

const DATA_FILE = 'data.mdb';
const SEAL_FILE = 'seal';
const CRC_BYTES = 4;

const removeFolder = retryingOnWindows((folder: string) => rm(folder, { recursive: true, force: true }));

function loadLmdb(): { open(options: object): Database } {
  return requireOptional('lmdb', "stateStore: 'disk' (--state-store disk)");
}

/**
 * Commits are not synced, since the cache can be rebuilt. Unsynced data stays whole until the machine goes down, so the
 * file `seal` says how long the database can be trusted: during this boot, or for ever once it is synced and closed.
 */
export class LmdbCache implements Cache {
  private database: Database | undefined;
  private readonly pending = new ByteWriter();
  private written: [page: number, start: number, end: number][] = [];
  private removed: { start: number; end: number }[] = [];
  private isDamaged = false;

  static async open(folder: string | undefined, disk: Disk): Promise<LmdbCache> {
    loadLmdb();
    if (folder === undefined) return LmdbCache.openTemporary(disk);
    const cache = new LmdbCache(folder, false, disk);
    if (await cache.isTrusted()) await cache.connect();
    else await removeFolder(cache.folder);
    return cache;
  }

  /** The files are unlinked as soon as they are open, so the system frees them however the process ends. */
  private static async openTemporary(disk: Disk): Promise<LmdbCache> {
    const cache = new LmdbCache(await mkdtemp(join(tmpdir(), 'millrace-state-')), true, disk);
    try {
      cache.database = cache.openDatabase();
    } finally {
      // Windows cannot remove open files, so `close` tries again.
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
    const stored = this.explainingFailure(() => this.database?.getBinaryFast(page));
    if (!stored) return false;
    const length = stored.length - CRC_BYTES;
    const bytes = new Uint8Array(stored.buffer, stored.byteOffset, Math.max(0, length));
    if (length < 0 || crc32c(bytes, page >>> 0) !== stored.readUInt32LE(length)) throw this.damaged();
    into.length = 0;
    into.bytes(bytes);
    return true;
  }

  write(page: number, bytes: Uint8Array): void {
    const { pending } = this;
    this.written.push([page, pending.length, pending.length + bytes.length + CRC_BYTES]);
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
    this.explainingFailure(() =>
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
    this.isDamaged = true;
    rmSync(join(this.folder, SEAL_FILE), { force: true });
    const fault = cause === undefined ? 'is damaged' : `cannot be used: ${messageOf(cause)}`;
    return new MillraceError(
      cause === undefined ? 'CHECKPOINT_DAMAGED' : 'IO_FAILED',
      `The cache ${this.folder} ${fault}.\nCheck the disk and its free space, and run again: the cache is rebuilt, and nothing is lost.`,
      { cause },
    );
  }

  async close(): Promise<void> {
    const { database, folder } = this;
    const isKept = database && !this.isDamaged && !this.isTemporary;
    const isSynced = isKept && (await new Promise((resolve) => database.sync((error) => resolve(!error))));
    await database?.close();
    if (isSynced) await this.writeSeal(await this.closedSeal());
    else await removeFolder(folder);
  }

  private async connect(): Promise<Database> {
    await this.disk.makeFolder(this.folder);
    await this.writeSeal('opening');
    this.database = this.openDatabase();
    await this.writeSeal((await this.openSeal()) ?? 'open');
    return this.database;
  }

  private openDatabase(): Database {
    return this.explainingFailure(() =>
      loadLmdb().open({ path: this.folder, noSubdir: false, encoding: 'binary', noSync: true, overlappingSync: false }),
    );
  }

  private async isTrusted(): Promise<boolean> {
    const seal = await readFile(join(this.folder, SEAL_FILE), 'utf8').catch(() => undefined);
    if (seal === undefined) return false;
    return seal === (await this.openSeal()) || seal === (await this.closedSeal().catch(() => undefined));
  }

  /** Names the boot, and the inode so that a copy of an open database is not trusted. Undefined without a boot id. */
  private async openSeal(): Promise<string | undefined> {
    const facts = Promise.all([
      readFile('/proc/sys/kernel/random/boot_id', 'utf8'),
      stat(join(this.folder, DATA_FILE), { bigint: true }),
    ]);
    return facts.then(
      ([boot, { ino, birthtimeNs }]) => `open ${ino} ${birthtimeNs} ${boot}`,
      () => undefined,
    );
  }

  /** LMDB crashes the process on a damaged file, so a file whose size or time has changed is not trusted. */
  private async closedSeal(): Promise<string> {
    const { size, mtimeNs } = await stat(join(this.folder, DATA_FILE), { bigint: true });
    return `closed ${size} ${mtimeNs}`;
  }

  private writeSeal(text: string): Promise<void> {
    return writeAtomically(this.disk, join(this.folder, SEAL_FILE), [Buffer.from(text)]);
  }

  private explainingFailure<T>(call: () => T): T {
    try {
      return call();
    } catch (cause) {
      throw this.damaged(cause);
    }
  }
}
