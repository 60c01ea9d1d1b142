import { hasCode, overtaken } from '../base/errors.js';
import { checksum } from '../base/hash.js';
import type { Body, Storage } from '../contracts/storage.js';
import { readWhole } from '../storage/storage.js';
import { checkVersion, damaged } from './faults.js';
import { FORMAT_VERSION } from './records.js';

export async function createObject(storage: Storage, name: string, body: Body): Promise<void> {
  if ((await storage.create(name, body)) === 'created') return;
  throw overtaken(`${storage.locate(name)} was written first by another`);
}

const rangeTexts = new WeakMap<object, string>();

function rangeText(range: object): string {
  const text = rangeTexts.get(range) ?? JSON.stringify(range);
  rangeTexts.set(range, text);
  return text;
}

/** Batch after batch of a sorted backlog lists the same ranges, of perhaps thousands of files, so their text is kept. */
function stringify({ ranges, ...rest }: { ranges?: readonly object[]; formatVersion: number }): string {
  const text = JSON.stringify(rest);
  return ranges ? `${text.slice(0, -1)},"ranges":[${ranges.map(rangeText).join()}]}` : text;
}

/** A JSON file whose checksum covers its name too, so that it cannot stand in for another. */
export function writeDocument(storage: Storage, name: string, content: object): Promise<void> {
  function* body(): Generator<Uint8Array> {
    const text = stringify({ formatVersion: FORMAT_VERSION, ...content });
    yield Buffer.from(`${text.slice(0, -1)},"checksum":"${checksum(name, text)}"}\n`);
  }
  return createObject(storage, name, body());
}

/** Writes a document unless another owner has, and gives the one that stands. */
export async function agreeOn<T extends object>(storage: Storage, name: string, content: T): Promise<T> {
  try {
    await writeDocument(storage, name, content);
    return content;
  } catch (error) {
    const theirs = hasCode(error, 'CHECKPOINT_LOCKED') ? await readDocument<T>(storage, name) : undefined;
    if (theirs) return theirs;
    throw error;
  }
}

/** Undefined only if there is no such file: a damaged one is never taken for an absent one. */
export async function readDocument<T>(storage: Storage, name: string): Promise<T | undefined> {
  const chunks = await storage.read(name);
  if (!chunks) return undefined;
  const { checksum: stored, formatVersion, ...content } = parse((await readWhole(chunks)).toString());
  if (typeof formatVersion === 'number') checkVersion(storage.locate(name), formatVersion);
  if (stored !== checksum(name, JSON.stringify({ formatVersion, ...content })))
    throw damaged(storage.locate(name), 'is damaged');
  return content as T;
}

function parse(text: string): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return {};
  }
}
