import { bufferOf } from '../../../base/bytes.js';
import { MillraceError } from '../../../base/errors.js';
import { type ColumnBatch, originText } from '../../../columns/batch.js';
import type { RetryContext } from '../../patience.js';
import { Producer } from '../client/producer.js';
import type { KafkaSinkOptions } from '../options.js';
import { OutputTopic } from './output-topic.js';

/** Sends rows at once, as any producer would: with no checkpoint and no transaction. */
export class DirectProducer {
  private readonly destination: OutputTopic;
  private producer: Producer | undefined;

  constructor(options: KafkaSinkOptions, context: RetryContext) {
    this.destination = new OutputTopic(options, context, undefined);
  }

  async send(rows: ColumnBatch, key: string | undefined): Promise<void> {
    const { destination } = this;
    const { sliceSizer } = destination;
    const { cluster } = destination.topic;
    const refuse = (reason: string, place = ''): never => {
      throw new MillraceError(
        'SINK_FAILED',
        `${place}Kafka does not take a row: ${reason}.\nChange the topic's settings, or leave the row out.`,
      );
    };
    if (!this.producer) await destination.open({ asRead: true, keyOf: () => key }, true);
    this.producer ??= await cluster.withRetry(() => Producer.fence(cluster, null, sliceSizer));
    const { producer } = this;
    const send = async (slice: Buffer): Promise<void> => {
      // Rows without a key keep their order by all going to one partition.
      const delivery = await cluster.withRetry(() => destination.produceSetOf(slice, 0));
      await producer.send(delivery, ({ reason }) => refuse(reason));
    };
    const chunks = await destination.encode(rows, ({ reason, origin }) =>
      refuse(reason, origin && `${originText(origin)}: `),
    );
    for (const chunk of chunks)
      for (let from = 0; from < chunk.length; ) from = await sliceSizer.sendSlice(bufferOf(chunk), from, send);
  }

  close(): void {
    this.destination.topic.cluster.close();
  }
}
