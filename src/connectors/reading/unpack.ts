import { wideEncoding } from '../../formats/encoding.js';
import { gunzip, isGzip } from './gunzip.js';
import { lengthBeforeNuls, withoutLastNuls } from './last-nuls.js';

/** Looks at the first bytes, and gives back all of them. */
async function peek(chunks: AsyncIterable<Uint8Array>): Promise<{ head: Uint8Array; all: AsyncIterable<Uint8Array> }> {
  const iterator = chunks[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < 2) {
    const { done, value } = await iterator.next();
    if (done) break;
    head = Buffer.concat([head, value]);
  }
  async function* all(): AsyncGenerator<Uint8Array> {
    try {
      if (head.length > 0) yield head;
      yield* { [Symbol.asyncIterator]: () => iterator };
    } finally {
      await iterator.return?.();
    }
  }
  return { head, all: all() };
}

/** The first bytes of text, without zeros that may stand for what is not yet written. */
export function writtenHead(head: Uint8Array): Uint8Array {
  return head.subarray(0, lengthBeforeNuls(head.subarray(0, 256)));
}

async function* toText(chunks: AsyncIterable<Uint8Array>, name: string): AsyncGenerator<Uint8Array> {
  const packed = await peek(chunks);
  const { head, all } = isGzip(packed.head) ? await peek(gunzip(packed.all, name)) : packed;
  const encoding = wideEncoding(writtenHead(head));
  const decoder = encoding && new TextDecoder(encoding);
  // Never flushed: half a character at the end is left until the rest of it is written.
  for await (const chunk of all) yield decoder ? Buffer.from(decoder.decode(chunk, { stream: true })) : chunk;
}

/** Undoes gzip and UTF-16, whichever of them the bytes show. NULs at the end are left out, and counted to `onEnd`. */
export function unpack(
  chunks: AsyncIterable<Uint8Array>,
  name: string,
  onEnd?: (nuls: number) => void,
): AsyncGenerator<Uint8Array> {
  return withoutLastNuls(toText(chunks, name), onEnd);
}
