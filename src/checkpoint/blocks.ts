import type { Storage } from '../contracts/storage.js';
import { frameBlocks, unframeBlocks } from '../storage/blocks.js';
import { createObject } from './documents.js';
import { damaged } from './faults.js';

export function writeBlocks(storage: Storage, name: string, blocks: Iterable<Uint8Array>): Promise<void> {
  return createObject(storage, name, frameBlocks(name, blocks));
}

export async function* readBlocks(storage: Storage, name: string): AsyncGenerator<Buffer> {
  yield* unframeBlocks(name, await storage.read(name), (fault) => damaged(storage.locate(name), fault));
}
