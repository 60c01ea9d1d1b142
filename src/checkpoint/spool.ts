import type { CheckpointSpool } from '../contracts/sink.js';
import { listDurably } from '../storage/storage.js';
import { readBlocks, writeBlocks } from './blocks.js';
import type { Checkpoint } from './checkpoint.js';

export function checkpointSpool(checkpoint: Checkpoint, sink: string): CheckpointSpool {
  const { storage } = checkpoint;
  const folder = `staged/${sink}`;
  return {
    async write({ batchId, attempt }, blocks, part) {
      const name = `${batchId}.${attempt}${part === undefined ? '' : `.${part}`}`;
      await writeBlocks(storage, `${folder}/${name}`, blocks);
      return name;
    },
    read: (name) => readBlocks(storage, `${folder}/${name}`),
    list: async () =>
      (await listDurably(storage, folder)).filter(
        (name) => !storage.sharing || Number.parseInt(name, 10) < checkpoint.nextBatchId,
      ),
    remove: (name) => storage.remove(`${folder}/${name}`),
    async removeDurably(name) {
      await storage.remove(`${folder}/${name}`);
      await storage.sync(folder);
    },
    locate: (name) => storage.locate(`${folder}/${name}`),
  };
}

/** For batches that are all published. */
export function sweepSpool({ storage }: Checkpoint, sink: string, upTo: number): Promise<void> {
  return storage.sweep(`staged/${sink}`, (name) => Number.parseInt(name, 10) <= upTo);
}
