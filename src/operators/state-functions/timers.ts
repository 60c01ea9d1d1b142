import { MinHeap } from '../../base/min-heap.js';
import { NEVER } from '../../base/time.js';
import type { CallContext } from './keyed-processor.js';

// A timer that is put off holds the watermark for at most this many times its own length.
const LONGEST_HOLD = 10;

/**
 * The hold of a timer at `at` that takes over from an earlier one. It may yet emit what that one waited for, but a key
 * that puts its timer off with every row must not stop the next step for ever.
 */
export function putOffHold(hold: number, at: number, moment: CallContext): number {
  const eventTime = moment.oldest < NEVER ? moment.oldest : (moment.watermark ?? -NEVER);
  const now = moment.clock === 'event' ? eventTime : moment.processingTime + moment.setBack;
  return Math.max(hold, eventTime - LONGEST_HOLD * Math.max(0, at - now));
}

/** One key's timers, each with its hold: the oldest event time that it may emit. */
export class Timers {
  private readonly holds = new Map<number, number>();
  private readonly queue = new MinHeap();
  /** The timers that `after` has stepped over. They are out of the queue until an earlier time is asked for. */
  private readonly passed: number[] = [];
  private askedFor = -NEVER;

  get size(): number {
    return this.holds.size;
  }

  holdOf(at: number): number | undefined {
    return this.holds.get(at);
  }

  set(at: number, hold: number): void {
    if (!this.holds.has(at)) this.queue.push(at, undefined);
    this.holds.set(at, hold);
  }

  delete(at: number): void {
    this.holds.delete(at);
  }

  /** The earliest timer after `time`, or Infinity. */
  after(time: number): number {
    const { holds, queue, passed } = this;
    if (time < this.askedFor) for (const at of passed.splice(0)) queue.push(at, undefined);
    this.askedFor = time;
    for (let at = queue.earliest; at < NEVER && (at <= time || !holds.has(at)); at = queue.earliest) {
      queue.pop();
      if (holds.has(at)) passed.push(at);
    }
    return queue.earliest;
  }

  sorted(): [at: number, hold: number][] {
    return [...this.holds].sort(([a], [b]) => a - b);
  }
}
