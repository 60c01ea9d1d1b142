import { withRoom } from '../../base/bytes.js';
import type { KnownMark } from './chunk.js';

/** One field of every record, as stretches of a table's text. */
export class Cells {
  starts: Int32Array;
  ends: Int32Array;
  kinds: Uint8Array;
  mark: KnownMark = null;

  constructor(capacity: number) {
    this.starts = new Int32Array(capacity);
    this.ends = new Int32Array(capacity);
    this.kinds = new Uint8Array(capacity);
  }

  set(record: number, kind: number, start: number, end: number): void {
    this.kinds[record] = kind;
    this.starts[record] = start;
    this.ends[record] = end;
  }

  grow(capacity: number): void {
    this.starts = withRoom(this.starts, capacity);
    this.ends = withRoom(this.ends, capacity);
    this.kinds = withRoom(this.kinds, capacity);
  }
}
