import { ByteWriter } from '../../../base/bytes.js';
import { MillraceError } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';
import type { Cluster } from '../client/cluster.js';
import { FatalBrokerError } from '../client/errors.js';
import { type Gap, PartitionFetcher } from '../client/fetcher.js';
import type { ProduceSet } from '../client/producer.js';
import { Topic } from '../client/topic.js';
import { type RecordCursor, writeField } from '../client/wire/record.js';

/** The last record of each transaction, as JSON. Once committed, it says how much of a batch is published. */
export type ProgressMarker = {
  readonly query: string;
  readonly batch: number;
  readonly attempt: string;
  /** The last chunk that is published whole, or -1. */
  readonly chunk: number;
  /** The bytes of the next chunk that are published, if any. */
  readonly bytes?: number;
  /** The offset of the transaction's first record in each partition. */
  readonly offsets: readonly (readonly [partition: number, offset: number])[];
};

const SUFFIX = '-millrace-commits';
const FETCH_BYTES = 1 << 20;
// How long to wait for the short transactions that other tasks and queries have open on the marker topic.
const OPEN_TRANSACTION_MILLIS = 500;
// Only full segments are compacted, so segments are as small as Confluent Cloud allows.
const SETTINGS = {
  partitions: 1,
  config: { 'cleanup.policy': 'compact' },
  tuning: { 'segment.bytes': String(50 * 2 ** 20) },
};

/** The compacted topic of progress markers. A sink's markers have its transactional id as their key. */
export class MarkerTopic {
  readonly topic: Topic;

  constructor(
    cluster: Cluster,
    output: string,
    private readonly transactionalId: string,
    /** The offset of the sink's newest marker, or an earlier one. */
    public offset: number,
  ) {
    const name = output.slice(0, 249 - SUFFIX.length) + SUFFIX;
    this.topic = new Topic(cluster, name, () => this.cannotCreate('it does not appear'));
  }

  create(replicas: number): Promise<void> {
    return this.topic.create({ ...SETTINGS, replicas }, (cause) => this.cannotCreate(cause));
  }

  /** Call this only after the fence. Until then, an earlier run's transaction may yet be committed. */
  async newest(): Promise<ProgressMarker | undefined> {
    const { topic } = this;
    const [end] = (await topic.awaitStableOffsets(OPEN_TRANSACTION_MILLIS)) ?? [];
    const [start] = await topic.listOffsets('logStart');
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

  /** Undefined for a record that is not this sink's marker. */
  parse({ key, value }: RecordCursor): ProgressMarker | undefined {
    return key?.toString() === this.transactionalId && value ? JSON.parse(value.toString()) : undefined;
  }

  produceSetOf(marker: ProgressMarker, now: number): ProduceSet {
    const out = new ByteWriter();
    for (const field of [this.transactionalId, JSON.stringify(marker)]) writeField(out, field);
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
    const fetcher = new PartitionFetcher(this.topic, { partition: 0, from, to }, { fetchBytes: FETCH_BYTES, onGap });
    let last: ProgressMarker | undefined;
    while (!fetcher.isDone) {
      const { record } = fetcher;
      if (!fetcher.next()) await fetcher.refill();
      else if (record.key?.toString() === this.transactionalId)
        [last, this.offset] = [this.parse(record), record.offset];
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
