import type { Column } from './batch.js';

type Values = Column['values'] | Int32Array;

/** Gives an array of the same class as `like`. It may hold old data. */
export type Allocate = <T extends Values>(like: T, length: number) => T;

export const allocateFresh: Allocate = (like, length) =>
  new (like.constructor as new (length: number) => typeof like)(length);

// Below this size, the system's allocator does as well.
const MIN_REUSED_BYTES = 1 << 20;

/** An arena of large arrays that last for one batch. Reusing them spares page faults and garbage collection. */
export class Scratch {
  private readonly buffers: ArrayBuffer[] = [];
  private used = 0;

  readonly allocate: Allocate = (like, length) => {
    const bytes = length * like.BYTES_PER_ELEMENT;
    if (bytes < MIN_REUSED_BYTES) return allocateFresh(like, length);
    // The buffer gets some slack, since the next batch is seldom exactly as long.
    if (!(this.buffers[this.used]?.byteLength >= bytes))
      this.buffers[this.used] = new ArrayBuffer(bytes + (bytes >>> 3));
    const kind = like.constructor as new (buffer: ArrayBuffer, offset: number, length: number) => typeof like;
    return new kind(this.buffers[this.used++], 0, length);
  };

  /** Invalidates every array given out, and frees the buffers that the last batch did not use. */
  reset(): void {
    this.buffers.length = this.used;
    this.used = 0;
  }
}

/** A pool of small arrays that are released one by one. It spares page faults where many have the same size. */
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
