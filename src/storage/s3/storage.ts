import { MillraceError } from '../../base/errors.js';
import { checksum } from '../../base/hash.js';
import { allSettledOrThrow, forEachConcurrently } from '../../base/promises.js';
import type { SharedStorage, Sharing } from '../../contracts/storage.js';
import type { S3Objects } from './objects.js';

const MIN_RETAINED_OBJECT = 'floor';
const PROBE_OBJECT = '.conditions';
const NO_SUCH_TAG = `"${'0'.repeat(32)}"`;

export function objectStorage(objects: S3Objects): SharedStorage {
  const prefixOf = (folder: string): string => folder && `${folder}/`;
  const list = async (folder: string): Promise<string[]> =>
    (await objects.list(prefixOf(folder)))
      .map((name) => name.slice(prefixOf(folder).length).replace(/\/$/, ''))
      .filter((name) => name !== '' && !name.startsWith('.'));
  return {
    locate: (name) => objects.locate(name),
    create: async (name, body) => ((await objects.create(name, body)) ? 'created' : 'exists'),
    read: (name) => objects.read(name),
    list,
    sync: async () => undefined,
    remove: (name) => objects.remove(name),
    async sweep(folder, isObsolete) {
      const prefix = prefixOf(folder);
      const [names] = await allSettledOrThrow([
        list(folder),
        objects.abortUploads(prefix, (name) => isObsolete(name.slice(prefix.length))),
      ]);
      await forEachConcurrently(names.filter(isObsolete), (name) => objects.remove(prefix + name));
    },
    sharing: sharingOf(objects),
  };
}

function isProbeAccepted(objects: S3Objects, expected: string | null): Promise<boolean> {
  return objects.put(PROBE_OBJECT, Buffer.from('\n'), expected);
}

/** Whether the server would let two writers create the same object. It leaves a hidden object behind. */
export async function ignoresIfNoneMatch(objects: S3Objects): Promise<boolean> {
  return (await isProbeAccepted(objects, null)) && isProbeAccepted(objects, null);
}

function sharingOf(objects: S3Objects): Sharing {
  const textOf = (batchId: number): string => `${batchId} ${checksum(MIN_RETAINED_OBJECT, String(batchId))}\n`;
  async function read(): Promise<{ batchId: number; tag: string | null }> {
    const found = await objects.get(MIN_RETAINED_OBJECT);
    if (!found) return { batchId: 0, tag: null };
    const batchId = Number.parseInt(found.bytes.toString(), 10);
    if (found.bytes.toString() === textOf(batchId)) return { batchId, tag: found.tag };
    throw new MillraceError(
      'CHECKPOINT_DAMAGED',
      `${objects.locate(MIN_RETAINED_OBJECT)} is damaged.\nStop every process that uses this checkpoint, remove that object, and run again: nothing is lost.`,
    );
  }
  return {
    async checkConditionalWrites() {
      const ignored = (await ignoresIfNoneMatch(objects)) ? 'If-None-Match' : undefined;
      if (!ignored && !(await isProbeAccepted(objects, NO_SUCH_TAG))) return;
      throw new MillraceError(
        'INVALID_OPTION',
        `${objects.server} ignores ${ignored ?? 'If-Match'} on a put, so two processes on ${objects.locate('')} could lose or double rows.\n` +
          'Upgrade the server, or keep the checkpoint on a disk or on a store that has conditional writes.',
      );
    },
    minRetainedBatch: async () => (await read()).batchId,
    async raiseMinRetainedBatch(to) {
      for (let found = await read(); found.batchId < to; found = await read())
        if (await objects.put(MIN_RETAINED_OBJECT, Buffer.from(textOf(to)), found.tag)) return;
    },
  };
}
