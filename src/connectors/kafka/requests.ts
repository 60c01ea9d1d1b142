// The three requests whose form in kafkajs will not do: it has no topic ids, and makes objects of all records.
import { readInt64 } from '../../formats/kafka/record-batch.js';
import { type Address, type Connection, checkCode } from './connection.js';
import { UNKNOWN_TOPIC } from './faults.js';

const [PRODUCE, FETCH, METADATA] = [0, 1, 3];
export const [READ_UNCOMMITTED, READ_COMMITTED] = [0, 1];
const ALL_REPLICAS = -1;

function integer(size: number, value: number): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64BE(BigInt(value));
  return bytes.subarray(8 - size);
}

const int32s = (...values: number[]): Buffer[] => values.map((value) => integer(4, value));
const text = (value: string | null): Buffer[] =>
  value === null ? [integer(2, -1)] : [integer(2, Buffer.byteLength(value)), Buffer.from(value)];

/** From some version of each request on, lengths are varints, and structures end with tagged fields: it is `compact`. */
class Response {
  private at = 0;

  constructor(
    private readonly data: Buffer,
    private readonly compact = false,
  ) {
    this.skipTags();
  }

  int(size: 1 | 2 | 4 | 8): number {
    const bytes = this.take(size);
    return size === 8 ? readInt64(bytes, 0) : bytes.readIntBE(0, size);
  }

  take(length: number): Buffer {
    this.at += Math.max(0, length);
    return this.data.subarray(this.at - Math.max(0, length), this.at);
  }

  text(): string {
    return this.take(this.compact ? this.varint() - 1 : this.int(2)).toString();
  }

  list<T>(item: () => T): T[] {
    const items: T[] = [];
    for (let left = this.compact ? this.varint() - 1 : this.int(4); left > 0; left--) items.push(item());
    return items;
  }

  structures<T>(item: () => T): T[] {
    return this.list(() => {
      const read = item();
      this.skipTags();
      return read;
    });
  }

  private skipTags(): void {
    for (let left = this.compact ? this.varint() : 0; left > 0; left--) {
      this.varint();
      this.take(this.varint());
    }
  }

  private varint(): number {
    const byte = this.int(1);
    return byte < 0 ? (byte & 0x7f) + 128 * this.varint() : byte;
  }
}

export interface TopicInfo {
  /** The cluster's, and the topic's own from Kafka 2.8 on: a topic that is made again has another. */
  readonly id: string;
  readonly brokers: readonly Address[];
  readonly controller: Address | undefined;
  /** By partition. */
  readonly leaders: readonly (Address | undefined)[];
  readonly replicas: number;
  readonly exists: boolean;
}

/** With `create`, a broker that makes topics on demand does so, though perhaps not in time for this answer. */
export function describeTopic(connection: Connection, topic: string, create: boolean): Promise<TopicInfo> {
  const hasIds = connection.supports(METADATA, 10);
  const length = topic.length + 1;
  const compactName = Buffer.from([
    ...(length < 0x80 ? [length] : [(length & 0x7f) | 0x80, length >> 7]),
    ...Buffer.from(topic),
  ]);
  // No tags, one topic with no id, and its name. Then no tags, `create`, two lists that are not asked for, and no tags.
  const body = hasIds
    ? [Buffer.from([0, 2]), Buffer.alloc(16), compactName, Buffer.from([0, Number(create), 0, 0, 0])]
    : [...int32s(1), ...text(topic), integer(1, Number(create))];
  return connection.exchange(METADATA, hasIds ? 10 : 7, body, (bytes) => {
    const input = new Response(bytes, hasIds);
    const throttleMillis = input.int(4);
    const brokers = new Map(
      input.structures(() => [input.int(4), { host: input.text(), port: input.int(4), rack: input.text() }]),
    );
    const [cluster, controller] = [input.text(), brokers.get(input.int(4))];
    let replicas = 1;
    const [{ code, id, leaders }] = input.structures(() => {
      const [code, , id] = [
        input.int(2),
        input.text(),
        input.take(hasIds ? 16 : 0).toString('base64url'),
        input.int(1),
      ];
      const leaders: (Address | undefined)[] = [];
      input.structures(() => {
        const [, partition, leader] = [input.int(2), input.int(4), input.int(4), input.int(4)];
        // All replicas, those in sync, and those that are offline.
        [replicas] = [0, 1, 2].map(() => input.list(() => input.int(4)).length);
        leaders[partition] = brokers.get(leader);
      });
      input.take(hasIds ? 4 : 0);
      return { code, id, leaders };
    });
    if (code !== UNKNOWN_TOPIC) checkCode(code);
    return {
      throttleMillis,
      id: `${cluster}/${id}`,
      brokers: [...brokers.values()],
      controller,
      leaders,
      replicas,
      exists: code === 0,
    };
  });
}

export interface Fetched {
  readonly records: Buffer;
  /** The transactions among them that were aborted, in no order. */
  readonly aborted: readonly { readonly producer: bigint; readonly firstOffset: number }[];
}

/** Only for an offset that is known to be there, so the wait is for brokers that get old records from elsewhere. */
export function fetch(
  connection: Connection,
  topic: string,
  {
    partition,
    offset,
    mostBytes,
    isolation = READ_COMMITTED,
  }: { partition: number; offset: number; mostBytes: number; isolation?: number },
): Promise<Fetched> {
  const body = [
    // No replica, the wait, and the least and most bytes.
    ...int32s(-1, 500, 1, mostBytes),
    integer(1, isolation),
    // No session, and one topic.
    ...int32s(0, -1, 1),
    ...text(topic),
    ...int32s(1, partition, -1),
    integer(8, offset),
    integer(8, -1),
    // No topics to forget, and no rack.
    ...int32s(mostBytes, 0),
    ...text(''),
  ];
  return connection.exchange(FETCH, 11, body, (bytes) => {
    const input = new Response(bytes);
    const [throttleMillis, code] = [input.int(4), input.int(2), input.int(4)];
    checkCode(code);
    const partitionOf = (): Fetched => {
      input.int(4);
      checkCode(input.int(2));
      // Its end, its stable end and its start.
      input.take(24);
      const aborted = input.list(() => ({ producer: input.take(8).readBigInt64BE(), firstOffset: input.int(8) }));
      input.int(4);
      return { aborted, records: input.take(input.int(4)) };
    };
    const [fetched] = input.list(() => input.text() && input.list(partitionOf)).flatMap((each) => each || []);
    // A client that is over its quota gets no partition.
    return { throttleMillis, ...(fetched ?? { aborted: [], records: Buffer.alloc(0) }) };
  });
}

/** Gives the offset of the batch. */
export async function produce(
  connection: Connection,
  transactionalId: string | null,
  topic: string,
  partition: number,
  batch: Buffer,
): Promise<number> {
  const body = [
    ...text(transactionalId),
    integer(2, ALL_REPLICAS),
    ...int32s(30_000, 1),
    ...text(topic),
    ...int32s(1, partition, batch.length),
    batch,
  ];
  const { offset } = await connection.exchange(PRODUCE, 7, body, (bytes) => {
    const input = new Response(bytes);
    const [, , , , code, first] = [
      input.int(4),
      input.text(),
      input.int(4),
      input.int(4),
      input.int(2),
      input.int(8),
      input.take(16),
    ];
    checkCode(code);
    return { offset: first, throttleMillis: input.int(4) };
  });
  return offset;
}

export function isTooOld(connection: Connection): boolean {
  return !connection.supports(FETCH, 11);
}
