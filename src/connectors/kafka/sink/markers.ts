import { ByteWriter } from '../../../base/bytes.js';
import { MillraceError } from '../../../base/errors.js';
import { RetryableError } from '../../patience.js';
import type { Cluster } from '../client/cluster.js';
import { FatalBrokerError } from '../client/errors.js';
import { type Gap, PartitionFetcher } from '../client/fetcher.js';
import type { ProduceSet } from '../client/producer.js';
import { Topic } from '../client/topic.js';
import { type RecordCursor, writeField } from '../client/wire/record.js';

/** Says how much of this attempt's batch is published, once the marker's transaction is committed. */
export type ProgressMarker = {
  readonly query: string;
  readonly batch: number;
  readonly attempt: string;
  /** The last chunk that is published whole, or -1. */
  readonly chunk: number;
  /** The bytes of the next chunk that are published, if any. */
  readonly bytes?: number;
  /** Of the transaction's first record in each partition. */
  readonly offsets: readonly (readonly [partition: number, offset: number])[];
};

const SUFFIX = '-millrace-commits';
const FETCH_BYTES = 1 << 20;
// Other tasks and queries have transactions on the topic, each for a moment.
const OTHERS_MILLIS = 500;
// Only full segments are compacted. The size is the least that Confluent Cloud allows.
const SETTINGS = {
  partitions: 1,
  config: { 'cleanup.policy': 'compact' },
  tuning: { 'segment.bytes': String(50 * 2 ** 20) },
};

/** The compacted topic on which each transaction of a sink records how far it has published. */
export class MarkerTopic {
  readonly topic: Topic;
  private readonly key: string;

  constructor(
    cluster: Cluster,
    output: string,
    transactionalId: string,
    /** Where the sink's newest marker is, or somewhere before that. */
    public offset: number,
  ) {
    const name = output.slice(0, 249 - SUFFIX.length) + SUFFIX;
    this.topic = new Topic(cluster, name, () => this.cannotCreate('it does not appear'));
    this.key = transactionalId;
  }

  create(replicas: number): Promise<void> {
    return this.topic.create({ ...SETTINGS, replicas }, (cause) => this.cannotCreate(cause));
  }

  /** Right only after the fence: until then, an earlier run's transaction may yet be committed. */
  async newest(): Promise<ProgressMarker | undefined> {
    const { topic } = this;
    const [[end] = [], [start]] = [await topic.awaitStableOffsets(OTHERS_MILLIS), await topic.listOffsets('start')];
    if (end === undefined)
      throw new RetryableError(
        `a transaction is open on ${topic.name}, and has to end first. If that lasts, start the query that it belongs to`,
      );
    // The topic may have been made again since that offset was noted.
    const marker =
      (await this.lastIn(Math.max(start, this.offset), end)) ??
      (this.offset > start ? await this.lastIn(start, end) : undefined);
    if (!marker) this.offset = 0;
    return marker;
  }

  parse({ key, value }: RecordCursor): ProgressMarker | undefined {
    return key?.toString() === this.key && value ? JSON.parse(value.toString()) : undefined;
  }

  produceSetOf(marker: ProgressMarker, now: number): ProduceSet {
    const out = new ByteWriter();
    for (const field of [this.key, JSON.stringify(marker)]) writeField(out, field);
    out.byte(0);
    return {
      topic: this.topic,
      records: new Map([[0, [{ timestamp: Math.floor(now), body: out.written() }]]]),
      maxBytes: FETCH_BYTES,
      compression: 'none',
    };
  }

  private async lastIn(from: number, to: number): Promise<ProgressMarker | undefined> {
    const onGap = ({ cause }: Gap): never => {
      throw new FatalBrokerError(0, `the markers in ${this.topic.name} ${cause}`);
    };
    const records = new PartitionFetcher(this.topic, { partition: 0, from, to }, { fetchBytes: FETCH_BYTES, onGap });
    let last: ProgressMarker | undefined;
    while (!records.isDone) {
      const { record } = records;
      if (!records.next()) await (records.isDone ? undefined : records.refill());
      else if (record.key?.toString() === this.key) [last, this.offset] = [this.parse(record), record.offset];
    }
    return last;
  }

  private cannotCreate(cause: string): MillraceError {
    return new MillraceError(
      'SINK_FAILED',
      `The topic ${this.topic.name}, on which millrace records what it has published, cannot be created: ${cause}\nCreate it with one partition and cleanup.policy=compact.`,
    );
  }
}
