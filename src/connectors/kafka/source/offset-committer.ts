import type { Subscription } from 'rxjs';
import { Interrupted, MillraceError, messageOf } from '../../../base/errors.js';
import { sleep } from '../../../base/rx.js';
import { quote } from '../../../base/text.js';
import { RetryableError } from '../../patience.js';
import { GROUP_COORDINATOR } from '../client/cluster.js';
import { RetryableBrokerError } from '../client/errors.js';
import type { Topic } from '../client/topic.js';

const EVERY_MILLIS = 1000;
const LAST_TRIES = 15;
const LAST_MILLIS = 3000;

/** Copies committed offsets to a consumer group, for the tools that show lag. They are never read back. */
export class OffsetCommitter {
  private readonly offsets = new Map<number, number>();
  private isBehind = false;
  private sending: Promise<unknown> = Promise.resolve();
  private timer: Subscription | undefined;
  private isClosing = false;

  constructor(
    private readonly topic: Topic,
    private readonly groupId: string,
  ) {}

  note(partition: number, offset: number): void {
    this.offsets.set(partition, offset);
    this.isBehind = true;
    this.sendAfter(0);
  }

  /** Waits a little for the last offsets: a cluster's first group takes a while. */
  async close(): Promise<void> {
    const { scheduler } = this.topic.cluster.context;
    this.isClosing = true;
    this.timer?.unsubscribe();
    await new Promise<void>((resolve) => {
      const patience = scheduler.schedule(() => resolve(), LAST_MILLIS);
      const last = this.sending.then(async () => {
        for (let tries = LAST_TRIES; tries > 0 && (await this.send()) instanceof RetryableBrokerError; tries--)
          await sleep(100, scheduler);
      });
      void last.then(() => resolve(patience.unsubscribe()));
    });
  }

  private sendAfter(millis: number): void {
    if (this.timer || this.isClosing) return;
    this.timer = this.topic.cluster.context.scheduler.schedule(() => {
      const wasBehind = this.isBehind;
      this.sending = this.send().then(() => {
        this.timer = undefined;
        if (wasBehind || this.isBehind) this.sendAfter(EVERY_MILLIS);
      });
    }, millis);
  }

  /** Gives what it failed with. No failure here may stop the query. */
  private async send(): Promise<unknown> {
    const { groupId, topic } = this;
    if (!this.isBehind) return undefined;
    this.isBehind = false;
    const partitions = Array.from(this.offsets, ([partition, offset]) => ({ partition, offset }));
    try {
      const coordinator = await topic.cluster.coordinator(groupId, GROUP_COORDINATOR);
      await coordinator.call((broker) =>
        broker.offsetCommit({
          groupId,
          groupGenerationId: -1,
          memberId: '',
          topics: [{ topic: topic.name, partitions }],
        }),
      );
      return undefined;
    } catch (error) {
      if (error instanceof RetryableError) this.isBehind = true;
      else if (!(error instanceof Interrupted))
        topic.cluster.context.warn(
          'mirror',
          `The consumer group ${quote(groupId)} does not show this query's offsets, though the query is not affected: ${error instanceof MillraceError ? `${error.fault}.` : messageOf(error)}`,
        );
      return error;
    }
  }
}
