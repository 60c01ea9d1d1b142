import type { Storage } from '../contracts/storage.js';
import { frameBlocks, unframeBlocks } from '../storage/blocks.js';
import { createObject } from './documents.js';
import { damaged } from './faults.js';

/** Gives the number of blocks and their size. */
export async function writeBlocks(
  storage: Storage,
  name: string,
  blocks: Iterable<Uint8Array>,
): Promise<{ count: number; bytes: number }> {
  const total = { count: 0, bytes: 0 };
  function* counted(): Generator<Uint8Array> {
    for (const block of blocks) {
      total.count++;
      total.bytes += block.length;
      yield block;
    }
  }
  await createObject(storage, name, frameBlocks(name, counted()));
  return total;
}

export async function* readBlocks(storage: Storage, name: string): AsyncGenerator<Buffer> {
  yield* unframeBlocks(name, await storage.read(name), (fault) => damaged(storage.locate(name), fault));
}
