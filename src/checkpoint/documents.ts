import { MillraceError } from '../base/errors.js';
import { checksum } from '../base/hash.js';
import type { Body, Storage } from '../contracts/storage.js';
import { readWhole } from '../storage/storage.js';
import { checkVersion, damaged, FORMAT_VERSION } from './faults.js';

export async function createObject(storage: Storage, name: string, body: Body): Promise<void> {
  if ((await storage.create(name, body)) === 'created') return;
  throw new MillraceError(
    'CHECKPOINT_LOCKED',
    `${storage.locate(name)} was written by another query, which uses this checkpoint too. Stop one of the two.`,
  );
}

/** A JSON file whose checksum covers its name too, so that it cannot stand in for another. */
export function writeDocument(storage: Storage, name: string, content: object): Promise<void> {
  function* body(): Generator<Uint8Array> {
    const text = JSON.stringify({ formatVersion: FORMAT_VERSION, ...content });
    yield Buffer.from(`${text.slice(0, -1)},"checksum":"${checksum(name, text)}"}\n`);
  }
  return createObject(storage, name, body());
}

/** Undefined only if there is no such file: a damaged one is never taken for an absent one. */
export async function readDocument<T>(storage: Storage, name: string): Promise<T | undefined> {
  const chunks = await storage.read(name);
  if (!chunks) return undefined;
  const { checksum: stored, ...content } = parse((await readWhole(chunks)).toString());
  if (typeof content.formatVersion === 'number') checkVersion(storage.locate(name), content.formatVersion);
  if (stored !== checksum(name, JSON.stringify(content))) throw damaged(storage.locate(name), 'is damaged');
  return content as T;
}

function parse(text: string): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return {};
  }
}
