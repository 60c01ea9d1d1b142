// A broker sends only so many unacknowledged messages, its window, and queues the rest. MQTT 5 lets a client ask for a
// window, but a broker may keep to a smaller one, and never says which. So both classes here learn it from the traffic.
import type { SchedulerLike, Subscription } from 'rxjs';
import { sleep } from '../../base/rx.js';
import { type Connection, RECEIVE_MAXIMUM } from './client/connection.js';

export type Flow = Pick<Connection, 'unacknowledged' | 'ping'>;

// A smaller window is rare, and shows at the next trigger.
const SMALLEST_SUSPECT = 10;
const FIRST_PATIENCE_MILLIS = 100;
// Some brokers answer a ping before they send what an acknowledgement has released.
const OVERTAKING_MILLIS = 20;
const QUIET_MILLIS = 100;

/**
 * Asks for a batch when the window is full. It can only be full at the peak: the most messages ever unacknowledged.
 *
 * A silence at the peak may be a full window or light traffic, and an early batch finds out: if its acknowledgements
 * release more messages at once, the window was full, and the next batch starts as soon as the peak is reached. If not,
 * the next such silence has to be twice as long.
 */
export class WindowWatcher {
  private peak = 0;
  private isLimited = false;
  private patience = FIRST_PATIENCE_MILLIS;
  private arrivals = 0;
  private arrivalsAtPoll = 0;
  private timer: Subscription | undefined;
  private isProbing = false;
  /** Whether acknowledgements were just sent in a silence at the peak. */
  private isTesting = false;

  constructor(
    private readonly flow: Flow,
    private readonly scheduler: SchedulerLike,
    private readonly onFull: () => void,
  ) {}

  onArrival(): void {
    const held = this.flow.unacknowledged;
    this.arrivals++;
    if (this.isTesting) this.conclude(true);
    if (held > this.peak) {
      this.peak = held;
      this.isLimited = false;
    }
    // At half of a window that is known, the other half comes while the batch runs.
    if (held === RECEIVE_MAXIMUM / 2 || (held === this.peak && this.isLimited)) this.onFull();
    else if (held === this.peak && held >= SMALLEST_SUSPECT) this.timer ??= this.awaitSilence();
  }

  onPoll(): void {
    this.arrivalsAtPoll = this.arrivals;
  }

  /** Runs `acknowledge`, and watches what that releases. */
  observe(acknowledge: () => void): void {
    const { flow, arrivals } = this;
    const wasSilentAtPeak = this.peak > 0 && flow.unacknowledged === this.peak && arrivals === this.arrivalsAtPoll;
    acknowledge();
    if (!wasSilentAtPeak) return;
    this.isTesting = true;
    this.stop();
    void flow
      .ping()
      .then(() => sleep(OVERTAKING_MILLIS, this.scheduler))
      .then(() => this.arrivals === arrivals && this.conclude(false));
  }

  stop(): void {
    this.timer?.unsubscribe();
    this.timer = undefined;
  }

  private conclude(wasFull: boolean): void {
    if (wasFull) this.patience = FIRST_PATIENCE_MILLIS;
    else if (this.isProbing) this.patience *= 2;
    this.isLimited = wasFull;
    this.isTesting = false;
    this.isProbing = false;
  }

  private awaitSilence(): Subscription {
    const { arrivals } = this;
    return this.scheduler.schedule(() => {
      this.stop();
      if (this.flow.unacknowledged < this.peak) return;
      if (this.arrivals > arrivals) this.timer = this.awaitSilence();
      else {
        this.isProbing = true;
        this.onFull();
      }
    }, this.patience);
  }
}

/** Finds the end of the broker's queue, for a run that takes what is there. Devices may go on publishing meanwhile. */
export class QueueWatcher {
  /** The most messages after which the broker has fallen silent, and whether that has happened twice. */
  private peak = 0;
  private isWindow = false;

  constructor(
    private readonly flow: Flow,
    private readonly scheduler: SchedulerLike,
  ) {}

  /** Waits for what the broker sends unasked. Gives whether it may have more, which only acknowledgements release. */
  async hasMore(): Promise<boolean> {
    const atOnce = await this.heldAfter(0);
    if (atOnce >= RECEIVE_MAXIMUM) return true;
    if (this.isWindow && atOnce <= this.peak)
      return atOnce === this.peak || (await this.heldAfter(OVERTAKING_MILLIS)) >= this.peak;
    const held = await this.heldAfter(QUIET_MILLIS);
    if (held === 0 || held < this.peak) return false;
    // A message that comes with no acknowledgement before it has found the window open, and so the queue empty.
    if ((await this.heldAfter(QUIET_MILLIS)) > held) return false;
    this.isWindow = held === this.peak;
    this.peak = held;
    return true;
  }

  private async heldAfter(millis: number): Promise<number> {
    if (millis > 0) await sleep(millis, this.scheduler);
    await this.flow.ping();
    return this.flow.unacknowledged;
  }
}
