// Reads and writes the files of the offset log and of the commit log. A few members have other names in the stored JSON
// than in the code, and only this file knows them: to rename one there would make old checkpoints unreadable.
import { renameMembers } from '../base/json.js';
import type { Storage } from '../contracts/storage.js';
import { readBlocks } from './blocks.js';
import { readDocument, writeDocument } from './documents.js';
import type { Commit, Delivery, OffsetLogEntry } from './records.js';

export const METADATA = 'metadata.json';
/** A group's checkpoint has this at its root, and a `METADATA` in the folder of each task. */
export const GROUP_METADATA = 'group.json';
export const START = 'start.json';

type Names = Readonly<Record<string, string>>;

const ENTRY_NAMES: Names = { readerState: 'memory', storedCommand: 'recipe' };
const OPERATOR_NAMES: Names = { operatorMetadata: 'memory' };

const inverse = (names: Names): Names => Object.fromEntries(Object.entries(names).map((pair) => pair.reverse()));

function renameInCommit(commit: Commit, entryNames: Names, operatorNames: Names): Commit {
  const operators = commit.operators.map((operator) => renameMembers(operator, operatorNames));
  const continues = commit.continues && { continues: renameMembers(commit.continues, entryNames) };
  return renameMembers({ ...commit, operators, ...continues }, entryNames);
}

export function entryName({ batchId, revision }: Pick<OffsetLogEntry, 'batchId' | 'revision'>): string {
  return revision ? `offsets/${batchId}.revision-${revision}` : `offsets/${batchId}`;
}

export function commitName(batchId: number): string {
  return `commits/${batchId}`;
}

export function loggedInputName(entry: OffsetLogEntry): string {
  const { batchId, attempt } = entry.slice?.loggedBy ?? entry;
  return `offsets/${batchId}.${attempt}.rows`;
}

export function writeEntry(storage: Storage, entry: OffsetLogEntry): Promise<void> {
  return writeDocument(storage, entryName(entry), renameMembers(entry, ENTRY_NAMES));
}

/** Undefined if there is no such file. */
export async function readEntry(
  storage: Storage,
  batchId: number,
  revision?: number,
): Promise<OffsetLogEntry | Delivery | undefined> {
  const stored = await readDocument<OffsetLogEntry | Delivery>(storage, entryName({ batchId, revision }));
  return stored && renameMembers(stored, inverse(ENTRY_NAMES));
}

/** Undefined if the entry's input was not logged. */
export async function readLoggedInput(storage: Storage, entry: OffsetLogEntry): Promise<Uint8Array[] | undefined> {
  if (!entry.logged) return undefined;
  const input: Uint8Array[] = [];
  for await (const block of readBlocks(storage, loggedInputName(entry))) input.push(block);
  return input;
}

export function writeCommit(storage: Storage, commit: Commit): Promise<void> {
  return writeDocument(storage, commitName(commit.batchId), renameInCommit(commit, ENTRY_NAMES, OPERATOR_NAMES));
}

/** Undefined if there is no such file. */
export async function readCommit(storage: Storage, batchId: number): Promise<Commit | undefined> {
  const stored = await readDocument<Commit>(storage, commitName(batchId));
  return stored && renameInCommit(stored, inverse(ENTRY_NAMES), inverse(OPERATOR_NAMES));
}

/** The highest batch id among the names in `offsets/` or `commits/`, or -1. */
export function newestBatchId(names: readonly string[]): number {
  return names.filter((name) => /^\d+$/.test(name)).reduce((newest, name) => Math.max(newest, Number(name)), -1);
}
