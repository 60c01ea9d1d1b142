import { bufferOf } from '../../../base/bytes.js';
import { MillraceError } from '../../../base/errors.js';
import type { RetryContext } from '../../../base/retry.js';
import { type ColumnBatch, originPrefix } from '../../../columns/batch.js';
import { Producer } from '../client/producer.js';
import type { KafkaSinkOptions } from '../options.js';
import { OutputTopic } from './output-topic.js';

/** Sends rows at once, as a plain producer would: with no checkpoint and no transaction. */
export class DirectProducer {
  private readonly output: OutputTopic;
  private producer: Producer | undefined;

  constructor(options: KafkaSinkOptions, context: RetryContext) {
    this.output = new OutputTopic(options, context, undefined);
  }

  async send(rows: ColumnBatch, key: string | undefined): Promise<void> {
    const { output } = this;
    const { sliceSizer } = output;
    const { cluster } = output.topic;
    const refuse = (reason: string, prefix = ''): never => {
      throw new MillraceError(
        'SINK_FAILED',
        `${prefix}Kafka does not take a row: ${reason}.\nChange the topic's settings, or leave the row out.`,
      );
    };
    if (!this.producer) await output.open({ asRead: true, keyOf: () => key }, true);
    this.producer ??= await cluster.withRetry(() => Producer.fence(cluster, null, sliceSizer));
    const { producer } = this;
    const send = async (slice: Buffer): Promise<void> => {
      // Rows without a key keep their order by all going to one partition.
      const produceSet = await cluster.withRetry(() => output.produceSetOf(slice, 0));
      await producer.send(produceSet, ({ reason }) => refuse(reason));
    };
    const chunks = await output.encode(rows, ({ reason, origin }) => refuse(reason, originPrefix(origin)));
    for (const chunk of chunks)
      for (let from = 0; from < chunk.length; ) from = await sliceSizer.sendSlice(bufferOf(chunk), from, send);
  }

  close(): void {
    this.output.topic.cluster.close();
  }
}
