import type { Topic } from '../../connectors/kafka/client/topic.js';
import type { WatermarkMessage } from './messages.js';

/** Stored in the reader's state. `claims` are the senders that said they were idle, and `idle` those that still are. */
export type StoredIdleness = {
  readonly claims: readonly (readonly [sender: number, idleAt: number])[];
  readonly idle: readonly number[];
};

/**
 * Tracks which senders are idle. Silence proves nothing, since a sender's task may be between owners. For the same
 * reason, a sender's claim holds only until its input partition gets another record, which it may read much later.
 */
export class IdleSenders {
  idle: readonly number[];
  private readonly claims: Map<number, number>;

  constructor(
    private readonly input: Topic,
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

  /** Checks the claims against the ends of the input topic. Gives whether `idle` has changed. */
  async refresh(): Promise<boolean> {
    const { input, claims, idle: before } = this;
    // A partition without a leader has no end here, and so is not idle.
    const ends = claims.size > 0 ? await input.cluster.withRetry(() => input.listOffsets('lastStable', true)) : [];
    this.idle = [...claims].flatMap(([sender, idleAt]) => (ends[sender] <= idleAt ? sender : []));
    return this.idle.join() !== before.join();
  }
}
