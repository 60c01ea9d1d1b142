import { allEnded } from '../../base/promises.js';
import { sleep } from '../../base/rx.js';
import {
  encodeBatch,
  HEADER_BYTES,
  type NewRecord,
  RECORD_BYTES,
  type Sender,
} from '../../formats/kafka/record-batch.js';
import { type Cluster, TRANSACTION } from './cluster.js';
import type { Broker, Connection } from './connection.js';
import { codeOf, type Refusal, TRANSACTION_BUSY } from './faults.js';
import { produce } from './requests.js';
import type { Topic } from './topic.js';

// So long a crashed query's open transaction holds up consumers, unless the query starts again sooner.
const TRANSACTION_MILLIS = 60_000;
const BATCH_BYTES = 1 << 20;
// A batch that is too large, or has a record with a time or a key that the topic does not take.
const BAD_RECORDS = [10, 18, 32, 87];

export interface Refused {
  readonly record: NewRecord;
  readonly reason: string;
}

export interface Delivery {
  readonly topic: Topic;
  readonly records: ReadonlyMap<number, readonly NewRecord[]>;
  /** The most that the topic takes in a batch. */
  readonly mostBytes: number;
}

type Places = readonly [topic: Topic, partitions: readonly number[]];

function* batchesOf(records: readonly NewRecord[], mostBytes: number): Generator<readonly NewRecord[]> {
  for (let from = 0, to = 0; from < records.length; from = to) {
    for (let size = HEADER_BYTES; to < records.length; to++) {
      size += RECORD_BYTES + records[to].body.length;
      if (size > mostBytes && to > from) break;
    }
    yield records.slice(from, to);
  }
}

/** One epoch of a producer. After a failure in a transaction it is dropped, and the next one's fence aborts that. */
export class Producer {
  private readonly cluster: Cluster;
  private readonly coordinator: Connection;
  private readonly sender: Sender;
  private readonly sequences = new Map<string, number>();

  /** Once this has resolved, every earlier transaction of this id is committed or aborted, and no more can be. */
  static async fence(cluster: Cluster, transactionalId: string | null): Promise<Producer> {
    const coordinator = await (transactionalId === null
      ? cluster.anyBroker()
      : cluster.coordinator(transactionalId, TRANSACTION));
    const { producerId, producerEpoch } = await coordinator.call((broker) =>
      broker.initProducerId({ transactionalId, transactionTimeout: TRANSACTION_MILLIS }),
    );
    return new Producer(cluster, coordinator, { transactionalId, producerId, producerEpoch });
  }

  private constructor(cluster: Cluster, coordinator: Connection, sender: Sender) {
    this.cluster = cluster;
    this.coordinator = coordinator;
    this.sender = sender;
  }

  async begin(...places: readonly Places[]): Promise<void> {
    const topics = places.flatMap(([{ name }, partitions]) =>
      partitions.length > 0 ? { topic: name, partitions } : [],
    );
    await this.askCoordinator((broker) => broker.addPartitionsToTxn({ ...this.sender, topics }));
  }

  commit(): Promise<void> {
    return this.end(true);
  }

  /** A transaction with no records, whose ending also ends any that hangs in these partitions. */
  async endEmpty(commits: boolean, ...places: readonly Places[]): Promise<void> {
    if (places.every(([, partitions]) => partitions.length === 0)) return;
    await this.begin(...places);
    await this.end(commits);
  }

  /** A partition has one request under way at a time, which keeps its order. Gives the first offset in each. */
  async send(
    { topic, records, mostBytes }: Delivery,
    refuse: (refused: Refused) => void,
  ): Promise<Map<number, number>> {
    const offsets = new Map<number, number>();
    const sendOrSplit = async (partition: number, batch: readonly NewRecord[]): Promise<void> => {
      const sent = await this.sendBatch(topic, partition, batch);
      if (typeof sent === 'number') offsets.set(partition, offsets.get(partition) ?? sent);
      else if (batch.length === 1) refuse({ record: batch[0], reason: sent.message });
      else
        for (const half of [batch.slice(0, batch.length >> 1), batch.slice(batch.length >> 1)])
          await sendOrSplit(partition, half);
    };
    const sendAll = async ([partition, own]: [number, readonly NewRecord[]]): Promise<void> => {
      for (const batch of batchesOf(own, Math.min(mostBytes, BATCH_BYTES))) await sendOrSplit(partition, batch);
    };
    await allEnded([...records].map(sendAll));
    return offsets;
  }

  private async sendBatch(topic: Topic, partition: number, records: readonly NewRecord[]): Promise<number | Refusal> {
    const { transactionalId } = this.sender;
    const key = `${partition} ${topic.name}`;
    const sequence = this.sequences.get(key) ?? 0;
    const batch = encodeBatch(records, this.sender, sequence);
    const attempt = async (): Promise<number | Refusal> =>
      produce(await topic.leader(partition), transactionalId, topic.name, partition, batch).catch((error) => {
        if (BAD_RECORDS.includes(codeOf(error) ?? 0)) return error;
        throw error;
      });
    // Outside a transaction, the broker knows a batch that comes again by its sequence number.
    const sent = await (transactionalId === null ? this.cluster.patiently(attempt) : this.whileBusy(attempt));
    if (typeof sent === 'number') this.sequences.set(key, (sequence + records.length) % 2 ** 31);
    return sent;
  }

  private async end(transactionResult: boolean): Promise<void> {
    await this.askCoordinator((broker) => broker.endTxn({ ...this.sender, transactionResult }));
  }

  private askCoordinator(request: (broker: Broker) => Promise<unknown>): Promise<unknown> {
    return this.whileBusy(() => this.coordinator.call(request));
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
