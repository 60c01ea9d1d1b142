import { type FileHandle, open } from 'node:fs/promises';
import { unlessMissing } from '../../base/errors.js';
import { wideEncoding } from '../../formats/encoding.js';
import { isParquet } from '../../formats/sniff.js';
import { type ByteStream, fill, isGzip, streamOf, unpack } from '../reading/byte-stream.js';
import { type Listed, listedOf } from './listing.js';

const RAW_CHUNK_BYTES = 1 << 18;

/** An open file, up to the size that it had when it was opened. Offsets count its bytes as unpacked UTF-8. */
export class InputFile {
  readonly listed: Listed;
  readonly kind: 'plain' | 'wide' | 'gzip' | 'parquet';
  private readonly handle: FileHandle;

  /** Undefined if it has gone. */
  static async open(path: string): Promise<InputFile | undefined> {
    const handle = await unlessMissing(open(path, 'r'));
    if (!handle) return undefined;
    try {
      const listed = listedOf(path, await handle.stat());
      const { buffer, bytesRead } = await handle.read(Buffer.alloc(256), 0, 256, 0);
      return new InputFile(handle, listed, buffer.subarray(0, bytesRead));
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  private constructor(handle: FileHandle, listed: Listed, head: Buffer) {
    this.handle = handle;
    this.listed = listed;
    this.kind = isGzip(head) ? 'gzip' : isParquet(head) ? 'parquet' : wideEncoding(head) ? 'wide' : 'plain';
  }

  get isUnpacked(): boolean {
    return this.kind === 'plain' || this.kind === 'parquet';
  }

  stream(start: number, end = Number.POSITIVE_INFINITY): ByteStream {
    return this.isUnpacked
      ? this.rawStream(start, end)
      : streamOf(unpack(this.rawChunks(), this.listed.path), start, end);
  }

  /** Shorter than asked for where the file ends first. */
  async bytes(start: number, end: number): Promise<Buffer<ArrayBuffer>> {
    const stream = this.stream(start, end);
    const buffer = Buffer.allocUnsafeSlow(
      Math.max(0, (this.isUnpacked ? Math.min(end, this.listed.size) : end) - start),
    );
    try {
      return buffer.subarray(0, (await fill(stream, buffer)).length);
    } finally {
      await stream.close();
    }
  }

  async hasChanged(): Promise<boolean> {
    return listedOf(this.listed.path, await this.handle.stat()).stamp !== this.listed.stamp;
  }

  close(): Promise<void> {
    return this.handle.close();
  }

  private rawStream(start: number, end: number): ByteStream {
    let at = start;
    return {
      read: async (target) => {
        const length = Math.min(target.length, Math.min(end, this.listed.size) - at);
        const count = length > 0 ? (await this.handle.read(target, 0, length, at)).bytesRead : 0;
        at += count;
        return count;
      },
      close: async () => undefined,
    };
  }

  private async *rawChunks(): AsyncGenerator<Uint8Array> {
    const stream = this.rawStream(0, this.listed.size);
    for (;;) {
      const buffer = Buffer.allocUnsafe(RAW_CHUNK_BYTES);
      const count = await stream.read(buffer);
      if (count === 0) return;
      yield buffer.subarray(0, count);
    }
  }
}
