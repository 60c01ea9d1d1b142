import { ByteReader, ByteWriter } from '../../base/bytes.js';
import { type TimeKind, timeOf } from '../entries.js';

/** A block of a run. Its hashes and its entries are separate pages, since most lookups need only the hashes. */
export class Block {
  count = 0;
  readonly hashes = new ByteWriter();
  /** The entries, and then the end offset of each. */
  readonly body = new ByteWriter();
  private reader = new ByteReader(this.body.data);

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
