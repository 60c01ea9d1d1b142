import { closeSync, fstatSync, openSync, read, readSync } from 'node:fs';
import { promisify } from 'node:util';
import { copyInto } from '../../../base/bytes.js';
import { hasCode, systemCode } from '../../../base/errors.js';
import { isParquet } from '../../../formats/inference/sniff.js';
import { type ByteStream, fill } from '../../reading/byte-stream.js';
import { HEAD_BYTES } from '../../reading/text-layout.js';
import { isGzip, lengthBeforeNuls, TruncatedInput, unpack, utf16EncodingOf } from '../../reading/unpack.js';
import { type FileStat, toFileStat } from '../discovery/file-stat.js';

const RAW_BLOCK_BYTES = 1 << 18;
// Reads up to this size skip the thread pool, whose round trip costs more than they do.
const SMALL_READ_BYTES = 1 << 19;
const MAX_CACHED_TEXT = 1 << 20;
// Head buffers are reused: new memory costs a fault for every page, which is more than reading a small file does.
const spareHeads: Buffer[] = [];
const readAt = promisify(read);

/** A pass through gzip or UTF-16. `rest` is unpacked already, and starts at `offset`. */
interface UnpackCursor {
  readonly blocks: AsyncIterator<Uint8Array>;
  offset: number;
  rest: Uint8Array;
}

/** An open file, up to what was written when it was opened. Offsets count its bytes as unpacked text. */
export class InputFile {
  readonly stat: FileStat;
  readonly kind: 'plain' | 'utf16' | 'gzip' | 'parquet';
  /** The bytes on disk. In plain text, NULs at the end do not count. */
  readonly size: number;
  /** For gzip and UTF-16, `truncation` and `lastNuls` are known once the end has been read. */
  truncation: TruncatedInput | undefined;
  private lastNuls = 0;
  private readonly headBuffer: Buffer;
  private readonly head: Buffer;
  private isClosed = false;
  /** The first text, and where the last pass stopped. Without them each read would unpack all that precedes it. */
  private firstText: Buffer | undefined;
  private cursor: UnpackCursor | undefined;

