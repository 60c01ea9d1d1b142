// As much of FlatBuffers as Arrow's schemas need.

import { ByteWriter } from '../../base/bytes.js';

/** A table's fields by their ids. Numbers must be whole and not negative. */
export type FlatTable = { readonly [id: number]: number | string | FlatTable | FlatTable[] | undefined };

const SLOT = 8;

export function encodeFlatTable(root: FlatTable): Buffer {
  const out = new ByteWriter();
  out.uint32(0);
  link(out, 0, root);
  pad(out, SLOT);
  return out.written();
}

function pad(out: ByteWriter, multiple: number): void {
  while (out.length % multiple !== 0) out.byte(0);
}

/** Appends a value, and points the offset at `from` to it. Offsets can only point forward. */
function link(out: ByteWriter, from: number, value: string | FlatTable | FlatTable[]): void {
  pad(out, 4);
  let start = out.length;
  if (typeof value === 'string') {
    out.uint32(Buffer.byteLength(value));
    out.text(`${value}\0`);
  } else if (Array.isArray(value)) {
    out.uint32(value.length);
    for (const _ of value) out.uint32(0);
    for (const [i, item] of value.entries()) link(out, start + 4 + 4 * i, item);
  } else start = writeTable(out, value);
  out.view.setUint32(from, start - from, true);
}

/** Each field gets eight bytes, in which a small number reads the same at any width. */
function writeTable(out: ByteWriter, table: FlatTable): number {
  const fields = Array.from({ length: Math.max(-1, ...Object.keys(table).map(Number)) + 1 }, (_, id) => table[id]);
  const vtable = out.length;
  const offsets = fields.map((field, id) => (field === undefined ? 0 : SLOT * (id + 1)));
  for (const entry of [4 + 2 * fields.length, SLOT * (fields.length + 1), ...offsets])
    out.bytes(Uint8Array.of(entry, entry >> 8));
  pad(out, SLOT);
  const start = out.length;
  for (const slot of [start - vtable, ...fields]) {
    out.uint32(typeof slot === 'number' ? slot : 0);
    out.uint32(0);
  }
  for (const [id, field] of fields.entries())
    if (field !== undefined && typeof field !== 'number') link(out, start + offsets[id], field);
  return start;
}

/** Reads one table, and throws a RangeError if the bytes are damaged. */
export class FlatTableReader {
  private readonly start: number;

  /** The four bytes at `from` point to the table. */
  constructor(
    private readonly bytes: Buffer,
    from = 0,
  ) {
    this.start = this.follow(from);
  }

  /** Reads a field that is an enum of one byte. */
  choice(id: number, usual = 0): number {
    const at = this.offsetOf(id);
    return at === undefined ? usual : this.bytes.readUInt8(at);
  }

  text(id: number): string {
    const at = this.follow(this.offsetOf(id));
    return this.bytes.toString('utf8', at + 4, at + 4 + this.bytes.readUInt32LE(at));
  }

  table(id: number): FlatTableReader {
    return new FlatTableReader(this.bytes, this.offsetOf(id) ?? -1);
  }

  *tables(id: number): Generator<FlatTableReader> {
    const at = this.follow(this.offsetOf(id));
    for (let i = 1; i <= this.bytes.readUInt32LE(at); i++) yield new FlatTableReader(this.bytes, at + 4 * i);
  }

  private follow(from = -1): number {
    return from + this.bytes.readUInt32LE(from);
  }

  private offsetOf(id: number): number | undefined {
    const { bytes, start } = this;
    const vtable = start - bytes.readInt32LE(start);
    const offset = 4 + 2 * id < bytes.readUInt16LE(vtable) ? bytes.readUInt16LE(vtable + 4 + 2 * id) : 0;
    return offset === 0 ? undefined : start + offset;
  }
}
