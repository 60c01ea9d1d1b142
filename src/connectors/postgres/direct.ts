import type { CheckpointSpool, SinkContext, SinkWriter } from '../../contracts/sink.js';
import type { PostgresSpec } from './options.js';
import { PostgresWriter } from './writer.js';

function memorySpool({ fileFor, locate }: CheckpointSpool): CheckpointSpool {
  const files = new Map<string, Buffer[]>();
  const remove = async (file: string): Promise<void> => void files.delete(file);
  return {
    fileFor,
    locate,
    remove,
    removeDurably: remove,
    list: async () => [...files.keys()],
    async write(file, blocks) {
      const copies = Array.from(blocks, (block) => Buffer.from(block));
      files.set(file, copies);
      return copies.length;
    },
    async *read(file) {
      yield* files.get(file) ?? [];
    },
  };
}

/** Writes each batch as it is staged, and so needs no checkpoint. Each run counts as a query of its own. */
export async function openDirectWriter(spec: PostgresSpec, context: SinkContext): Promise<SinkWriter> {
  const spool = memorySpool(context.spool);
  const warn: SinkContext['warn'] = (topic, ...rest) =>
    topic !== 'postgres other query' && context.warn(topic, ...rest);
  const writer = await PostgresWriter.open(spec, {
    ...context,
    spool,
    warn,
    queryId: context.randomId(),
    receipt: undefined,
  });
  return {
    async stage(epoch, rows, reject) {
      const { last } = await writer.stage(epoch, rows, reject);
      if (last?.batch !== epoch.batchId) return null;
      for (const row of await writer.send(last)) reject(row);
      await spool.remove(last.file);
      return null;
    },
    publish: async () => undefined,
    close: () => writer.close(),
  };
}
