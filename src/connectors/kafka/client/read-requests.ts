// The read requests for which kafkajs will not do: it has no topic ids or leader epochs, and makes an object of every
// record. Each is sent in the highest version that both sides support.

import { type Address, type Connection, checkCode } from './connection.js';
import { UNKNOWN_TOPIC_OR_PARTITION } from './errors.js';
import { int32s, integer, ResponseReader, text } from './wire/primitives.js';
import { type RecordBatch, splitBatches } from './wire/record-batch.js';

const FETCH = 1;
const METADATA = 3;
const OFFSET_FOR_LEADER_EPOCH = 23;
export const READ_UNCOMMITTED = 0;
export const READ_COMMITTED = 1;

export interface TopicMetadata {
  /** `<cluster id>/<topic id>`. A topic that is created again gets a new id. Before Kafka 2.8 the topic id is empty. */
  readonly id: string;
  readonly brokers: readonly Address[];
  readonly controller: Address | undefined;
  /** By partition. Undefined for a partition that has no leader. */
  readonly leaders: readonly (Address | undefined)[];
  /** By partition: a number that rises with each election, or -1 where the broker does not tell it. */
  readonly leaderEpochs: readonly number[];
  readonly replicas: number;
  readonly exists: boolean;
}

/** With `create`, a broker that creates topics on demand does so, though perhaps not in time for this response. */
export function describeTopic(connection: Connection, topic: string, create: boolean): Promise<TopicMetadata> {
  const hasIds = connection.supports(METADATA, 10);
  const version = hasIds ? 10 : connection.versionOf(METADATA, 7);
  const length = topic.length + 1;
  const compactName = Buffer.from([
    ...(length < 0x80 ? [length] : [(length & 0x7f) | 0x80, length >> 7]),
    ...Buffer.from(topic),
  ]);
  // No tags, one topic with no id, and its name. Then no tags, `create`, two lists that are not asked for, and no tags.
  const body = hasIds
    ? [Buffer.from([0, 2]), Buffer.alloc(16), compactName, Buffer.from([0, Number(create), 0, 0, 0])]
    : [...int32s(1), ...text(topic), integer(1, Number(create))];
  return connection.exchange(METADATA, version, body, (bytes) => {
    const input = new ResponseReader(bytes, hasIds);
    const throttleMillis = input.int(4);
    const byId = new Map(
      input.structures(() => [input.int(4), { host: input.text(), port: input.int(4), rack: input.text() }]),
    );
    const cluster = input.text();
    const controller = byId.get(input.int(4));
    const leaderEpochs: number[] = [];
    let replicas = 1;
    const [{ code, id, leaders }] = input.structures(() => {
      const [code] = [input.int(2), input.text()];
      const id = input.take(hasIds ? 16 : 0).toString('base64url');
      // Whether the topic is internal.
      input.int(1);
      const leaders: (Address | undefined)[] = [];
      input.structures(() => {
        const [, partition, leader] = [input.int(2), input.int(4), input.int(4)];
        leaderEpochs[partition] = version >= 7 ? input.int(4) : -1;
        // All replicas, those in sync, and those that are offline.
        const [assigned] = Array.from({ length: version >= 5 ? 3 : 2 }, () => input.list(() => input.int(4)));
        replicas = Math.max(1, assigned.length);
        leaders[partition] = byId.get(leader);
      });
      input.take(hasIds ? 4 : 0);
      return { code, id, leaders };
    });
    if (code !== UNKNOWN_TOPIC_OR_PARTITION) checkCode(code, `Read or Write on the topic ${topic}`);
    const brokers = [...byId.values()];
    const exists = code === 0;
    return { throttleMillis, id: `${cluster}/${id}`, brokers, controller, leaders, leaderEpochs, replicas, exists };
  });
}

export interface FetchResponse {
  readonly batches: RecordBatch[];
  /** The aborted transactions among the batches, in no order. */
  readonly aborted: readonly { readonly producer: bigint; readonly firstOffset: number }[];
}

export interface FetchRequest {
  readonly partition: number;
  readonly offset: number;
  readonly maxBytes: number;
  readonly isolation?: number;
}

/** The offset is known to exist, so the broker's wait is only for old records that come from tiered storage. */
export function fetch(
  connection: Connection,
  topic: string,
  { partition, offset, maxBytes, isolation = READ_COMMITTED }: FetchRequest,
): Promise<FetchResponse & { readonly throttleMillis: number }> {
  const version = connection.versionOf(FETCH, 11);
  const since = (first: number, fields: Buffer[]): Buffer[] => (version >= first ? fields : []);
  const body = [
    // No replica id, the maximum wait, and the minimum and maximum bytes.
    ...int32s(-1, 500, 1, maxBytes),
    integer(1, isolation),
    // No session.
    ...since(7, int32s(0, -1)),
    ...int32s(1),
    ...text(topic),
    ...int32s(1, partition),
    // Any leader epoch.
    ...since(9, int32s(-1)),
    integer(8, offset),
    ...since(5, [integer(8, -1)]),
    ...int32s(maxBytes),
    // No topics to forget, and no rack.
    ...since(7, int32s(0)),
    ...since(11, text('')),
  ];
  return connection.exchange(FETCH, version, body, (bytes) => {
    const input = new ResponseReader(bytes);
    const throttleMillis = input.int(4);
    if (version >= 7) checkCode(input.take(6).readInt16BE());
    const partitionOf = (): FetchResponse => {
      input.int(4);
      checkCode(input.int(2), `Read on the topic ${topic}`);
      // The high watermark, the last stable offset and the log start offset.
      input.take(version >= 5 ? 24 : 16);
      const aborted = input.list(() => ({ producer: input.take(8).readBigInt64BE(), firstOffset: input.int(8) }));
      if (version >= 11) input.int(4);
      return { aborted, batches: splitBatches(input.take(input.int(4))) };
    };
    const [fetched] = input.list(() => input.text() && input.list(partitionOf)).flatMap((list) => list || []);
    // A client that is over its quota gets no partition.
    return { throttleMillis, ...(fetched ?? { aborted: [], batches: [] }) };
  });
}

/** The leader's newest epoch up to `epoch`, and the offset at which that ends. Undefined if the broker cannot tell. */
export async function endOfEpoch(
  connection: Connection,
  topic: string,
  partition: number,
  epoch: number,
): Promise<{ readonly epoch: number; readonly end: number } | undefined> {
  // Only brokers may send the older versions of this request.
  if (!connection.supports(OFFSET_FOR_LEADER_EPOCH, 3)) return undefined;
  const body = [...int32s(-1, 1), ...text(topic), ...int32s(1, partition, -1, epoch)];
  const found = await connection.exchange(OFFSET_FOR_LEADER_EPOCH, 3, body, (bytes) => {
    const input = new ResponseReader(bytes);
    const [throttleMillis, , , , code] = [input.int(4), input.int(4), input.text(), input.int(4), input.int(2)];
    checkCode(code, `Read on the topic ${topic}`);
    input.int(4);
    return { throttleMillis, epoch: input.int(4), end: input.int(8) };
  });
  return found.end < 0 ? undefined : found;
}

/** Whether the broker lacks the requests that came with transactions, in Kafka 0.11. */
export function isTooOld(connection: Connection): boolean {
  return !connection.supports(FETCH, 4) || !connection.supports(METADATA, 4);
}
