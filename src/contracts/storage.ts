/** A part must not change once it is given. */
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
  /** An absent file is no error. */
  remove(path: string): Promise<void>;
  /** Makes a folder and its parents, durably. */
  makeFolder(folder: string): Promise<void>;
  /** Makes the names in a folder durable. An absent folder is no error. */
  syncFolder(folder: string): Promise<void>;
  /** Locks a folder until release or the death of the process. Undefined if another holds it. */
  lock(folder: string): Promise<Lock | undefined>;
}

export interface Lock {
  /** Also removes the folder, if the lock is all that it holds. */
  release(): Promise<void>;
}

/** Immutable objects with slashes in their names: only what an object store can also do. */
export interface Storage {
  /** The object's place, for messages. */
  locate(name: string): string;
  /** Atomic, and durable once resolved. */
  create(name: string, body: Body): Promise<'created' | 'exists'>;
  read(name: string): Promise<AsyncIterable<Uint8Array> | undefined>;
  /** The names directly under `folder`. What it lists is durable. */
  list(folder: string): Promise<string[]>;
  remove(name: string): Promise<void>;
}
