import { type ByteWriter, viewOf } from '../../../../base/bytes.js';

/** Writes a key or a value, after its length. */
export function writeField(out: ByteWriter, content: Uint8Array | string | null): void {
  out.zigzag(content === null ? -1 : Buffer.byteLength(content));
  if (typeof content === 'string') out.text(content);
  else if (content) out.bytes(content);
}

/** Steps through records without making an object of any. A record's body is its key, its value and its headers. */
export class RecordCursor {
  data: Buffer = Buffer.alloc(0);
  view = viewOf(this.data);
  at = 0;
  offset = 0;
  timestamp = 0;
  bodyStart = 0;
  keyStart = 0;
  /** -1 for null, as is `valueLength`. */
  keyLength = 0;
  valueStart = 0;
  valueLength = 0;
  headersStart = 0;
  end = 0;

  open(data: Buffer): void {
    if (data !== this.data) this.view = viewOf(data);
    this.data = data;
    this.end = 0;
  }

  /** Moves to the next record of a batch. */
  readRecord(baseOffset: number, baseTimestamp: number): void {
    this.at = this.end;
    const length = this.varint();
    const end = this.at + length;
    this.at++;
    this.timestamp = baseTimestamp + this.varint();
    this.offset = baseOffset + this.varint();
    this.readBody(this.at, end);
  }

  /** Moves to a record of which `data` has only the body. */
  openBody(data: Buffer, start = 0, end = data.length): this {
    this.open(data);
    this.readBody(start, end);
    return this;
  }

  readBody(start: number, end: number): void {
    this.at = start;
    this.bodyStart = start;
    this.keyLength = this.varint();
    this.keyStart = this.at;
    this.at += Math.max(0, this.keyLength);
    this.valueLength = this.varint();
    this.valueStart = this.at;
    this.headersStart = this.at + Math.max(0, this.valueLength);
    this.end = end;
    if (!(this.headersStart < end && end <= this.data.length)) throw new RangeError('a record is cut short');
  }

  get key(): Buffer | null {
    return this.keyLength < 0 ? null : this.data.subarray(this.keyStart, this.keyStart + this.keyLength);
  }

  get value(): Buffer | null {
    return this.valueLength < 0 ? null : this.data.subarray(this.valueStart, this.headersStart);
  }

  /** The last header of that name, as Java's `lastHeader` gives it. */
  header(name: Buffer): Buffer | null {
    return this.headers().findLast(([key]) => key?.equals(name))?.[1] ?? null;
  }

  headers(): [name: Buffer | null, value: Buffer | null][] {
    const all: [Buffer | null, Buffer | null][] = [];
    this.at = this.headersStart;
    for (let left = this.varint(); left > 0 && this.at < this.end; left--) all.push([this.field(), this.field()]);
    return all;
  }

  private field(): Buffer | null {
    const length = this.varint();
    this.at += Math.max(0, length);
    return length < 0 ? null : this.data.subarray(this.at - length, this.at);
  }

  private varint(): number {
    const { data } = this;
    let byte = data[this.at++];
    if (byte < 0x80) return (byte >>> 1) ^ -(byte & 1);
    let value = byte & 0x7f;
    for (let scale = 128; byte >= 0x80; scale *= 128) {
      byte = data[this.at++];
      value += (byte & 0x7f) * scale;
    }
    return value % 2 === 0 ? value / 2 : -(value + 1) / 2;
  }
}

/** The partition that Java's client gives a key. kafkajs has this hash too, but computes it in bigints. */
export function partitionOfKey(key: Uint8Array, partitions: number): number {
  const mix = (value: number): number => Math.imul(value, 0x5bd1e995);
  const wordAt = (at: number): number => key[at] | (key[at + 1] << 8) | (key[at + 2] << 16) | (key[at + 3] << 24);
  let hash = 0x9747b28c ^ key.length;
  let at = 0;
  for (; at + 4 <= key.length; at += 4) {
    const word = mix(wordAt(at));
    hash = mix(hash) ^ mix(word ^ (word >>> 24));
  }
  if (at < key.length) hash = mix(hash ^ wordAt(at));
  hash = mix(hash ^ (hash >>> 13));
  return ((hash ^ (hash >>> 15)) & 0x7fffffff) % partitions;
}
