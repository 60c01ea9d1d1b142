import { allSettledOrThrow } from '../../../base/promises.js';
import { sleep } from '../../../base/rx.js';
import { RetryableError } from '../../patience.js';
import { type Cluster, rightTo, TRANSACTION } from './cluster.js';
import { type Connection, faultOf } from './connection.js';
import { classify, codeOf, TRANSACTION_BUSY } from './errors.js';
import type { Pacer } from './slice-sizer.js';
import type { Topic } from './topic.js';
import { CODECS } from './wire/codecs.js';
import {
  encodeBatch,
  HEADER_BYTES,
  type NewRecord,
  RECORD_BYTES,
  type Sender,
  stampBatch,
} from './wire/record-batch.js';
import { addPartitionsToTxn, type Produced, produce } from './write-requests.js';

// Event Hubs takes a little less than 1 MiB in a request.
const REQUEST_BYTES = 1_000_000;
// A batch that is too large, or has a record with a time or a key that the topic does not take.
const BAD_RECORDS = [10, 18, 32, 87];
// The first is how Event Hubs refuses a codec.
const BAD_CODEC = [43, 76];

export interface Refused {
  readonly record: NewRecord;
  readonly reason: string;
}

export interface Delivery {
  readonly topic: Topic;
  readonly records: ReadonlyMap<number, readonly NewRecord[]>;
  /** The most that the topic takes in a batch. */
  readonly mostBytes: number;
  readonly compression: keyof typeof CODECS;
}

type Places = readonly [topic: Topic, partitions: readonly number[]];

interface Batch {
  readonly records: readonly NewRecord[];
  readonly codec: number;
  readonly bytes: Buffer;
}

/** A delivery that is under way. */
interface Sending extends Delivery {
  /** By partition, the batches that are still to be sent. */
  readonly queues: Map<number, Batch[]>;
  /** By partition, of the first record. */
  readonly offsets: Map<number, number>;
  refuse(refused: Refused): void;
}

/** Neighbours that are together at most `mostBytes`, or else one alone. */
function* runsOf<T>(items: readonly T[], mostBytes: number, sizeOf: (item: T) => number): Generator<readonly T[]> {
  for (let from = 0, to = 0; from < items.length; from = to) {
    for (let size = 0; to < items.length; to++) {
      size += sizeOf(items[to]);
      if (size > mostBytes && to > from) break;
    }
    yield items.slice(from, to);
  }
}

/** One epoch of a producer. After a failure in a transaction it is dropped, and the next one's fence aborts that. */
export class Producer {
  private readonly sequences = new Map<string, number>();
  private compresses = true;

  /** Once this has resolved, every earlier transaction of this id is committed or aborted, and no more can be. */
  static async fence(cluster: Cluster, transactionalId: string | null, pacer: Pacer): Promise<Producer> {
    const coordinator = await (transactionalId === null
      ? cluster.anyBroker()
      : cluster.coordinator(transactionalId, TRANSACTION));
    const { producerId, producerEpoch } = await coordinator.call(
      (broker) => broker.initProducerId({ transactionalId, transactionTimeout: pacer.timeoutMillis }),
      { needs: transactionalId === null ? 'Write on the topic' : rightTo(transactionalId, TRANSACTION) },
    );
    return new Producer(cluster, coordinator, { transactionalId, producerId, producerEpoch }, pacer);
  }

  private constructor(
    private readonly cluster: Cluster,
    private readonly coordinator: Connection,
    private readonly sender: Sender,
    private readonly pacer: Pacer,
  ) {}

  /** Begins a transaction with these partitions, or adds them to the one that is open. */
  async begin(...origins: readonly Places[]): Promise<void> {
    const topics = origins.flatMap(([{ name }, partitions]) =>
      partitions.length > 0 ? [[name, partitions] as const] : [],
    );
    if (topics.length > 0) await this.whileBusy(() => addPartitionsToTxn(this.coordinator, this.sender, topics));
  }

  commit(): Promise<void> {
    return this.end(true);
  }

  /** A transaction with no records, whose ending also ends any that hangs in these partitions. */
  async endEmpty(commits: boolean, ...origins: readonly Places[]): Promise<void> {
    if (origins.every(([, partitions]) => partitions.length === 0)) return;
    await this.begin(...origins);
    await this.end(commits);
  }

