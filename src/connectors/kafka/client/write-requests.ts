// The write requests for which kafkajs will not do: it makes an object of every record, and drops the reason for a
// refusal and the topic that it is about.

import { type Connection, checkCode } from './connection.js';
import { OPERATION_NOT_ATTEMPTED } from './errors.js';
import { int32s, integer, ResponseReader, text } from './wire/primitives.js';
import type { ProducerIdentity } from './wire/record-batch.js';

const PRODUCE = 0;
const CREATE_TOPICS = 19;
const ADD_PARTITIONS_TO_TXN = 24;
const ALL_REPLICAS = -1;
const BROKER_MILLIS = 30_000;

export interface PartitionResponse {
  readonly partition: number;
  readonly code: number;
  /** The batch's base offset. */
  readonly offset: number;
}

interface ProduceRequest {
  readonly transactionalId: string | null;
  readonly topic: string;
  readonly batches: readonly (readonly [partition: number, batch: Buffer])[];
  /** How long the connection may be silent. */
  readonly millis: number;
}

export async function produce(
  connection: Connection,
  { transactionalId, topic, batches, millis }: ProduceRequest,
): Promise<PartitionResponse[]> {
  const version = connection.versionOf(PRODUCE, 7);
  const body = [
    ...text(transactionalId),
    integer(2, ALL_REPLICAS),
    ...int32s(BROKER_MILLIS, 1),
    ...text(topic),
    ...int32s(batches.length),
    ...batches.flatMap(([partition, batch]) => [...int32s(partition, batch.length), batch]),
  ];
  const decode = (bytes: Buffer) => {
    const input = new ResponseReader(bytes);
    const partitionOf = (): PartitionResponse => {
      const produced = { partition: input.int(4), code: input.int(2), offset: input.int(8) };
      // The log append time and the log start offset.
      input.take(version >= 5 ? 16 : 8);
      return produced;
    };
    const topics = input.list(() => ({ name: input.text(), partitions: input.list(partitionOf) }));
    return { produced: topics.flatMap(({ partitions }) => partitions), throttleMillis: input.int(4) };
  };
  return (await connection.exchange(PRODUCE, version, body, decode, millis)).produced;
}

export function hasTransactions(connection: Connection): boolean {
  return connection.supports(ADD_PARTITIONS_TO_TXN, 0);
}

export type TopicPartitions = readonly [topic: { readonly name: string }, partitions: readonly number[]];

export async function addPartitionsToTxn(
  connection: Connection,
  { transactionalId, producerId, producerEpoch }: ProducerIdentity,
  topics: readonly TopicPartitions[],
): Promise<void> {
  const body = [
    ...text(transactionalId),
    integer(8, BigInt(producerId)),
    integer(2, producerEpoch),
    ...int32s(topics.length),
    ...topics.flatMap(([{ name }, partitions]) => [...text(name), ...int32s(partitions.length, ...partitions)]),
  ];
  await connection.exchange(ADD_PARTITIONS_TO_TXN, connection.versionOf(ADD_PARTITIONS_TO_TXN, 1), body, (bytes) => {
    const input = new ResponseReader(bytes);
    const throttleMillis = input.int(4);
    const outcomes = input.list(() => {
      const name = input.text();
      return input.list(() => ({ name, partition: input.int(4), code: input.int(2) }));
    });
    // One topic that is refused leaves the others "not attempted", which hides the cause.
    const causeFirst = outcomes
      .flat()
      .sort((a, b) => Number(a.code === OPERATION_NOT_ATTEMPTED) - Number(b.code === OPERATION_NOT_ATTEMPTED));
    for (const { name, code } of causeFirst) checkCode(code, `Write on the topic ${name}`);
    return { throttleMillis };
  });
}

export interface NewTopic {
  readonly partitions: number;
  readonly replicas: number;
  readonly config: Readonly<Record<string, string>>;
  /** More config, which is left out if the cluster does not allow it. */
  readonly tuning: NewTopic['config'];
}

/** Gives the broker's error code and message. */
export function createTopic(
  connection: Connection,
  name: string,
  { partitions, replicas }: NewTopic,
  config: NewTopic['config'],
): Promise<{ readonly code: number; readonly reason: string }> {
  const entries = Object.entries(config);
  const body = [
    ...int32s(1),
    ...text(name),
    ...int32s(partitions),
    integer(2, replicas),
    // No replicas are assigned by hand.
    ...int32s(0, entries.length),
    ...entries.flat().flatMap(text),
    ...int32s(BROKER_MILLIS),
    // validate_only is false.
    integer(1, 0),
  ];
  return connection.exchange(CREATE_TOPICS, connection.versionOf(CREATE_TOPICS, 3), body, (bytes) => {
    const input = new ResponseReader(bytes);
    const [throttleMillis, , , code, reason] = [input.int(4), input.int(4), input.text(), input.int(2), input.text()];
    return { throttleMillis, code, reason };
  });
}
