import { Interrupted, MillraceError } from '../../../base/errors.js';
import { sleep } from '../../../base/rx.js';
import { quote } from '../../../base/text.js';
import { RetryableError } from '../../patience.js';
import type { Cluster } from './cluster.js';
import { type Address, type Connection, errorFromCode } from './connection.js';
import {
  classifyError,
  errorCodeOf,
  OFFSET_OUT_OF_RANGE,
  RetryableBrokerError,
  TOPIC_ALREADY_EXISTS,
} from './errors.js';
import {
  describeTopic,
  type FetchRequest,
  type FetchResponse,
  fetch,
  READ_COMMITTED,
  READ_UNCOMMITTED,
  type TopicMetadata,
} from './read-requests.js';
import { createTopic, type NewTopic } from './write-requests.js';

// Brokers hear of a new topic one after another.
const PAUSES_FOR_A_NEW_TOPIC = [50, 100, 200, 400, 800];
const NO_LEADER = 5;
// A setting is invalid, or is against the cluster's policy.
const BAD_CONFIG = [40, 44];
const TIMES = { start: -2, end: -1, 'uncommitted end': -1 };

/** One topic of a cluster. Each method is one attempt: the caller is the one that is patient. */
export class Topic {
  private known: { readonly info: TopicMetadata; readonly failures: number; readonly at: number } | undefined;

  /** With `only`, lists of offsets have that partition alone. */
  constructor(
    readonly cluster: Cluster,
    readonly name: string,
    private readonly missing: () => MillraceError,
    private readonly only?: number,
  ) {}

  /** What the cluster says now, which may be that there is no such topic. */
  async refresh(create = false): Promise<TopicMetadata> {
    const { cluster } = this;
    const { failureCount: failures } = cluster;
    const info = await describeTopic(await cluster.anyBroker(), this.name, create);
    cluster.discoveredBrokers = info.brokers;
    this.known = info.exists ? { info, failures, at: cluster.context.scheduler.now() } : undefined;
    return info;
  }

  /** What was learnt within `millis`, and since the last failure. */
  async describe(millis = Number.POSITIVE_INFINITY): Promise<TopicMetadata> {
    const { known, cluster } = this;
    const { scheduler } = cluster.context;
    if (known?.failures === cluster.failureCount && Math.abs(scheduler.now() - known.at) < millis) return known.info;
    for (const pause of PAUSES_FOR_A_NEW_TOPIC) {
      const info = await this.refresh();
      if (info.exists) return info;
      await sleep(pause, scheduler);
    }
    throw this.missing();
  }

  /** Unless it exists. `tuning` is left out where the cluster does not allow it. `refused` makes the error for the brokers' reason. */
  async create(settings: NewTopic & { tuning: NewTopic['config'] }, refused: (cause: string) => Error): Promise<void> {
    const { exists, controller } = await this.refresh();
    if (exists) return;
    const connection = await (controller ? this.cluster.connect(controller) : this.cluster.anyBroker());
    const config = { ...settings.config, ...settings.tuning };
    const tuned = await createTopic(connection, this.name, { ...settings, config });
    const { code, reason } = BAD_CONFIG.includes(tuned.code)
      ? await createTopic(connection, this.name, settings)
      : tuned;
    if (code === 0 || code === TOPIC_ALREADY_EXISTS) return;
    const fault = errorFromCode(code);
    const passing = classifyError(fault, connection.name);
    throw passing instanceof RetryableError ? passing : refused(reason || fault.message);
  }

  /** A quota leaves an answer empty, so it asks again until the quota lets one through. */
  async fetch(request: FetchRequest): Promise<FetchResponse> {
    const { name, cluster } = this;
    for (;;) {
      const fetched = await fetch(await this.leader(request.partition), name, request);
      if (fetched.records.length > 0 || fetched.throttleMillis === 0) return fetched;
      if (cluster.context.stopping.aborted)
        throw new Interrupted('The query was stopped while a quota held it back. The next run goes on from there.');
      cluster.context.warn(
        `quota ${name}`,
        `Kafka at ${cluster.name} slows the reading of ${name} to this client's quota. If no rows come at all, raise consumer_byte_rate above a tenth of the topic's largest record batch.`,
      );
    }
  }

  /** The ends of what is committed, once the transactions that are open now have ended. Undefined if they outlast `millis`. */
  async awaitStableOffsets(millis: number): Promise<number[] | undefined> {
    const { scheduler, stopping } = this.cluster.context;
    const written = await this.listOffsets('uncommitted end');
    const since = scheduler.now();
    for (let pause = 2; ; pause = Math.min(2 * pause, 200)) {
      const ends = await this.listOffsets('end');
      if (written.every((end, partition) => end <= ends[partition])) return ends;
      if (scheduler.now() - since > millis || stopping.aborted) return undefined;
      await sleep(pause, scheduler);
    }
  }

  async leader(partition: number): Promise<Connection> {
    return this.connectTo((await this.describe()).leaders, partition);
  }

  /**
   * By partition. The `end` is that of what is committed. For a time it is the first record from then on, or -1.
   * With `skipsOffline`, partitions without a leader are left out, unless all are so.
   */
  async listOffsets(which: keyof typeof TIMES | number, skipsOffline = false): Promise<number[]> {
    const { leaders } = await this.describe();
    const timestamp = typeof which === 'number' ? which : TIMES[which];
    const isolationLevel = which === 'uncommitted end' ? READ_UNCOMMITTED : READ_COMMITTED;
    const offsets: number[] = [];
    const all = [...leaders.keys()].filter((each) => each === (this.only ?? each));
    const wanted = skipsOffline && all.some((each) => leaders[each]) ? all.filter((each) => leaders[each]) : all;
    const ask = async (leader: Address | undefined): Promise<void> => {
      const partitions = wanted
        .filter((each) => leaders[each] === leader)
        .map((partition) => ({ partition, timestamp }));
      const connection = await this.connectTo(leaders, partitions[0].partition);
      const { responses } = await connection.call((broker) =>
        broker.listOffsets({ replicaId: -1, isolationLevel, topics: [{ topic: this.name, partitions }] }),
      );
      for (const { partition, offset } of responses[0].partitions) offsets[partition] = Number(offset);
    };
    await Promise.all([...new Set(wanted.map((each) => leaders[each]))].map(ask));
    return offsets;
  }

  /** Whether the partition has got as far as `offset`, be its records committed or not. */
  async reaches(partition: number, offset: number): Promise<boolean> {
    try {
      await this.fetch({ partition, offset, maxBytes: 1 });
      return true;
    } catch (error) {
      if (errorCodeOf(error) === OFFSET_OUT_OF_RANGE) return false;
      throw error;
    }
  }

  private async connectTo(leaders: TopicMetadata['leaders'], partition: number): Promise<Connection> {
    const leader = leaders[partition];
    if (!leader) throw new RetryableBrokerError(NO_LEADER, `partition ${partition} of ${this.name} has no leader`);
    return this.cluster.connect(leader).catch((error) => {
      const isAdvertised =
        error instanceof RetryableError && !this.cluster.name.includes(`${leader.host}:${leader.port}`);
      throw isAdvertised
        ? new RetryableError(`${error.message}, which is the address that the cluster advertises for ${this.name}`)
        : error;
    });
  }
}

export function topicNotFound(code: 'INPUT_NOT_FOUND' | 'SINK_FAILED', name: string, cluster: Cluster): MillraceError {
  const fault = `There is no topic ${quote(name)} in Kafka at ${cluster.name}`;
  return new MillraceError(code, `${fault}. Check its name, or create it.`, { fault });
}
