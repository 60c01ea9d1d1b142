import type { Json } from '../base/json.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { Commit } from '../checkpoint/records.js';
import type { Epoch, Warn } from '../contracts/context.js';
import type { SinkOf, SinkWriter } from '../contracts/sink.js';
import type { Disk } from '../contracts/storage.js';
import type { Output } from './pipeline.js';
import type { QueryPlan } from './plan.js';

/** Like Promise.all, but nothing is still writing when it fails. */
export async function allEnded<T extends readonly unknown[] | []>(
  work: T,
): Promise<{ -readonly [I in keyof T]: Awaited<T[I]> }> {
  await Promise.allSettled(work);
  return Promise.all(work);
}

/** All of a query's sinks, and its rejected rows, as one. */
export class Sinks {
  /** By the name of their receipt: the type, and a number among those of that type. */
  private readonly writers = new Map<string, SinkWriter<Output>>();

  static async open(plan: QueryPlan, checkpoint: Checkpoint, disk: Disk, warn: Warn): Promise<Sinks> {
    const sinks = new Sinks();
    const { queryId, last, storage } = checkpoint;
    const add = async <Content>(sink: SinkOf<Content>, pick: (output: Output) => Content): Promise<void> => {
      const name = `${sink.type}-${[...sinks.writers.keys()].filter((other) => other.startsWith(`${sink.type}-`)).length}`;
      const receipt = last?.receipts[name];
      const writer = await sink.open({
        queryId,
        receipt,
        resumed: last !== undefined,
        checkpoint: storage.locate(''),
        disk,
        warn,
      });
      sinks.writers.set(name, {
        stage: (epoch, output) => writer.stage(epoch, pick(output)),
        publish: (own) => writer.publish(own),
      });
    };
    for (const sink of plan.sinks) await add(sink, (output) => output.rows);
    await add(plan.rejects, (output) => output.rejects);
    return sinks;
  }

  async stage(epoch: Epoch, output: Output): Promise<Commit['receipts']> {
    const staged = [...this.writers].map(
      async ([name, writer]): Promise<[string, Json]> => [name, await writer.stage(epoch, output)],
    );
    return Object.fromEntries(await allEnded(staged));
  }

  async publish(receipts: Commit['receipts']): Promise<void> {
    await allEnded([...this.writers].map(([name, writer]) => writer.publish(receipts[name])));
  }
}
