import { closeSync, fstatSync, openSync, read, readSync } from 'node:fs';
import { promisify } from 'node:util';
import { copyInto } from '../../base/bytes.js';
import { hasCode, systemCode } from '../../base/errors.js';
import { wideEncoding } from '../../formats/encoding.js';
import { isParquet } from '../../formats/inference/sniff.js';
import { type ByteStream, fill } from '../reading/byte-stream.js';
import { CutShort, isGzip } from '../reading/gunzip.js';
import { lengthBeforeNuls } from '../reading/last-nuls.js';
import { HEAD_BYTES } from '../reading/options.js';
import { unpack, writtenHead } from '../reading/unpack.js';
import { type Listed, listedOf } from './listing.js';

const RAW_CHUNK_BYTES = 1 << 18;
// Reads up to this size skip the thread pool, whose round trip costs more than they do.
const SMALL_READ_BYTES = 1 << 19;
const MOST_KEPT_TEXT = 1 << 20;
// New memory costs a fault for every page, which for a small file is more than reading it.
const spareHeads: Buffer[] = [];
const readAt = promisify(read);

/** A pass through packed text. `rest` is unpacked already, and starts at `offset`. */
interface Cursor {
  readonly chunks: AsyncIterator<Uint8Array>;
  offset: number;
  rest: Uint8Array;
}

/** An open file, up to what was written when it was opened. Offsets count its bytes as unpacked text. */
export class InputFile {
  readonly listed: Listed;
  readonly kind: 'plain' | 'wide' | 'gzip' | 'parquet';
  /** Its bytes on disk. In plain text, NULs at the end do not count. */
  readonly size: number;
  /** For packed text, these two are known once its end has been read. */
  cutShort: CutShort | undefined;
  private lastNuls = 0;
  private readonly headBuffer: Buffer;
  private readonly first: Buffer;
  private isClosed = false;
  /** The start of packed text, and where the last pass stopped. Without them every read would unpack all before it. */
  private firstText: Buffer | undefined;
  private cursor: Cursor | undefined;

  /** Undefined if it has gone. */
  static open(path: string): InputFile | undefined {
    let descriptor: number | undefined;
    try {
      descriptor = openSync(path, 'r');
      return new InputFile(descriptor, path);
    } catch (error) {
      if (descriptor !== undefined) closeSync(descriptor);
      if (systemCode(error) === 'ENOENT') return undefined;
      throw error;
    }
  }

  private constructor(
    private readonly descriptor: number,
    path: string,
  ) {
    this.listed = listedOf(path, fstatSync(descriptor));
    // The end comes first: in a file that is being filled in, all before it is then written too.
    const { size } = this.listed;
    const end = size > HEAD_BYTES ? this.findWrittenEnd() : undefined;
    this.headBuffer = spareHeads.pop() ?? Buffer.allocUnsafeSlow(HEAD_BYTES);
    const head = this.headBuffer.subarray(0, readSync(descriptor, this.headBuffer, 0, Math.min(size, HEAD_BYTES), 0));
    const isWide = (): boolean => wideEncoding(writtenHead(head)) !== undefined;
    this.first = head;
    this.kind = isGzip(head) ? 'gzip' : isParquet(head) ? 'parquet' : isWide() ? 'wide' : 'plain';
    this.size = this.kind === 'plain' ? (end ?? lengthBeforeNuls(head)) : size;
  }

  get isUnpacked(): boolean {
    return this.kind === 'plain' || this.kind === 'parquet';
  }

  /** Whether its text ends in NULs, as it does where a copy has set the size first. */
  get hasUnwrittenEnd(): boolean {
    return this.size < this.listed.size || this.lastNuls > 0;
  }

  /** What a whole gzip file gives as the CRC and the length, modulo 2^32, of its last member. */
  get trailer(): { crc: number; length: number } | undefined {
    const last = this.kind === 'gzip' && this.readNow(Math.max(0, this.size - 8), this.size);
    return last && last.length === 8 ? { crc: last.readUInt32LE(0), length: last.readUInt32LE(4) } : undefined;
  }

  stream(start: number, end = Number.POSITIVE_INFINITY): ByteStream {
    return this.isUnpacked ? this.rawStream(start, end) : this.packedStream(start, end);
  }