  /** Undefined if the file has gone. */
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
    this.stat = toFileStat(path, fstatSync(descriptor));
    // The end is read before the head: in a file that is being filled in, all before that end is then written too.
    const { size } = this.stat;
    const end = size > HEAD_BYTES ? this.findWrittenEnd() : undefined;
    this.headBuffer = spareHeads.pop() ?? Buffer.allocUnsafeSlow(HEAD_BYTES);
    const head = this.headBuffer.subarray(0, readSync(descriptor, this.headBuffer, 0, Math.min(size, HEAD_BYTES), 0));
    this.head = head;
    this.kind = isGzip(head) ? 'gzip' : isParquet(head) ? 'parquet' : utf16EncodingOf(head) ? 'utf16' : 'plain';
    this.size = this.kind === 'plain' ? (end ?? lengthBeforeNuls(head)) : size;
  }

  get isSeekable(): boolean {
    return this.kind === 'plain' || this.kind === 'parquet';
  }

  /** Whether the text ends in NULs, as it does while a copier that set the size first fills the file in. */
  get hasUnwrittenEnd(): boolean {
    return this.size < this.stat.size || this.lastNuls > 0;
  }

  /** The CRC and the length, modulo 2^32, of a whole gzip file's last member. */
  get trailer(): { crc: number; length: number } | undefined {
    const last = this.kind === 'gzip' && this.readRaw(Math.max(0, this.size - 8), this.size);
    return last && last.length === 8 ? { crc: last.readUInt32LE(0), length: last.readUInt32LE(4) } : undefined;
  }

  stream(start: number, end = Number.POSITIVE_INFINITY): ByteStream {
    return this.isSeekable ? this.rawStream(start, end) : this.unpackedStream(start, end);
  }

  /** The result is shorter than asked for if the file ends first. */
  async bytes(start: number, end: number): Promise<Buffer<ArrayBuffer>> {
    const buffer = Buffer.allocUnsafeSlow(Math.max(0, (this.isSeekable ? Math.min(end, this.size) : end) - start));
    const bytes = buffer.subarray(0, (await fill(this.stream(start, end), buffer)).length);
    const isLonger = start === 0 && bytes.length > (this.firstText?.length ?? 0) && bytes.length <= MAX_CACHED_TEXT;
    if (!this.isSeekable && isLonger) this.firstText = Buffer.from(bytes);
    return bytes;
  }

  /** Like `bytes`, but the result must not be changed, and is valid only until the file is closed. */
  async peek(start: number, end: number): Promise<Buffer> {
    const last = Math.min(end, this.size);
    return this.isSeekable && last <= this.head.length ? this.head.subarray(start, last) : this.bytes(start, end);
  }

  hasChanged(): boolean {
    return toFileStat(this.stat.path, fstatSync(this.descriptor)).stamp !== this.stat.stamp;
  }

  async close(): Promise<void> {
    this.isClosed = true;
    await this.cursor?.blocks.return?.();
    closeSync(this.descriptor);
    spareHeads.push(this.headBuffer);
  }

  private readRaw(start: number, end: number): Buffer {
    const buffer = Buffer.allocUnsafe(end - start);
    return buffer.subarray(0, readSync(this.descriptor, buffer, 0, buffer.length, start));
  }

  private findWrittenEnd(): number {
    for (let end = this.stat.size, step = 1; end > 0; end -= step, step = RAW_BLOCK_BYTES) {
      const start = Math.max(0, end - step);
      const length = lengthBeforeNuls(this.readRaw(start, end));
      if (length > 0) return start + length;
    }
    return 0;
  }

  private rawStream(start: number, end: number): ByteStream {
    const { descriptor, head } = this;
    const last = Math.min(end, this.size);
    let at = start;
    return {
      async read(target) {
        const length = Math.min(target.length, last - at);
        let count = 0;
        if (length > SMALL_READ_BYTES) count = (await readAt(descriptor, target, 0, length, at)).bytesRead;
        else if (length > 0 && at < head.length) count = copyInto(target, 0, head.subarray(at, at + length));
        else if (length > 0) count = readSync(descriptor, target, 0, length, at);
        at += count;
        return count;
      },
    };
  }

  private unpackedStream(start: number, end: number): ByteStream {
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
    };
  }

  /** Some of the text from `offset` on. Undefined at the end. */
  private async unpackAt(offset: number): Promise<Uint8Array | undefined> {
    if (!this.cursor || offset < this.cursor.offset) {
      await this.cursor?.blocks.return?.();
      const blocks = unpack(this.rawBlocks(), this.stat.path, (nuls) => (this.lastNuls = nuls));
      this.cursor = { blocks, offset: 0, rest: new Uint8Array(0) };
    }
    const { cursor } = this;
    try {
      while (offset >= cursor.offset + cursor.rest.length) {
        const { done, value } = await cursor.blocks.next();
        if (done) return undefined;
        cursor.offset += cursor.rest.length;
        cursor.rest = value;
      }
      return cursor.rest.subarray(offset - cursor.offset);
    } catch (error) {
      if (!(error instanceof TruncatedInput)) {
        this.cursor = undefined;
        throw error;
      }
      this.truncation = error;
      return undefined;
    }
  }

  /** Unpacking reads ahead, and must stop at the close: the descriptor's number may then be another file's. */
  private async *rawBlocks(): AsyncGenerator<Uint8Array> {
    for (let at = 0; at < this.size && !this.isClosed; at += RAW_BLOCK_BYTES)
      yield this.readRaw(at, Math.min(this.size, at + RAW_BLOCK_BYTES));
  }
}

/** Undefined if the file has gone or is damaged. `FileTailer` deals with that when the file is to be read. */
export async function inspectFile<T>(
  { path }: FileStat,
  inspect: (file: InputFile) => Promise<T>,
): Promise<T | undefined> {
  const file = InputFile.open(path);
  try {
    return file && (await inspect(file));
  } catch (error) {
    if (hasCode(error, 'UNREADABLE_INPUT')) return undefined;
    throw error;
  } finally {
    await file?.close();
  }
}
