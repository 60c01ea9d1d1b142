import { PADDING } from '../../formats/decoding/chunk.js';

const MIN_BYTES = 2 ** 12;
const MAX_BYTES = 2 ** 22;
const MAX_SPARE = 512;
const MAX_SPARE_BYTES = 96 * MAX_BYTES;

/** Reuses the buffers of chunks, which spares page faults and garbage collection. */
export class BufferPool {
  /** The free buffers, by their length. */
  private readonly spare = new Map<number, Buffer[]>();
  private unused = new Set<Buffer>();

  /** With `reuses`, the caller promises to give the buffers back. */
  constructor(private readonly reuses: boolean) {}

  /** Shared memory reaches a thread without a copy. It does not trigger garbage collection, so it has to be reused. */
  take(room: number): Buffer {
    if (room < MIN_BYTES || room > MAX_BYTES || !this.reuses) return Buffer.allocUnsafeSlow(room + PADDING);
    const length = 2 ** Math.ceil(Math.log2(room)) + PADDING;
    const buffer = this.spare.get(length)?.pop() ?? Buffer.from(new SharedArrayBuffer(length));
    this.unused.delete(buffer);
    return buffer;
  }

  give(buffer: Buffer): void {
    if (!(buffer.buffer instanceof SharedArrayBuffer)) return;
    const spare = this.spare.get(buffer.length) ?? [];
    if (spare.length < Math.min(MAX_SPARE, MAX_SPARE_BYTES / buffer.length)) spare.push(buffer);
    this.spare.set(buffer.length, spare);
  }

  /** Frees the buffers that have not been used since the last call. */
  trim(): void {
    for (const [length, spare] of this.spare)
      this.spare.set(
        length,
        spare.filter((buffer) => !this.unused.has(buffer)),
      );
    this.unused = new Set([...this.spare.values()].flat());
  }

  clear(): void {
    this.spare.clear();
    this.unused.clear();
  }
}
