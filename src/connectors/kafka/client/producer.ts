import { allSettledOrThrow } from '../../../base/promises.js';
import { RetryableError } from '../../../base/retry.js';
import { sleep } from '../../../base/rx.js';
import { aclFor, type Cluster, TRANSACTION_COORDINATOR } from './cluster.js';
import { type Connection, errorFromCode } from './connection.js';
import { CONCURRENT_TRANSACTIONS, classifyError, errorCodeOf } from './errors.js';
import type { SliceSizer } from './slice-sizer.js';
import type { Topic } from './topic.js';
import { CODECS } from './wire/codecs.js';
import {
  encodeBatch,
  HEADER_BYTES,
  type ProducerIdentity,
  type ProducerRecord,
  RECORD_OVERHEAD,
  setProducerState,
} from './wire/record-batch.js';
import { addPartitionsToTxn, type PartitionResponse, produce, type TopicPartitions } from './write-requests.js';

// Event Hubs takes a little less than 1 MiB in a request.
const REQUEST_BYTES = 1_000_000;
// The error codes for a batch that is too large, or has a timestamp or a key that the topic does not take.
const RECORDS_REFUSED = [10, 18, 32, 87];
// The error codes for a codec that the broker does not take. Event Hubs gives the first.
const CODEC_REFUSED = [43, 76];

export interface RefusedRecord {
  readonly record: ProducerRecord;
  readonly reason: string;
}

/** Records for one topic, by partition. */
export interface ProduceSet {
  readonly topic: Topic;
  readonly records: ReadonlyMap<number, readonly ProducerRecord[]>;
  /** The topic's limit on the size of a batch. */
  readonly maxBytes: number;
  readonly compression: keyof typeof CODECS;
}

interface EncodedBatch {
  readonly records: readonly ProducerRecord[];
  readonly codec: number;
  readonly bytes: Buffer;
}

/** A `ProduceSet` that is being sent. */
interface PendingSend extends ProduceSet {
  /** By partition, the batches that are still to be sent. */
  readonly queues: Map<number, EncodedBatch[]>;
  /** The offset of the first record in each partition. */
  readonly offsets: Map<number, number>;
  refuse(refused: RefusedRecord): void;
}

/** Groups neighbouring items up to `maxBytes`. An item that is larger gets a group of its own. */
function* groupBySize<T>(items: readonly T[], maxBytes: number, sizeOf: (item: T) => number): Generator<readonly T[]> {
  for (let from = 0, to = 0; from < items.length; from = to) {
    for (let size = 0; to < items.length; to++) {
      size += sizeOf(items[to]);
      if (size > maxBytes && to > from) break;
    }
    yield items.slice(from, to);
  }
}

/** One epoch of a producer. It is dropped after a failure in a transaction, which the next `fence` aborts. */
export class Producer {
  private readonly sequences = new Map<string, number>();
  private compresses = true;

  /** Sends InitProducerId, which ends every earlier transaction of this id and keeps older epochs from new ones. */
  static async fence(cluster: Cluster, transactionalId: string | null, sliceSizer: SliceSizer): Promise<Producer> {
    const coordinator = await (transactionalId === null
      ? cluster.anyBroker()
      : cluster.coordinator(transactionalId, TRANSACTION_COORDINATOR));
    const { producerId, producerEpoch } = await coordinator.call(
      (broker) => broker.initProducerId({ transactionalId, transactionTimeout: sliceSizer.timeoutMillis }),
      { acl: transactionalId === null ? 'Write on the topic' : aclFor(transactionalId, TRANSACTION_COORDINATOR) },
    );
    return new Producer(cluster, coordinator, { transactionalId, producerId, producerEpoch }, sliceSizer);
  }

  private constructor(
    private readonly cluster: Cluster,
    private readonly coordinator: Connection,
    private readonly identity: ProducerIdentity,
    private readonly sliceSizer: SliceSizer,
  ) {}

  /** Begins a transaction with these partitions, or adds them to the one that is open. */
  async begin(...topics: readonly TopicPartitions[]): Promise<void> {
    const added = topics.filter(([, partitions]) => partitions.length > 0);
    if (added.length > 0) await this.retryWhileBusy(() => addPartitionsToTxn(this.coordinator, this.identity, added));
  }

  commit(): Promise<void> {
    return this.end(true);
  }

  /** Commits or aborts a transaction without records, which also ends any that hangs in these partitions. */
  async endEmpty(commits: boolean, ...topics: readonly TopicPartitions[]): Promise<void> {
    if (topics.every(([, partitions]) => partitions.length === 0)) return;
    await this.begin(...topics);
    await this.end(commits);
  }

