import { MillraceError } from '../../base/errors.js';
import { type ColumnBatch, placeText } from '../../columns/batch.js';
import type { PatienceContext } from '../patience.js';
import { Destination } from './destination.js';
import type { KafkaOptions } from './options.js';
import { Producer } from './producer.js';

/** Sends rows at once, as any producer would: with no checkpoint and no transaction. */
export class DirectProducer {
  private readonly destination: Destination;
  private producer: Producer | undefined;

  constructor(options: KafkaOptions, context: PatienceContext) {
    this.destination = new Destination(options, context, undefined);
  }

  async send(rows: ColumnBatch, key: string | undefined): Promise<void> {
    const { destination } = this;
    const { cluster } = destination.topic;
    const refuse = (reason: string, place = ''): never => {
      throw new MillraceError(
        'SINK_FAILED',
        `${place}Kafka does not take a row: ${reason}.\nChange the topic's settings, or leave the row out.`,
      );
    };
    if (!this.producer) await destination.open({ asRead: true, keyOf: () => key }, true);
    this.producer ??= await cluster.patiently(() => Producer.fence(cluster, null));
    for (const chunk of await destination.encode(rows, ({ reason, place }) =>
      refuse(reason, place && `${placeText(place)}: `),
    )) {
      // Rows without a key keep their order by all going to one partition.
      const delivery = await cluster.patiently(() => destination.deliveryOf(chunk, 0));
      await this.producer.send(delivery, ({ reason }) => refuse(reason));
    }
  }

  close(): void {
    this.destination.topic.cluster.close();
  }
}
