import { checkOptions, invalidOption } from '../../base/options.js';
import { fieldNamed } from '../../columns/batch.js';
import type { Sink, SinkFor, SinkProvider } from '../../contracts/sink.js';
import type { Source } from '../../contracts/source.js';
import {
  checkKafkaOptions,
  checkSinkOptions,
  type EncodeOptions,
  type KafkaSinkOptions,
  type KafkaSourceOptions,
} from './options.js';
import type { KafkaReceipt } from './sink/writer.js';
import type { KafkaSourceContext } from './source/reader-state.js';

/** Reads a topic's committed records, exactly once. Values are JSON objects, or Avro. */
export function fromKafka(options: KafkaSourceOptions): Source {
  checkKafkaOptions('fromKafka', options, ['startAt', 'skipMissing']);
  const { startAt = 'earliest' } = options;
  if (typeof startAt === 'object' && startAt) checkOptions('startAt', startAt, ['timestamp']);
  if (startAt !== 'earliest' && startAt !== 'latest' && !(Number(startAt?.timestamp) >= 0))
    throw invalidOption('startAt', startAt, "'earliest', 'latest' or { timestamp }, in epoch milliseconds");
  return kafkaSource(options);
}

export interface KafkaSource extends Source {
  readonly options: KafkaSourceOptions;
}

export function kafkaSource(options: KafkaSourceOptions): KafkaSource {
  return {
    kind: 'source',
    type: 'kafka',
    options,
    identify: () => [`the Kafka topic "${options.topic}"`],
    open: async (context: KafkaSourceContext) =>
      (await import('./source/reader.js')).KafkaReader.open(options, context),
  };
}

/** Writes each row as a record, exactly once for consumers that read committed records. */
export function toKafka<const Name extends string = never>(options: KafkaSinkOptions<Name>): SinkFor<NoInfer<Name>> {
  checkSinkOptions('toKafka', options);
  return kafkaSink(options, {});
}

export function kafkaSink(options: KafkaSinkOptions, encodeOptions: EncodeOptions): Sink {
  const { keyColumn } = options;
  const target: SinkProvider<KafkaReceipt> = {
    type: 'kafka',
    usesSpool: true,
    ownsReceipt: ({ topic }) => topic === options.topic,
    check: (fields) => void (keyColumn !== undefined && fieldNamed(fields, keyColumn, 'keyColumn')),
    open: async (context) => (await import('./sink/writer.js')).KafkaWriter.open(options, encodeOptions, context),
  };
  return { kind: 'sink', target };
}

/** Sends each batch at once, as a plain producer would: at least once, and with no checkpoint. */
export function directKafkaSink(options: KafkaSinkOptions): SinkProvider {
  return {
    type: 'producer',
    async open(context) {
      const producer = new (await import('./sink/direct-producer.js')).DirectProducer(options, context);
      return {
        stage: (_, rows) => producer.send(rows, undefined).then(() => null),
        publish: async () => undefined,
        close: async () => producer.close(),
      };
    },
  };
}
