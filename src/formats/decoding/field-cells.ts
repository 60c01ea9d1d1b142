import { withRoom } from '../../base/bytes.js';
import type { KnownDecimalMark } from '../dialect.js';

/** One field of every record, as byte ranges of a table's text. */
export class FieldCells {
  starts: Int32Array;
  ends: Int32Array;
  kinds: Uint8Array;
  decimalMark: KnownDecimalMark = null;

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

/** A rare cell is four numbers: its field's number with its kind in the low bits, its record, start and end. */
export const RARE_CELL_NUMBERS = 4;
const KIND_BITS = 8;

/** The cells of one field, and the record of each. */
export interface RareField {
  readonly records: Uint32Array;
  readonly cells: FieldCells;
}

/** The cells of the fields that few records have, as one list in the order of the input. */
export class RareCells {
  /** The number that stands for each field in the list. */
  readonly names = new Map<string, number>();
  private list = new Int32Array(0);
  private length = 0;

  /** Adds the cells of the first `count` records of a block that starts at the record `base`. */
  append(block: Int32Array, base: number, count: number): void {
    this.list = withRoom(this.list, this.length + block.length);
    const { list } = this;
    list.set(block, this.length);
    for (let at = 0; at < block.length && block[at + 1] < count; at += RARE_CELL_NUMBERS) {
      list[this.length + 1] += base;
      this.length += RARE_CELL_NUMBERS;
    }
  }

  /** Rewrites each cell of this kind. `rewrite` is given the cell as record 0, and changes it there. */
  rewriteEach(kind: number, rewrite: (cells: FieldCells) => void): void {
    const { list } = this;
    const one = new FieldCells(1);
    for (let at = 0; at < this.length; at += RARE_CELL_NUMBERS) {
      if (kindOf(list[at]) !== kind) continue;
      one.set(0, kind, list[at + 2], list[at + 3]);
      rewrite(one);
      [list[at], list[at + 2], list[at + 3]] = [list[at] - kind + one.kinds[0], one.starts[0], one.ends[0]];
    }
  }

  /** Groups the cells by field, without `rejected` records. If a record has a name twice, the last value wins. */
  fields(rejected: ReadonlyMap<number, unknown>): Map<string, RareField> {
    const { list, length } = this;
    const counts = new Uint32Array(this.names.size);
    for (let at = 0; at < length; at += RARE_CELL_NUMBERS) counts[list[at] >>> KIND_BITS]++;
    const all = Array.from(counts, (count) => ({ records: new Uint32Array(count), cells: new FieldCells(count) }));
    counts.fill(0);
    for (let at = 0; at < length; at += RARE_CELL_NUMBERS) {
      const field = list[at] >>> KIND_BITS;
      const record = list[at + 1];
      if (rejected.size > 0 && rejected.has(record)) continue;
      const { records, cells } = all[field];
      if (counts[field] === 0 || records[counts[field] - 1] !== record) records[counts[field]++] = record;
      cells.set(counts[field] - 1, kindOf(list[at]), list[at + 2], list[at + 3]);
    }
    const fields = new Map<string, RareField>();
    for (const [name, field] of this.names) {
      const { records, cells } = all[field];
      if (counts[field] > 0) fields.set(name, { records: records.subarray(0, counts[field]), cells });
    }
    return fields;
  }
}

function kindOf(head: number): number {
  return head & ((1 << KIND_BITS) - 1);
}
