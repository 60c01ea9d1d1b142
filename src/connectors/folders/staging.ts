import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import type { Body } from '../../contracts/storage.js';
import { isS3 } from '../../storage/locations.js';

/** A hidden file or an upload with the tags of its parts, and the path within the folder that it is published under. */
export type StagedFile = readonly [staged: string, path: string, ...tags: string[]];

/** The part of a receipt by which a batch's files are published. */
export type Staged = {
  readonly files: readonly StagedFile[];
  /** On S3, for each file: its hidden copy, and the id of its canary upload. Format 1 has none. */
  readonly backups?: readonly (readonly [copy: string, canary: string])[];
};

export interface NewFile {
  /** Within the sink's folder. */
  readonly subfolder: string;
  encode(): Body;
}

/** An output folder, on the disk or on S3, and the files in it that no reader sees. */
export interface Staging {
  readonly folder: string;
  readonly names: FileNames;
  stage(epoch: Epoch, files: readonly NewFile[]): Promise<Staged>;
  /** A file that is no longer staged was published, and may have been moved away since. `spent` ones are removed. */
  publish(staged: Staged, spent?: readonly string[]): Promise<void>;
  /** Removes what was staged for the batches `upTo` one, but for the hidden files that are `kept`. */
  discard(kept: readonly string[], upTo?: number): Promise<void>;
  /** Durable once resolved. */
  write(name: string, body: Body): Promise<void>;
  /** Makes an empty file, unless it is there. Durable once resolved. */
  touch(name: string): Promise<void>;
  read(name: string): Promise<AsyncIterable<Uint8Array> | undefined>;
  has(name: string): Promise<boolean>;
  list(start: string): Promise<string[]>;
  remove(name: string): Promise<void>;
}

/** The names that one sink of one task gives its files. With the attempt in them, none is ever used twice. */
export class FileNames {
  readonly hiddenStart: string;
  private readonly sink: string;
  /** Tells a task's files from those of the others, and on S3 a query's uploads from those of other queries. */
  private readonly writer: string;

  constructor(
    folder: string,
    private readonly extension: string,
    { queryId, task, name }: SinkContext,
  ) {
    const own = task === undefined ? '' : `${task}-`;
    this.hiddenStart = `.staged-${queryId}-${own}`;
    this.sink = name;
    this.writer = isS3(folder) ? `${queryId.slice(0, 8)}-${own}` : own;
  }

  /** No hidden file may end in the extension, since some readers' globs match hidden files. */
  hidden(epoch: Epoch, label: string | number): string {
    return `${this.hiddenStartOf(epoch)}${label}.tmp`;
  }

  hiddenStartOf({ batchId, attempt }: Pick<Epoch, 'batchId' | 'attempt'>): string {
    return `${this.hiddenStart}${batchId}-${attempt}-${this.sink}-`;
  }

  published({ batchId, attempt }: Epoch, { subfolder }: NewFile, index: number): string {
    const batch = String(batchId).padStart(10, '0');
    return `${subfolder && `${subfolder}/`}part-${batch}-${this.writer}${attempt}-${index}.${this.extension}`;
  }

  /** Of a hidden file or a published one. NaN if it is another writer's. */
  batchOf(name: string): number {
    if (name.startsWith(this.hiddenStart)) return Number.parseInt(name.slice(this.hiddenStart.length), 10);
    const [, batch, rest] = /(?:^|\/)part-(\d+)-([^/]+)$/.exec(name) ?? [];
    return this.writer !== '' && rest?.startsWith(this.writer) ? Number(batch) : Number.NaN;
  }
}
