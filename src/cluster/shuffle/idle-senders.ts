import type { Topic } from '../../connectors/kafka/client/topic.js';
import type { WatermarkMessage } from './messages.js';

export type StoredIdleness = {
  readonly claims: readonly (readonly [sender: number, idleAt: number])[];
  readonly idle: readonly number[];
};

/**
 * Which senders are idle. Silence says nothing, since a sender may be between owners. For the same reason, its word
 * holds only until its partition gets another record, which may be long before it reads that.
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

  /** Gives whether `idle` has changed. */
  async verify(): Promise<boolean> {
    const { input, claims, idle: before } = this;
    // A partition without a leader has no end here, and so is not idle.
    const ends = claims.size > 0 ? await input.cluster.withRetry(() => input.listOffsets('end', true)) : [];
    this.idle = [...claims].flatMap(([sender, idleAt]) => (ends[sender] <= idleAt ? sender : []));
    return this.idle.join() !== before.join();
  }
}
