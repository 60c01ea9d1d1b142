import type { Subscription } from 'rxjs';
import { Interrupted, MillraceError, messageOf } from '../../../base/errors.js';
import { RetryableError } from '../../../base/retry.js';
import { sleep } from '../../../base/rx.js';
import { quote } from '../../../base/text.js';
import { GROUP_COORDINATOR } from '../client/cluster.js';
import { RetryableBrokerError } from '../client/errors.js';
import type { Topic } from '../client/topic.js';

const INTERVAL_MILLIS = 1000;
const TRIES_AT_CLOSE = 15;
const CLOSE_MILLIS = 3000;

/** Commits the query's offsets to a consumer group, for the tools that show lag. They are never read back. */
export class OffsetCommitter {
  private readonly offsets = new Map<number, number>();
  private hasUnsent = false;
  private sending: Promise<unknown> = Promise.resolve();
  private timer: Subscription | undefined;
  private isClosing = false;

  constructor(
    private readonly topic: Topic,
    private readonly groupId: string,
  ) {}

  commit(partition: number, offset: number): void {
    this.offsets.set(partition, offset);
    this.hasUnsent = true;
    this.sendAfter(0);
  }

  /** Waits a little for the last offsets to be taken, since a cluster's first group takes a while to set up. */
  async close(): Promise<void> {
    const { scheduler } = this.topic.cluster.context;
    this.isClosing = true;
    this.timer?.unsubscribe();
    await new Promise<void>((resolve) => {
      const deadline = scheduler.schedule(() => resolve(), CLOSE_MILLIS);
      const last = this.sending.then(async () => {
        for (let tries = TRIES_AT_CLOSE; tries > 0 && (await this.send()) instanceof RetryableBrokerError; tries--)
          await sleep(100, scheduler);
      });
      void last.then(() => resolve(deadline.unsubscribe()));
    });
  }

  private sendAfter(millis: number): void {
    if (this.timer || this.isClosing) return;
    this.timer = this.topic.cluster.context.scheduler.schedule(() => {
      const hadUnsent = this.hasUnsent;
      this.sending = this.send().then(() => {
        this.timer = undefined;
        if (hadUnsent || this.hasUnsent) this.sendAfter(INTERVAL_MILLIS);
      });
    }, millis);
  }

  /** Gives the error instead of throwing it, since no failure here may stop the query. */
  private async send(): Promise<unknown> {
    const { groupId, topic } = this;
    if (!this.hasUnsent) return undefined;
    this.hasUnsent = false;
    const partitions = Array.from(this.offsets, ([partition, offset]) => ({ partition, offset }));
    try {
      const coordinator = await topic.cluster.coordinator(groupId, GROUP_COORDINATOR);
      const topics = [{ topic: topic.name, partitions }];
      await coordinator.call((broker) => broker.offsetCommit({ groupId, groupGenerationId: -1, memberId: '', topics }));
      return undefined;
    } catch (error) {
      if (error instanceof RetryableError) this.hasUnsent = true;
      else if (!(error instanceof Interrupted))
        topic.cluster.context.warn(
          'offset-commit',
          `The consumer group ${quote(groupId)} does not show this query's offsets, though the query is not affected: ${error instanceof MillraceError ? `${error.fault}.` : messageOf(error)}`,
        );
      return error;
    }
  }
}
