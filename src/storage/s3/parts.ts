import type { Body } from '../../contracts/storage.js';

export const PART_BYTES = 8 * 2 ** 20;
/** An upload may have at most 10,000 parts, so the part size doubles after each thousand. */
const PARTS_OF_ONE_SIZE = 1000;

export interface Part {
  readonly bytes: Buffer;
  readonly isLast: boolean;
}

/** Cuts a body into the parts of an upload, which are copies. A body that is a single chunk stays a single part. */
export async function* partsOf(body: Body): AsyncGenerator<Part> {
  let buffered: Buffer[] = [];
  let length = 0;
  let count = 0;
  const size = (): number => PART_BYTES * 2 ** Math.floor(count / PARTS_OF_ONE_SIZE);
  function* wholeParts(): Generator<Part> {
    if (length <= size()) return;
    let rest = concat(buffered);
    for (; rest.length > size(); count++) {
      yield { bytes: rest.subarray(0, size()), isLast: false };
      rest = rest.subarray(size());
    }
    [buffered, length] = [[rest], rest.length];
  }
  for await (const chunk of body) {
    yield* wholeParts();
    buffered.push(Buffer.from(chunk));
    length += chunk.length;
  }
  if (buffered.length > 1) yield* wholeParts();
  yield { bytes: concat(buffered), isLast: true };
}

function concat(chunks: readonly Buffer[]): Buffer {
  return chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
}
