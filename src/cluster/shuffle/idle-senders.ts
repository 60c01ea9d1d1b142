import type { Topic } from '../../connectors/kafka/client/topic.js';
import type { WatermarkMessage } from './messages.js';

/** Stored in the reader's state. `claims` are the senders that said they were idle, and `idle` those that still are. */
export type StoredIdleness = {
  readonly claims: readonly (readonly [sender: number, idleAt: number])[];
  readonly idle: readonly number[];
};

/** The job's topics from which the rows of a shuffle come. */
export interface Origins {
  /** A topic is here once for each way by which its rows come. */
  readonly topics: readonly { readonly topic: Topic; readonly partitions: number }[];
  /** Whether the senders read the one topic themselves, each its own partition. */
  readonly isDirect: boolean;
}

/**
 * Tracks which senders are idle. Silence proves nothing, since a sender's task may be between owners. For the same
 * reason, a sender's claim holds only until its input gets another record, which it may read much later.
 *
 * A sender that reads a partition of the job claims to be idle at an offset. One of a later stage may get rows from any
 * partition of its origins, and claims the sum of their offsets. No offset falls, so any new record raises that sum.
 */
export class IdleSenders {
  idle: readonly number[];
  private readonly claims: Map<number, number>;

  constructor(
    private readonly origins: Origins,
    stored: StoredIdleness | undefined,
  ) {
    this.claims = new Map(stored?.claims);
    this.idle = stored?.idle ?? [];
  }

  get stored(): StoredIdleness {
    return { claims: [...this.claims], idle: this.idle };
  }

  update(sender: number, { idleAt }: WatermarkMessage): void {
    if (idleAt === null) this.claims.delete(sender);
    else this.claims.set(sender, idleAt);
  }

  /** The sum of the origins' offsets up to which all rows have come. Undefined unless all `senders` are idle. */
  offsetIfIdle(senders: number): number | undefined {
    if (this.idle.length < senders) return undefined;
    const claims = [...this.claims.values()];
    return this.origins.isDirect ? sum(claims) : Math.min(...claims);
  }

  /** Checks the claims against the ends of the origins. Gives whether `idle` has changed. */
  async refresh(): Promise<boolean> {
    const { origins, claims, idle: before } = this;
    const ends = claims.size > 0 ? (await Promise.all(origins.topics.map(endsOf))).flat() : [];
    const total = sum(ends);
    this.idle = [...claims].flatMap(([sender, idleAt]) =>
      (origins.isDirect ? ends[sender] : total) <= idleAt ? sender : [],
    );
    return this.idle.join() !== before.join();
  }
}

/** The senders whose partition of the job's topic has never had a record. */
export async function sendersWithoutInput({ topics, isDirect }: Origins): Promise<number[]> {
  const ends = isDirect ? await endsOf(topics[0]) : [];
  return ends.flatMap((end, sender) => (end === 0 ? sender : []));
}

/** A partition without a leader may have any number of records, and so is not idle. */
async function endsOf({ topic, partitions }: Origins['topics'][number]): Promise<number[]> {
  const ends = await topic.cluster.withRetry(() => topic.listOffsets('lastStable', true));
  return Array.from({ length: partitions }, (_, partition) => ends[partition] ?? Number.POSITIVE_INFINITY);
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}
