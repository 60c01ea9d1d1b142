/** The processing time of a batch. It never runs backwards from that of the last commit. */
export function batchClock(now: number, committed = Number.NEGATIVE_INFINITY): number {
  return Math.max(now, committed);
}
