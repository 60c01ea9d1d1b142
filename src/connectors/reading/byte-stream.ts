import { startsWith } from '../../base/bytes.js';
import { MillraceError, messageOf } from '../../base/errors.js';
import { wideEncoding } from '../../formats/encoding.js';

/** What `read` gives when input has stalled, but not ended. */
export const STALLED = -1;

export interface ByteStream {
  /** Fills some of `target`, and says how much. 0 is the end. */
  read(target: Buffer): Promise<number>;
  close(): Promise<void>;
}

/** Reads until `target` is full or the stream gives nothing. Returns the length, and what the last read gave. */
export async function fill(stream: ByteStream, target: Buffer, from = 0): Promise<{ length: number; last: number }> {
  let length = from;
  let last = 1;
  while (length < target.length && last > 0) {
    last = await stream.read(target.subarray(length));
    length += Math.max(0, last);
  }
  return { length, last };
}

/** The bytes of `chunks` from `start` up to `end`. An empty chunk is a stall. */
export function streamOf(chunks: AsyncIterator<Uint8Array>, start = 0, end = Number.POSITIVE_INFINITY): ByteStream {
  let rest: Uint8Array = new Uint8Array(0);
  let seen = 0;
  return {
    async read(target) {
      while (rest.length === 0) {
        if (seen >= end) return 0;
        const { done, value } = await chunks.next();
        if (done) return 0;
        if (value.length === 0) return STALLED;
        rest = value.subarray(Math.max(0, start - seen), Math.min(value.length, end - seen));
        seen += value.length;
      }
      const count = Math.min(rest.length, target.length);
      target.set(rest.subarray(0, count));
      rest = rest.subarray(count);
      return count;
    },
    close: async () => void (await chunks.return?.()),
  };
}

/** Gives bytes that were read already, and the stall that ended them, before the rest of the stream. */
export function rewound(stream: ByteStream, bytes: Buffer, stalled = false): ByteStream {
  let given = 0;
  let stalls = stalled;
  return {
    ...stream,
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

export function isGzip(head: Uint8Array): boolean {
  return startsWith(head, [0x1f, 0x8b]);
}

/** Packed input that stops before its end, as it does while it is being written. */
export class CutShort extends MillraceError {}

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

async function* gunzip(chunks: AsyncIterable<Uint8Array>, name: string): AsyncGenerator<Uint8Array> {
  const [{ createGunzip }, { pipeline }] = await Promise.all([import('node:zlib'), import('node:stream')]);
  try {
    // A failure of either end reaches us through the last stream.
    yield* pipeline(chunks, createGunzip({ chunkSize: 1 << 18 }), () => undefined);
  } catch (error) {
    const { code } = error as { code?: string };
    if (!code?.startsWith('Z_')) throw error;
    throw code === 'Z_BUF_ERROR'
      ? new CutShort(
          'UNREADABLE_INPUT',
          `${name}: this gzip file is cut short. If it is still being written, wait for that. Else copy it again.`,
        )
      : new MillraceError(
          'UNREADABLE_INPUT',
          `${name}: this gzip file is damaged (${messageOf(error)}). Copy it again, or move it away.`,
        );
  }
}

/** Undoes gzip and UTF-16, whichever of them the bytes show. */
export async function* unpack(chunks: AsyncIterable<Uint8Array>, name: string): AsyncGenerator<Uint8Array> {
  const packed = await peek(chunks);
  const { head, all } = isGzip(packed.head) ? await peek(gunzip(packed.all, name)) : packed;
  const encoding = wideEncoding(head);
  const decoder = encoding && new TextDecoder(encoding);
  // Never flushed: half a character at the end is left until the rest of it is written.
  for await (const chunk of all) {
    const bytes = decoder ? Buffer.from(decoder.decode(chunk, { stream: true })) : chunk;
    if (bytes.length > 0) yield bytes;
  }
}
