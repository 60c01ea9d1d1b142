import type { BatchClock } from '../checkpoint/records.js';

// A time service corrects a clock by less than this, and the machines of a group differ by less.
const LONGEST_PAUSE = 60_000;

/**
 * The processing time of a batch. After a small step back of the machine's clock, it pauses at the last commit's time.
 * It follows a larger step. Otherwise one run with a clock that was a year ahead would pause it for a year.
 */
export function batchClock(now: number, last: BatchClock | undefined): BatchClock {
  if (!last) return { clock: now };
  const step = last.clock - now;
  if (step > LONGEST_PAUSE) return { clock: now, setBack: (last.setBack ?? 0) + step };
  return { clock: Math.max(now, last.clock), setBack: last.setBack };
}
