import { ByteWriter } from '../base/bytes.js';
import { fenced, hasCode } from '../base/errors.js';
import { checksum } from '../base/hash.js';
import type { Body, Storage } from '../contracts/storage.js';
import { readWhole } from '../storage/storage.js';
import { checkVersion, damaged } from './faults.js';
import { FORMAT_VERSION } from './records.js';

const KNOWN_VERSIONS = Array.from({ length: FORMAT_VERSION }, (_, i) => i + 1);

export async function createObject(storage: Storage, name: string, body: Body): Promise<void> {
  if ((await storage.create(name, body)) === 'created') return;
  throw fenced(`${storage.locate(name)} was written first by another`);
}

const rangeTexts = new WeakMap<object, string>();
const RANGES_IN_A_PART = 128;

function rangeText(range: object): string {
  const text = rangeTexts.get(range) ?? JSON.stringify(range);
  rangeTexts.set(range, text);
  return text;
}

/**
 * A document's JSON up to its closing brace. Batch after batch of a sorted backlog lists the same ranges, of perhaps
 * thousands of files, so their text is kept, and is never joined into one long string.
 */
function partsOf({ ranges, ...rest }: { ranges?: readonly object[]; formatVersion: number }): string[] {
  const parts = [JSON.stringify(rest).slice(0, -1)];
  if (!ranges) return parts;
  parts.push(',"ranges":[');
  for (let at = 0; at < ranges.length; at += RANGES_IN_A_PART)
    parts.push(
      at > 0 ? ',' : '',
      ranges
        .slice(at, at + RANGES_IN_A_PART)
        .map(rangeText)
        .join(),
    );
  return [...parts, ']'];
}

/** A JSON file whose checksum covers its name too, so that it cannot stand in for another. */
export function writeDocument(storage: Storage, name: string, content: object): Promise<void> {
  function* body(): Generator<Uint8Array> {
    const out = new ByteWriter();
    const parts = partsOf({ formatVersion: FORMAT_VERSION, ...content });
    out.reserve(parts.reduce((sum, part) => sum + Buffer.byteLength(part), 4096));
    for (const part of parts) out.text(part);
    out.text(`,"checksum":"${checksum(name, out.written(), '}')}"}\n`);
    yield out.written();
  }
  return createObject(storage, name, body());
}

/** Writes a document unless another owner has, and gives the document that is stored. */
export async function putIfAbsent<T extends object>(storage: Storage, name: string, content: T): Promise<T> {
  try {
    await writeDocument(storage, name, content);
    return content;
  } catch (error) {
    const theirs = hasCode(error, 'CHECKPOINT_LOCKED') ? await readDocument<T>(storage, name) : undefined;
    if (theirs) return theirs;
    throw error;
  }
}

/** Undefined only if there is no such file. A damaged file is never taken for an absent one. */
export async function readDocument<T>(storage: Storage, name: string): Promise<T | undefined> {
  const chunks = await storage.read(name);
  if (!chunks) return undefined;
  const { checksum: stored, formatVersion, ...content } = parse((await readWhole(chunks)).toString());
  const isWholeAs = (version: unknown): boolean =>
    stored === checksum(name, JSON.stringify({ formatVersion: version, ...content }));
  // A flipped bit can raise the version, which must not be taken for a newer format. The checksum then fits a known version.
  const isRaised = (version: number): boolean => version > FORMAT_VERSION && KNOWN_VERSIONS.some(isWholeAs);
  if (typeof formatVersion === 'number' && !isRaised(formatVersion)) checkVersion(storage.locate(name), formatVersion);
  if (!isWholeAs(formatVersion)) throw damaged(storage.locate(name), 'is damaged');
  return content as T;
}

function parse(text: string): Record<string, unknown> {
  try {
    return { ...JSON.parse(text) };
  } catch {
    return {};
  }
}
