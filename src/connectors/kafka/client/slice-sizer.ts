import type { Cluster } from './cluster.js';
import { RESPONSE_MILLIS } from './connection.js';

/** Slices end where a record does, at or before a multiple of this. So the records that end in one block stay together. */
export const BLOCK_BYTES = 16 * 2 ** 10;
// Under what a quota of a few KB a second lets through at once.
const FIRST_BYTES = 4 * BLOCK_BYTES;
const SLICE_MILLIS = 4000;
// So long a crashed query's open transaction holds up consumers, unless the query starts again sooner.
const USUAL_TIMEOUT = 60_000;
// The default of the brokers' transaction.max.timeout.ms.
const LONGEST_TIMEOUT = 900_000;

/**
 * Cuts staged records into slices that take a few seconds each, whatever the link or the quota. It starts small and
 * doubles, since a slice that is too large times out, and its records are aborted.
 */
export class SliceSizer {
  /** Of transactions. It grows only for records that cannot be sent in time even alone. */
  timeoutMillis = USUAL_TIMEOUT;
  private bytes = FIRST_BYTES;
  /** Whether the last slice could not have been smaller. */
  private wasLeast = false;

  constructor(private readonly cluster: Cluster) {}

  /** How long a broker may be silent after a slice: a socket does not show how much of it has arrived. */
  get responseMillis(): number {
    return RESPONSE_MILLIS + this.timeoutMillis - USUAL_TIMEOUT;
  }

  /** The time at which the next request can go. A broker answers at once, and only then makes a client wait for its quota. */
  now(): number {
    return this.cluster.context.scheduler.now() + this.cluster.throttledMillis;
  }

  /** Has `send` send the next slice of a chunk's records, each of which follows its length. Gives where the slice ends. */
  async sendSlice(chunk: Buffer, from: number, send: (slice: Buffer) => Promise<unknown>): Promise<number> {
    const after = (start: number): number => start + 4 + chunk.readUInt32LE(start);
    const limit = Math.ceil(Math.max(after(from), from + this.bytes - BLOCK_BYTES / 2) / BLOCK_BYTES) * BLOCK_BYTES;
    let to = from;
    while (to < chunk.length && after(to) <= limit) to = after(to);
    // A slice of a few rows is never too slow for its size: its broker is away.
    this.wasLeast = (this.bytes === BLOCK_BYTES && to - from > BLOCK_BYTES / 2) || after(from) - from > this.bytes;
    const started = this.now();
    await send(chunk.subarray(from, to));
    const millis = this.now() - started;
    const fitting = ((to - from) * SLICE_MILLIS) / Math.max(1, millis);
    // A short slice that was quick says nothing against a longer one.
    const floor = millis > SLICE_MILLIS ? BLOCK_BYTES : this.bytes;
    this.bytes = Math.max(floor, Math.min(fitting, 2 * (to - from)));
    return to;
  }

  /** Starts small again, if the attempt that began at `started` may have failed because it took too long. */
  noteFailure(started: number): void {
    if (this.now() - started < USUAL_TIMEOUT / 2) return;
    if (this.wasLeast) this.timeoutMillis = Math.min(LONGEST_TIMEOUT, 4 * this.timeoutMillis);
    this.bytes = BLOCK_BYTES;
  }
}
