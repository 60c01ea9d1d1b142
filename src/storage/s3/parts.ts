import type { Body } from '../../contracts/storage.js';

export const PART_BYTES = 8 * 2 ** 20;
// An upload has at most 10,000 parts, so they grow.
const PARTS_OF_ONE_SIZE = 1000;

export interface Part {
  readonly bytes: Buffer;
  readonly isLast: boolean;
}

/** Cuts a body into the parts of an upload. They are copies, and a body that comes in one piece stays in one. */
export async function* partsOf(body: Body): AsyncGenerator<Part> {
  let held: Buffer[] = [];
  let length = 0;
  let count = 0;
  const size = (): number => PART_BYTES * 2 ** Math.floor(count / PARTS_OF_ONE_SIZE);
  function* wholeParts(): Generator<Part> {
    if (length <= size()) return;
    let rest = joined(held);
    for (; rest.length > size(); count++) {
      yield { bytes: rest.subarray(0, size()), isLast: false };
      rest = rest.subarray(size());
    }
    [held, length] = [[rest], rest.length];
  }
  for await (const piece of body) {
    yield* wholeParts();
    held.push(Buffer.from(piece));
    length += piece.length;
  }
  if (held.length > 1) yield* wholeParts();
  yield { bytes: joined(held), isLast: true };
}

function joined(pieces: readonly Buffer[]): Buffer {
  return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
}
