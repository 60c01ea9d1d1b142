import { messageOf, systemCode } from '../../../base/errors.js';
import { printable } from '../../../base/text.js';
import { readWhole } from '../../../storage/storage.js';
import { type Action, toAction } from './actions.js';
import { commitName, damagedLog, type LogStorage } from './files.js';

/** Undefined if the table has no such file. */
export async function readFile(storage: LogStorage, name: string): Promise<Buffer | undefined> {
  try {
    const chunks = await storage.read(name);
    return chunks && (await readWhole(chunks));
  } catch (error) {
    // Another writer has removed the file between its being found and its being opened.
    if (systemCode(error) === 'ENOENT') return undefined;
    throw error;
  }
}

export function parseCommit(storage: LogStorage, version: number, bytes: Buffer): Action[] {
  try {
    const lines = bytes.toString().split('\n');
    return lines.filter((line) => line.trim() !== '').map((line) => toAction(JSON.parse(line)));
  } catch (error) {
    throw damagedLog(storage, commitName(version), `is damaged (${printable(messageOf(error))})`, error);
  }
}

/** Undefined if the commit is not yet written, or has expired. */
export async function readCommit(storage: LogStorage, version: number): Promise<Action[] | undefined> {
  const bytes = await readFile(storage, commitName(version));
  return bytes && parseCommit(storage, version, bytes);
}
