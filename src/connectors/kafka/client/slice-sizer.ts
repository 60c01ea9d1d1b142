import type { Cluster } from './cluster.js';
import { RESPONSE_MILLIS } from './connection.js';

/** A slice ends with a record, at or before a multiple of this. So the records that end in one block stay together. */
export const BLOCK_BYTES = 16 * 2 ** 10;
// The first slice is smaller than the burst that a quota of a few KB a second lets through.
const FIRST_BYTES = 4 * BLOCK_BYTES;
const SLICE_MILLIS = 4000;
// A crashed producer's open transaction holds consumers up for this long, unless it is fenced sooner.
const DEFAULT_TIMEOUT = 60_000;
// The default of the brokers' transaction.max.timeout.ms.
const MAX_TIMEOUT = 900_000;

/**
 * Cuts a run of records into slices that take a few seconds each to send, whatever the link or the quota. It starts
 * small and doubles, since a slice that is too large times its transaction out.
 */
export class SliceSizer {
  /** The transaction timeout. It grows only for records that cannot be sent in time even alone. */
  timeoutMillis = DEFAULT_TIMEOUT;
  private bytes = FIRST_BYTES;
  /** Whether the last slice could not have been smaller. */
  private wasSmallest = false;

  constructor(private readonly cluster: Cluster) {}

  /** How long a broker may be silent after a slice. A socket does not show how much of the slice has arrived. */
  get responseMillis(): number {
    return RESPONSE_MILLIS + this.timeoutMillis - DEFAULT_TIMEOUT;
  }

  /** The time at which the next request can go. A broker answers at once, and throttles the client afterwards. */
  now(): number {
    return this.cluster.context.scheduler.now() + this.cluster.throttledMillis;
  }

  /** Sends the slice that starts at `from`, and gives its end. Each record in `chunk` starts with its length. */
  async sendSlice(chunk: Buffer, from: number, send: (slice: Buffer) => Promise<unknown>): Promise<number> {
    const after = (start: number): number => start + 4 + chunk.readUInt32LE(start);
    const limit = Math.ceil(Math.max(after(from), from + this.bytes - BLOCK_BYTES / 2) / BLOCK_BYTES) * BLOCK_BYTES;
    let to = from;
    while (to < chunk.length && after(to) <= limit) to = after(to);
    // If a slice of a few rows fails, the broker is down, and a longer timeout would not help.
    this.wasSmallest = (this.bytes === BLOCK_BYTES && to - from > BLOCK_BYTES / 2) || after(from) - from > this.bytes;
    const started = this.now();
    await send(chunk.subarray(from, to));
    const millis = this.now() - started;
    const fitting = ((to - from) * SLICE_MILLIS) / Math.max(1, millis);
    // A short slice that was quick says nothing against a longer one.
    const minBytes = millis > SLICE_MILLIS ? BLOCK_BYTES : this.bytes;
    this.bytes = Math.max(minBytes, Math.min(fitting, 2 * (to - from)));
    return to;
  }

  /** Starts small again, if the attempt that began at `started` may have failed because it took too long. */
  noteFailure(started: number): void {
    if (this.now() - started < DEFAULT_TIMEOUT / 2) return;
    if (this.wasSmallest) this.timeoutMillis = Math.min(MAX_TIMEOUT, 4 * this.timeoutMillis);
    this.bytes = BLOCK_BYTES;
  }
}
