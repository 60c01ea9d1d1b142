/** What `read` gives when the input has stalled, but not ended. */
export const STALLED = -1;

export interface ByteStream {
  /** Fills some of `target`, and gives the number of bytes. 0 is the end. */
  read(target: Buffer): Promise<number>;
}

/** Reads until `target` is full or the stream gives nothing. `last` is what the last read gave. */
export async function fill(stream: ByteStream, target: Buffer, from = 0): Promise<{ length: number; last: number }> {
  let length = from;
  let last = 1;
  while (length < target.length && last > 0) {
    last = await stream.read(target.subarray(length));
    length += Math.max(0, last);
  }
  return { length, last };
}

/** An empty block stands for a stall. */
export function streamOf(blocks: AsyncIterator<Uint8Array>): ByteStream {
  let rest: Uint8Array = new Uint8Array(0);
  return {
    async read(target) {
      if (rest.length === 0) {
        const { done, value } = await blocks.next();
        if (done) return 0;
        if (value.length === 0) return STALLED;
        rest = value;
      }
      const count = Math.min(rest.length, target.length);
      target.set(rest.subarray(0, count));
      rest = rest.subarray(count);
      return count;
    },
  };
}

/** Puts back bytes that were read from a stream, and the stall that ended them. */
export function pushBack(stream: ByteStream, bytes: Buffer, stalls = false): ByteStream {
  let given = 0;
  return {
    async read(target) {
      const count = bytes.copy(target, 0, given);
      given += count;
      if (count > 0) return count;
      if (!stalls) return stream.read(target);
      stalls = false;
      return STALLED;
    },
  };
}
