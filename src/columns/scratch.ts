import type { Column } from './batch.js';

type Values = Column['values'];

/** Gives an array whose content is not defined. */
export type Allocate = <T extends Values>(like: T, length: number) => T;

export const allocateFresh: Allocate = (like, length) =>
  new (like.constructor as new (length: number) => typeof like)(length);

// Below this, the system's allocator does as well.
const SMALLEST_BYTES = 1 << 20;

/** Large arrays that last for one batch. Using them again spares page faults and collections, and keeps memory flat. */
export class Scratch {
  private readonly buffers: ArrayBuffer[] = [];
  private used = 0;

  readonly allocate: Allocate = (like, length) => {
    const bytes = length * like.BYTES_PER_ELEMENT;
    if (bytes < SMALLEST_BYTES) return allocateFresh(like, length);
    // A little to spare, since the next batch is seldom exactly as long.
    if (!(this.buffers[this.used]?.byteLength >= bytes))
      this.buffers[this.used] = new ArrayBuffer(bytes + (bytes >>> 3));
    const kind = like.constructor as new (buffer: ArrayBuffer, offset: number, length: number) => typeof like;
    return new kind(this.buffers[this.used++], 0, length);
  };

  /** Voids all that it gave out. What the last batch did not need is let go. */
  reset(): void {
    this.buffers.length = this.used;
    this.used = 0;
  }
}

/** Small arrays that are given back one by one. It suits many of one size, which would else each cost their page faults. */
export class ArrayPool {
  private readonly spare = new Map<number, ArrayBuffer[]>();

  /** Adds each array's buffer to `taken`, for `release`. */
  allocator(taken: ArrayBuffer[]): Allocate {
    return (like, length) => {
      const bytes = length * like.BYTES_PER_ELEMENT;
      const buffer = this.spare.get(bytes)?.pop() ?? new ArrayBuffer(bytes);
      taken.push(buffer);
      return new (like.constructor as new (buffer: ArrayBuffer) => typeof like)(buffer);
    };
  }

  release(buffers: readonly ArrayBuffer[]): void {
    for (const buffer of buffers) {
      const spare = this.spare.get(buffer.byteLength) ?? [];
      spare.push(buffer);
      this.spare.set(buffer.byteLength, spare);
    }
  }
}