  /** Shorter than asked for where the file ends first. */
  async bytes(start: number, end: number): Promise<Buffer<ArrayBuffer>> {
    const buffer = Buffer.allocUnsafeSlow(Math.max(0, (this.isUnpacked ? Math.min(end, this.size) : end) - start));
    const bytes = buffer.subarray(0, (await fill(this.stream(start, end), buffer)).length);
    const isLonger = start === 0 && bytes.length > (this.firstText?.length ?? 0) && bytes.length <= MOST_KEPT_TEXT;
    if (!this.isUnpacked && isLonger) this.firstText = Buffer.from(bytes);
    return bytes;
  }

  /** As `bytes`, but the result may not be changed, and holds only until the file is closed. */
  async peek(start: number, end: number): Promise<Buffer> {
    const last = Math.min(end, this.size);
    return this.isUnpacked && last <= this.first.length ? this.first.subarray(start, last) : this.bytes(start, end);
  }

  hasChanged(): boolean {
    return listedOf(this.listed.path, fstatSync(this.descriptor)).stamp !== this.listed.stamp;
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.cursor?.chunks.return?.();
    closeSync(this.descriptor);
    spareHeads.push(this.headBuffer);
  }

  private readNow(start: number, end: number): Buffer {
    const buffer = Buffer.allocUnsafe(end - start);
    return buffer.subarray(0, readSync(this.descriptor, buffer, 0, buffer.length, start));
  }

  private findWrittenEnd(): number {
    for (let end = this.listed.size, step = 1; end > 0; end -= step, step = RAW_CHUNK_BYTES) {
      const start = Math.max(0, end - step);
      const length = lengthBeforeNuls(this.readNow(start, end));
      if (length > 0) return start + length;
    }
    return 0;
  }

  private rawStream(start: number, end: number): ByteStream {
    const { descriptor, first } = this;
    const last = Math.min(end, this.size);
    let at = start;
    return {
      async read(target) {
        const length = Math.min(target.length, last - at);
        let count = 0;
        if (length > SMALL_READ_BYTES) count = (await readAt(descriptor, target, 0, length, at)).bytesRead;
        else if (length > 0 && at < first.length) count = copyInto(target, 0, first.subarray(at, at + length));
        else if (length > 0) count = readSync(descriptor, target, 0, length, at);
        at += count;
        return count;
      },
      close: async () => undefined,
    };
  }

  private packedStream(start: number, end: number): ByteStream {
    let at = start;
    return {
      read: async (target) => {
        if (at >= end) return 0;
        const text = at < (this.firstText?.length ?? 0) ? this.firstText?.subarray(at) : await this.unpackAt(at);
        const count = Math.min(text?.length ?? 0, target.length, end - at);
        if (text) copyInto(target, 0, text.subarray(0, count));
        at += count;
        return count;
      },
      close: async () => undefined,
    };
  }

  /** Some of the text from `offset` on. Undefined at the end. */
  private async unpackAt(offset: number): Promise<Uint8Array | undefined> {
    if (!this.cursor || offset < this.cursor.offset) {
      await this.cursor?.chunks.return?.();
      const chunks = unpack(this.rawChunks(), this.listed.path, (nuls) => (this.lastNuls = nuls));
      this.cursor = { chunks, offset: 0, rest: new Uint8Array(0) };
    }
    const { cursor } = this;
    try {
      while (offset >= cursor.offset + cursor.rest.length) {
        const { done, value } = await cursor.chunks.next();
        if (done) return undefined;
        cursor.offset += cursor.rest.length;
        cursor.rest = value;
      }
      return cursor.rest.subarray(offset - cursor.offset);
    } catch (error) {
      if (!(error instanceof CutShort)) {
        this.cursor = undefined;
        throw error;
      }
      this.cutShort = error;
      return undefined;
    }
  }

  /** Unpacking reads ahead. After the close, the descriptor's number may be another file's. */
  private async *rawChunks(): AsyncGenerator<Uint8Array> {
    for (let at = 0; at < this.size && !this.isClosed; at += RAW_CHUNK_BYTES)
      yield this.readNow(at, Math.min(this.size, at + RAW_CHUNK_BYTES));
  }
}

/** Looks into a file. Undefined if it has gone or is damaged, which is dealt with when its turn comes to be read. */
export async function unlessDamaged<T>(
  { path }: Listed,
  look: (file: InputFile) => Promise<T>,
): Promise<T | undefined> {
  const file = InputFile.open(path);
  try {
    return file && (await look(file));
  } catch (error) {
    if (hasCode(error, 'UNREADABLE_INPUT')) return undefined;
    throw error;
  } finally {
    await file?.close();
  }
}
