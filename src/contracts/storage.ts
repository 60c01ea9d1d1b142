import type { ByteWriter } from '../base/bytes.js';
import type { RemoteServer } from '../base/retry.js';

/** A reader is done with a part by the time it asks for the second after it, so its memory may be used again then. */
export type Body = Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

/** The calls that durability depends on. Checkpoints and file sinks reach the disk through these alone. */
export interface Disk {
  /** Writes a new file and syncs its content, but not its name. Fails with EEXIST if the path is taken. */
  writeNew(path: string, body: Body): Promise<void>;
  /** Undefined if there is no such file. */
  read(path: string): Promise<AsyncIterable<Uint8Array> | undefined>;
  exists(path: string): Promise<boolean>;
  /** The names in a folder: none if it is absent. */
  list(folder: string): Promise<string[]>;
  rename(from: string, to: string): Promise<void>;
  /** Gives a file a second name. Fails with EEXIST if that is taken. */
  link(from: string, to: string): Promise<void>;
  /** An absent file is no error. */
  remove(path: string): Promise<void>;
  /** Makes a folder and its parents, durably. */
  makeFolder(folder: string): Promise<void>;
  /** Makes the names in a folder durable. An absent folder is no error. */
  syncFolder(folder: string): Promise<void>;
  /** Locks a folder until release or the death of the process. Undefined if another holds it. */
  lock(folder: string): Promise<Lock | undefined>;
  /** One that cannot be trusted comes back empty. Without a folder, it lasts until it is closed. */
  openCache(folder: string | undefined): Promise<Cache>;
}

/** Numbered pages on the local disk, which may all be lost at any restart. Changes show, all at once, at a commit. */
export interface Cache {
  /** Replaces what `into` holds. False if there is no such page. */
  read(page: number, into: ByteWriter): boolean;
  /** Takes a copy. */
  write(page: number, bytes: Uint8Array): void;
  /** The pages from `from` up to `to`. */
  remove(from: number, to: number): void;
  /** The bytes that wait in memory for a commit. */
  readonly pendingBytes: number;
  commit(): Promise<void>;
  /** The error for a page that is not as it was written. The next start finds the cache empty. */
  damaged(): Error;
  close(): Promise<void>;
}

export interface Lock {
  /** Also removes the folder, if the lock is all that it holds. */
  release(): Promise<void>;
}

/** Immutable objects with slashes in their names: only what an object store can also do. */
export interface Storage {
  /** The object's place, for messages. */
  locate(name: string): string;
  /** Atomic, and durable once resolved. A name that another owner may want too needs a body of one part. */
  create(name: string, body: Body): Promise<'created' | 'exists'>;
  read(name: string): Promise<AsyncIterable<Uint8Array> | undefined>;
  /** The names directly under `folder`, those of its subfolders too. */
  list(folder: string): Promise<string[]>;
  /** Makes it durable which names are in the folder. A process that died may have left that undone. */
  sync(folder: string): Promise<void>;
  remove(name: string): Promise<void>;
  /** Removes the objects directly under `folder` whose names are spent, and unfinished writes to such names. */
  sweep(folder: string, isSpent: (name: string) => boolean): Promise<void>;
  /** Where no lock keeps other owners out. */
  readonly sharing?: Sharing;
}

export type SharedStorage = Storage & { readonly sharing: Sharing };

/** What the owners of one storage need beside `create`. */
export interface Sharing {
  /** Fails unless the store refuses a write whose condition does not hold. */
  checkConditionalWrites(): Promise<void>;
  /** A number that starts at 0, and that nobody can lower. */
  minRetainedBatch(): Promise<number>;
  raiseMinRetainedBatch(to: number): Promise<void>;
}

/** One page of a listing. `next` asks for the one after it. */
export interface Page<Item> {
  readonly items: readonly Item[];
  readonly next: string | undefined;
}

/** A multipart upload, which no reader sees until it is completed. */
export interface Upload {
  readonly key: string;
  readonly id: string;
}

/** The requests of S3. Each is sent once. One that throws a RetryableError may have had its effect, or have it later. */
export interface Bucket {
  readonly server: RemoteServer;
  /** False if the object's tag is not the `expected` one. Null expects no object. */
  put(key: string, bytes: Uint8Array, expected?: string | null): Promise<boolean>;
  /** At most `length` bytes, and the size and the tag of the whole. */
  get(key: string, from: number, length: number): Promise<{ bytes: Buffer; size: number; tag: string } | undefined>;
  /** The keys that start with `prefix`, each up to and with the first slash after that. */
  list(prefix: string, page: string | undefined): Promise<Page<string>>;
  remove(key: string): Promise<void>;
  /** Gives the id of a new upload. */
  createUpload(key: string): Promise<string>;
  /** Gives the part's tag. Undefined if the upload has gone. */
  putPart(upload: Upload, number: number, bytes: Uint8Array): Promise<string | undefined>;
  /** Makes the object `source` the upload's first part, and gives its tag. Undefined if either has gone, or the server will not. */
  copyPart?(upload: Upload, source: string): Promise<string | undefined>;
  /** False if the upload has gone. */
  complete(upload: Upload, tags: readonly string[]): Promise<boolean>;
  abort(upload: Upload): Promise<void>;
  /** At any depth. */
  listUploads(prefix: string, page: string | undefined): Promise<Page<Upload>>;
}
