import type { Column } from './batch.js';

type Values = Column['values'] | Int32Array;

export interface Allocate {
  /** Gives an array of the same class as `like`. It may hold old data. */
  <T extends Values>(like: T, length: number): T;
  /** Takes back arrays that are no longer needed, so that their memory serves twice in one batch. */
  free?(...arrays: readonly Values[]): void;
}

export const allocateFresh: Allocate = (like, length) =>
  new (like.constructor as new (length: number) => typeof like)(length);

// Below this size, the system's allocator does as well.
const MIN_REUSED_BYTES = 1 << 18;

const bySize = (buffers: ArrayBuffer[]): ArrayBuffer[] => buffers.sort((a, b) => a.byteLength - b.byteLength);

/** An arena of large arrays that last for one batch. Reusing them spares page faults and garbage collection. */
export class Scratch {
  /** The buffers that this batch has used, and those of them that are still in use. */
  private readonly used = new Set<ArrayBuffer>();
  private readonly lent = new Set<ArrayBuffer>();
  /** Smallest first. */
  private spare: ArrayBuffer[] = [];

  readonly allocate: Allocate = Object.assign(this.take.bind(this), { free: this.free.bind(this) });

  /** Invalidates every array given out, and frees the buffers that the last batch did not use. */
  reset(): void {
    this.spare = bySize([...this.used]);
    this.used.clear();
    this.lent.clear();
  }

  private take<T extends Values>(like: T, length: number): T {
    const bytes = length * like.BYTES_PER_ELEMENT;
    if (bytes < MIN_REUSED_BYTES) return allocateFresh(like, length);
    const index = this.spare.findIndex(({ byteLength }) => byteLength >= bytes && byteLength <= 4 * bytes);
    // A new buffer gets some slack, since the next batch is seldom exactly as long.
    const [buffer] = index < 0 ? [new ArrayBuffer(bytes + (bytes >>> 2))] : this.spare.splice(index, 1);
    this.used.add(buffer);
    this.lent.add(buffer);
    const kind = like.constructor as new (buffer: ArrayBuffer, offset: number, length: number) => typeof like;
    return new kind(buffer, 0, length);
  }

  private free(...arrays: readonly Values[]): void {
    for (const { buffer } of arrays) {
      if (!this.lent.delete(buffer as ArrayBuffer)) continue;
      this.spare = bySize([...this.spare, buffer as ArrayBuffer]);
    }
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