  /** A partition has one batch under way at a time, which keeps its order. Gives the first offset in each. */
  async send(delivery: Delivery, refuse: (refused: Refused) => void): Promise<Map<number, number>> {
    const mostBytes = Math.min(delivery.mostBytes, REQUEST_BYTES) - HEADER_BYTES;
    const queueOf = async ([partition, records]: [number, readonly NewRecord[]]): Promise<[number, Batch[]]> => [
      partition,
      await this.encode([...runsOf(records, mostBytes, ({ body }) => RECORD_BYTES + body.length)], delivery),
    ];
    const queues = new Map(await Promise.all([...delivery.records].map(queueOf)));
    const sending: Sending = { ...delivery, queues, offsets: new Map(), refuse };
    while (queues.size > 0) await this.withRetry(() => this.sendFirstBatches(sending));
    return sending.offsets;
  }

  private encode(runs: readonly (readonly NewRecord[])[], { compression }: Delivery): Promise<Batch[]> {
    const codec = this.compresses ? CODECS[compression] : CODECS.none;
    return Promise.all(runs.map(async (records) => ({ records, codec, bytes: await encodeBatch(records, codec) })));
  }

  /** The partitions of one leader share requests, since a broker handles a connection's requests one at a time. */
  private async sendFirstBatches(sending: Sending): Promise<void> {
    const { topic, queues } = sending;
    const { sender, pacer } = this;
    const byLeader = new Map<Connection, [number, Buffer][]>();
    for (const [partition, [{ bytes }]] of queues) {
      const leader = await topic.leader(partition);
      const batch = stampBatch(bytes, sender, this.sequences.get(`${partition} ${topic.name}`) ?? 0);
      if (!byLeader.get(leader)?.push([partition, batch])) byLeader.set(leader, [[partition, batch]]);
    }
    const requests = [...byLeader].flatMap(([leader, all]) =>
      Array.from(
        runsOf(all, REQUEST_BYTES, ([, { length }]) => 8 + length),
        async (batches) => {
          const request = {
            transactionalId: sender.transactionalId,
            topic: topic.name,
            batches,
            millis: pacer.answerMillis,
          };
          await allSettledOrThrow(
            (await produce(leader, request)).map((produced) => this.settle(sending, produced, leader)),
          );
        },
      ),
    );
    await allSettledOrThrow(requests);
  }

  /** Takes a partition's first batch off its queue, or puts there what is to be sent in its place. */
  private async settle(sending: Sending, { partition, code, offset }: Produced, leader: Connection): Promise<void> {
    const { topic, queues, offsets } = sending;
    const [{ records, codec }, ...later] = queues.get(partition) as Batch[];
    let again: (readonly NewRecord[])[] = [];
    if (code === 0) {
      const key = `${partition} ${topic.name}`;
      this.sequences.set(key, ((this.sequences.get(key) ?? 0) + records.length) % 2 ** 31);
      offsets.set(partition, offsets.get(partition) ?? offset);
    } else if (BAD_CODEC.includes(code) && codec !== CODECS.none) {
      this.stopCompressing(sending);
      again = [records];
    } else {
      const fault = classify(faultOf(code, `Write on the topic ${topic.name}`), leader.name) as Error;
      if (!BAD_RECORDS.includes(code)) throw fault;
      if (records.length === 1) sending.refuse({ record: records[0], reason: fault.message });
      else again = [records.slice(0, records.length >> 1), records.slice(records.length >> 1)];
    }
    const queue = [...(await this.encode(again, sending)), ...later];
    if (queue.length > 0) queues.set(partition, queue);
    else queues.delete(partition);
  }

  private stopCompressing({ topic, compression }: Delivery): void {
    this.compresses = false;
    this.cluster.context.warn(
      `codec ${topic.name}`,
      `Kafka at ${this.cluster.name} does not take ${compression}, so the records for ${topic.name} go uncompressed.`,
    );
  }

  /** Outside a transaction, the broker knows a batch that comes again by its sequence number. */
  private withRetry(attempt: () => Promise<void>): Promise<void> {
    const { cluster, pacer } = this;
    if (this.sender.transactionalId !== null) return this.whileBusy(attempt);
    return cluster.withRetry(() => {
      const started = pacer.now();
      return attempt().catch((error) => {
        if (error instanceof RetryableError) pacer.noteFailure(started);
        throw error;
      });
    });
  }

  private async end(transactionResult: boolean): Promise<void> {
    await this.whileBusy(() => this.coordinator.call((broker) => broker.endTxn({ ...this.sender, transactionResult })));
  }

  /** The last transaction is still being ended for some milliseconds after its commit was answered. */
  private async whileBusy<T>(attempt: () => Promise<T>): Promise<T> {
    for (let pause = 2; ; pause *= 2) {
      try {
        return await attempt();
      } catch (error) {
        if (codeOf(error) !== TRANSACTION_BUSY || pause > 500) throw error;
        await sleep(pause, this.cluster.context.scheduler);
      }
    }
  }
}
