import { MillraceError } from '../../base/errors.js';
import { checksum } from '../../base/hash.js';
import { allSettledOrThrow, forEachConcurrently } from '../../base/promises.js';
import type { SharedStorage, Sharing } from '../../contracts/storage.js';
import type { S3Objects } from './objects.js';

const FLOOR = 'floor';
const PROBE = '.conditions';
const NO_SUCH_TAG = `"${'0'.repeat(32)}"`;

export function objectStorage(objects: S3Objects): SharedStorage {
  const startOf = (folder: string): string => folder && `${folder}/`;
  const list = async (folder: string): Promise<string[]> =>
    (await objects.list(startOf(folder)))
      .map((name) => name.slice(startOf(folder).length).replace(/\/$/, ''))
      .filter((name) => name !== '' && !name.startsWith('.'));
  return {
    locate: (name) => objects.locate(name),
    create: async (name, body) => ((await objects.create(name, body)) ? 'created' : 'exists'),
    read: (name) => objects.read(name),
    list,
    sync: async () => undefined,
    remove: (name) => objects.remove(name),
    async sweep(folder, isSpent) {
      const start = startOf(folder);
      const [names] = await allSettledOrThrow([
        list(folder),
        objects.abortUploads(start, (name) => isSpent(name.slice(start.length))),
      ]);
      await forEachConcurrently(names.filter(isSpent), (name) => objects.remove(start + name));
    },
    sharing: sharingOf(objects),
  };
}

function sharingOf(objects: S3Objects): Sharing {
  const textOf = (floor: number): string => `${floor} ${checksum(FLOOR, String(floor))}\n`;
  async function read(): Promise<{ floor: number; tag: string | null }> {
    const found = await objects.get(FLOOR);
    if (!found) return { floor: 0, tag: null };
    const floor = Number.parseInt(found.bytes.toString(), 10);
    if (found.bytes.toString() === textOf(floor)) return { floor, tag: found.tag };
    throw new MillraceError(
      'CHECKPOINT_DAMAGED',
      `${objects.locate(FLOOR)} is damaged.\nStop every process that uses this checkpoint, remove that object, and run again: nothing is lost.`,
    );
  }
  return {
    async checkConditionalWrites() {
      const isTaken = (expected: string | null): Promise<boolean> => objects.put(PROBE, Buffer.from('\n'), expected);
      const ignored = (await isTaken(null)) && (await isTaken(null)) ? 'If-None-Match' : undefined;
      if (!ignored && !(await isTaken(NO_SUCH_TAG))) return;
      throw new MillraceError(
        'INVALID_OPTION',
        `${objects.server} ignores ${ignored ?? 'If-Match'} on a put, so two processes on ${objects.locate('')} could lose or double rows.\n` +
          'Upgrade the server, or keep the checkpoint on a disk or on a store that has conditional writes.',
      );
    },
    minRetainedBatch: async () => (await read()).floor,
    async raiseMinRetainedBatch(to) {
      for (let found = await read(); found.floor < to; found = await read())
        if (await objects.put(FLOOR, Buffer.from(textOf(to)), found.tag)) return;
    },
  };
}
