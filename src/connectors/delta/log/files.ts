// The files of a Delta log, and their names.
import { MillraceError } from '../../../base/errors.js';
import type { Storage } from '../../../contracts/storage.js';

/** A table's folder. `diskStorage` and `openSharedStorage` each give one. */
export interface LogStorage extends Pick<Storage, 'locate' | 'read' | 'list'> {
  /** Like `list`, without the names before `first`. For a store on which that is cheaper. */
  listFrom?(folder: string, first: string): Promise<string[]>;
}

export const LOG_FOLDER = '_delta_log';
export const LAST_CHECKPOINT = `${LOG_FOLDER}/_last_checkpoint`;

const COMMIT = /^\d{20}\.json$/;
const CHECKPOINT = /^\d{20}\.checkpoint(?:\.\d{10}\.(\d{10}))?\.parquet$/;
const V2_CHECKPOINT = /^\d{20}\.checkpoint\.[\da-f-]{36}\.(?:json|parquet)$/i;

/** A checkpoint that has all its parts. `files` are relative to the table. */
export interface CheckpointFiles {
  readonly version: number;
  readonly files: readonly string[];
}

/** Both lists are in ascending order. */
export interface LogListing {
  readonly commits: readonly number[];
  readonly checkpoints: readonly CheckpointFiles[];
  /** The version of the newest commit or checkpoint. -1 if the folder is no table. */
  readonly latest: number;
  /** Whether there are checkpoints of the feature `v2Checkpoint`, which we cannot read. */
  readonly hasV2Checkpoints: boolean;
}

const padded = (version: number): string => String(version).padStart(20, '0');

export const commitName = (version: number): string => `${LOG_FOLDER}/${padded(version)}.json`;
export const checkpointName = (version: number): string => `${LOG_FOLDER}/${padded(version)}.checkpoint.parquet`;

/** The version that a name in the log's folder starts with. NaN if it has none. */
export const versionOf = (name: string): number => Number(/^\d{20}(?=\.)/.exec(name)?.[0]);

/** Versions before `from` may be left out. */
export async function listLog(storage: LogStorage, from = 0): Promise<LogListing> {
  const names = await (from > 0 && storage.listFrom
    ? storage.listFrom(LOG_FOLDER, padded(from))
    : storage.list(LOG_FOLDER));
  const commits: number[] = [];
  const parts = new Map<string, string[]>();
  const checkpoints: CheckpointFiles[] = [];
  for (const name of names.sort()) {
    if (COMMIT.test(name)) commits.push(versionOf(name));
    const [checkpoint, count = '1'] = CHECKPOINT.exec(name) ?? [];
    if (!checkpoint) continue;
    const key = `${versionOf(name)} ${count}`;
    const files = [...(parts.get(key) ?? []), `${LOG_FOLDER}/${name}`];
    parts.set(key, files);
    if (files.length === Number(count)) checkpoints.push({ version: versionOf(name), files });
  }
  const latest = Math.max(commits.at(-1) ?? -1, checkpoints.at(-1)?.version ?? -1);
  return { commits, checkpoints, latest, hasV2Checkpoints: names.some((name) => V2_CHECKPOINT.test(name)) };
}

/** `name` is relative to the table. */
export function damagedLog(storage: LogStorage, name: string, fault: string, cause?: unknown): MillraceError {
  return new MillraceError(
    'UNREADABLE_INPUT',
    `${storage.locate(name)} ${fault}, so the Delta table cannot be read.\nRestore the table's log from a backup.`,
    { cause },
  );
}
