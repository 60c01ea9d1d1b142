import type { CheckpointSpool } from '../contracts/sink.js';
import type { Storage } from '../contracts/storage.js';
import { listDurably } from '../storage/storage.js';
import { readBlocks, writeBlocks } from './blocks.js';

export function checkpointSpool(storage: Storage, sink: string): CheckpointSpool {
  const folder = `staged/${sink}`;
  return {
    fileFor: ({ batchId, attempt }) => `${batchId}.${attempt}`,
    write: async (file, blocks) => (await writeBlocks(storage, `${folder}/${file}`, blocks)).count,
    read: (file) => readBlocks(storage, `${folder}/${file}`),
    list: () => listDurably(storage, folder),
    remove: (file) => storage.remove(`${folder}/${file}`),
    removeDurably: (file) => storage.remove(`${folder}/${file}`).then(() => storage.sync(folder)),
    locate: (file) => storage.locate(`${folder}/${file}`),
  };
}

/** Removes a sink's spool files of the batches up to `batchId`. */
export function sweepSpool(storage: Storage, sink: string, batchId: number): Promise<void> {
  return storage.sweep(`staged/${sink}`, (file) => Number.parseInt(file, 10) <= batchId);
}