  /** Gives the first offset in each partition. A partition has one batch in flight at a time, which keeps its order. */
  async send(produceSet: ProduceSet, refuse: (refused: RefusedRecord) => void): Promise<Map<number, number>> {
    const maxBytes = Math.min(produceSet.maxBytes, REQUEST_BYTES) - HEADER_BYTES;
    const encoding = Array.from(produceSet.records, async ([partition, records]) => {
      const groups = [...groupBySize(records, maxBytes, ({ body }) => RECORD_OVERHEAD + body.length)];
      return [partition, await this.encode(groups, produceSet)] as const;
    });
    const queues = new Map(await Promise.all(encoding));
    const pending: PendingSend = { ...produceSet, queues, offsets: new Map(), refuse };
    while (queues.size > 0) await this.withRetry(() => this.sendFirstBatches(pending));
    return pending.offsets;
  }

  private encode(groups: readonly (readonly ProducerRecord[])[], { compression }: ProduceSet): Promise<EncodedBatch[]> {
    const codec = this.compresses ? CODECS[compression] : CODECS.none;
    return Promise.all(groups.map(async (records) => ({ records, codec, bytes: await encodeBatch(records, codec) })));
  }

  /** The partitions of one leader share requests, since a broker handles a connection's requests one at a time. */
  private async sendFirstBatches(pending: PendingSend): Promise<void> {
    const { topic, queues } = pending;
    const { identity, sliceSizer } = this;
    const byLeader = new Map<Connection, [number, Buffer][]>();
    for (const [partition, [{ bytes }]] of queues) {
      const leader = await topic.leader(partition);
      const batch = setProducerState(bytes, identity, this.sequences.get(`${partition} ${topic.name}`) ?? 0);
      if (!byLeader.get(leader)?.push([partition, batch])) byLeader.set(leader, [[partition, batch]]);
    }
    const request = { transactionalId: identity.transactionalId, topic: topic.name, millis: sliceSizer.responseMillis };
    const sendTo = async (leader: Connection, batches: readonly [number, Buffer][]): Promise<void> => {
      const responses = await produce(leader, { ...request, batches });
      await allSettledOrThrow(responses.map((response) => this.handleResponse(pending, response, leader)));
    };
    const requests = [...byLeader].flatMap(([leader, all]) =>
      [...groupBySize(all, REQUEST_BYTES, ([, { length }]) => 8 + length)].map((batches) => sendTo(leader, batches)),
    );
    await allSettledOrThrow(requests);
  }

  /** Takes a partition's first batch off its queue. A refused batch is halved, until the records at fault are found. */
  private async handleResponse(
    pending: PendingSend,
    { partition, code, offset }: PartitionResponse,
    leader: Connection,
  ): Promise<void> {
    const { topic, queues, offsets } = pending;
    const [{ records, codec }, ...later] = queues.get(partition) as EncodedBatch[];
    let resend: (readonly ProducerRecord[])[] = [];
    if (code === 0) {
      const key = `${partition} ${topic.name}`;
      this.sequences.set(key, ((this.sequences.get(key) ?? 0) + records.length) % 2 ** 31);
      offsets.set(partition, offsets.get(partition) ?? offset);
    } else if (CODEC_REFUSED.includes(code) && codec !== CODECS.none) {
      this.compresses = false;
      const warning = `Kafka at ${this.cluster.name} does not take ${pending.compression}, so the records for ${topic.name} go uncompressed.`;
      this.cluster.context.warn(`codec ${topic.name}`, warning);
      resend = [records];
    } else {
      const error = classifyError(errorFromCode(code, `Write on the topic ${topic.name}`), leader.name) as Error;
      if (!RECORDS_REFUSED.includes(code)) throw error;
      if (records.length === 1) pending.refuse({ record: records[0], reason: error.message });
      else resend = [records.slice(0, records.length >> 1), records.slice(records.length >> 1)];
    }
    const queue = [...(await this.encode(resend, pending)), ...later];
    if (queue.length > 0) queues.set(partition, queue);
    else queues.delete(partition);
  }

  /** Retries only outside a transaction, where the broker knows a repeated batch by its sequence number. */
  private withRetry(attempt: () => Promise<void>): Promise<void> {
    const { cluster, sliceSizer } = this;
    if (this.identity.transactionalId !== null) return this.retryWhileBusy(attempt);
    return cluster.withRetry(() => {
      const started = sliceSizer.now();
      return attempt().catch((error) => {
        if (error instanceof RetryableError) sliceSizer.noteFailure(started);
        throw error;
      });
    });
  }

  private async end(transactionResult: boolean): Promise<void> {
    await this.retryWhileBusy(() =>
      this.coordinator.call((broker) => broker.endTxn({ ...this.identity, transactionResult })),
    );
  }

  /** After it has acknowledged a commit, the coordinator refuses the next transaction for some milliseconds. */
  private async retryWhileBusy<T>(attempt: () => Promise<T>): Promise<T> {
    for (let pause = 2; ; pause *= 2) {
      try {
        return await attempt();
      } catch (error) {
        if (errorCodeOf(error) !== CONCURRENT_TRANSACTIONS || pause > 500) throw error;
        await sleep(pause, this.cluster.context.scheduler);
      }
    }
  }
}
