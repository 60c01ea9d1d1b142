import { PADDING } from '../../formats/decoding/chunk.js';

const SMALLEST_BYTES = 2 ** 12;
const LARGEST_BYTES = 2 ** 22;
const MOST_SPARE = 512;
const MOST_SPARE_BYTES = 96 * LARGEST_BYTES;

/** Buffers for pieces, which are used again: that spares page faults and the collector. */
export class BufferPool {
  /** By their length. */
  private readonly spare = new Map<number, Buffer[]>();

  /** `reuses` promises that buffers will be given back. */
  constructor(private readonly reuses: boolean) {}

  /** Shared memory reaches a thread without a copy. It does not prompt the collector, so it is only for reuse. */
  take(room: number): Buffer {
    if (room < SMALLEST_BYTES || room > LARGEST_BYTES || !this.reuses) return Buffer.allocUnsafeSlow(room + PADDING);
    const length = 2 ** Math.ceil(Math.log2(room)) + PADDING;
    return this.spare.get(length)?.pop() ?? Buffer.from(new SharedArrayBuffer(length));
  }

  give(buffer: Buffer): void {
    if (!(buffer.buffer instanceof SharedArrayBuffer)) return;
    const spare = this.spare.get(buffer.length) ?? [];
    if (spare.length < Math.min(MOST_SPARE, MOST_SPARE_BYTES / buffer.length)) spare.push(buffer);
    this.spare.set(buffer.length, spare);
  }

  clear(): void {
    this.spare.clear();
  }
}
