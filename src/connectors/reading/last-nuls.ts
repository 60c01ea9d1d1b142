const ZEROS = Buffer.alloc(1 << 16);

/** The length of `bytes` without the zeros at its end. Blocks are compared natively, since there may be gigabytes. */
export function lengthBeforeNuls(bytes: Uint8Array): number {
  let end = bytes.length;
  while (end >= ZEROS.length && ZEROS.equals(bytes.subarray(end - ZEROS.length, end))) end -= ZEROS.length;
  while (end > 0 && bytes[end - 1] === 0) end--;
  return end;
}

/** Holds zeros back until another byte follows them. `onEnd` is told how many were left at the end. */
export async function* withoutLastNuls(
  chunks: AsyncIterable<Uint8Array>,
  onEnd?: (count: number) => void,
): AsyncGenerator<Uint8Array> {
  let held = 0;
  for await (const chunk of chunks) {
    const length = lengthBeforeNuls(chunk);
    if (length > 0) {
      for (; held > 0; held -= Math.min(held, ZEROS.length)) yield ZEROS.subarray(0, held);
      yield chunk.subarray(0, length);
    }
    held += chunk.length - length;
  }
  onEnd?.(held);
}
