import { ByteReader, ByteWriter } from '../../base/bytes.js';
import type { Cache } from '../../contracts/storage.js';
import { type TimeKind, timeOf } from '../entries.js';

/** Some entries in order of their keys' hashes. It is two pages, since most lookups need only the hashes. */
export class Block {
  count = 0;
  readonly hashes = new ByteWriter();
  /** The entries, and then where each ends. */
  readonly body = new ByteWriter();
  private reader = new ByteReader(this.body.data);

  readHashes(cache: Cache, page: number): void {
    if (!cache.read(page, this.hashes)) throw cache.damaged();
    this.count = this.hashes.length / 4;
  }

  readBody(cache: Cache, page: number, count: number): void {
    if (!cache.read(page + 1, this.body)) throw cache.damaged();
    this.count = count;
  }

  hash(index: number): number {
    return this.hashes.view.getUint32(4 * index, true);
  }

  start(index: number): number {
    return index === 0 ? 0 : this.end(index - 1);
  }

  end(index: number): number {
    return this.body.view.getUint32(this.body.length - 4 * (this.count - index), true);
  }

  time(index: number, kind: TimeKind): number {
    return timeOf(this.body.view, this.start(index), this.end(index), kind);
  }

  entry(index: number): ByteReader {
    if (this.reader.data !== this.body.data) this.reader = new ByteReader(this.body.data);
    this.reader.at = this.start(index);
    this.reader.end = this.end(index);
    return this.reader;
  }
}
