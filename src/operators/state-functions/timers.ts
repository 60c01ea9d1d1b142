import { MinHeap } from '../../base/min-heap.js';
import { NEVER } from '../../base/time.js';
import type { CallContext } from './keyed-processor.js';

// A postponed timer holds the watermark back by at most this many times its own delay.
const MAX_HOLD_FACTOR = 10;

/**
 * The watermark hold of a timer at `at` that replaces an earlier one. It may still emit what the earlier timer waited
 * for, but a key that postpones its timer with every row must not stall the next step for ever.
 */
export function postponeHold(hold: number, at: number, current: CallContext): number {
  const eventTime = current.oldest < NEVER ? current.oldest : (current.watermark ?? -NEVER);
  const now = current.clock === 'event' ? eventTime : current.processingTime + current.setBack;
  return Math.max(hold, eventTime - MAX_HOLD_FACTOR * Math.max(0, at - now));
}

/** One key's timers, each with its watermark hold: the oldest event time that it may emit. */
export class Timers {
  private readonly holds = new Map<number, number>();
  private readonly queue = new MinHeap();
  /** The timers that `after` has stepped over. They are out of the queue until an earlier time is asked for. */
  private readonly passed: number[] = [];
  private lastQuery = -NEVER;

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

  after(time: number): number {
    const { holds, queue, passed } = this;
    if (time < this.lastQuery) for (const at of passed.splice(0)) queue.push(at, undefined);
    this.lastQuery = time;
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
