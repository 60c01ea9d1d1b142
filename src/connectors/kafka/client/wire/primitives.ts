// The primitive types of Kafka's requests and responses.
import { readInt64 } from './record-batch.js';

export function integer(size: number, value: number | bigint): Buffer {
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64BE(BigInt(value));
  return bytes.subarray(8 - size);
}

export const int32s = (...values: number[]): Buffer[] => values.map((value) => integer(4, value));
export const text = (value: string | null): Buffer[] =>
  value === null ? [integer(2, -1)] : [integer(2, Buffer.byteLength(value)), Buffer.from(value)];

/** In the "flexible" versions of a request (KIP-482), lengths are varints, and structures end with tagged fields. */
export class ResponseReader {
  private at = 0;

  constructor(
    private readonly data: Buffer,
    private readonly isFlexible = false,
  ) {
    this.skipTags();
  }

  int(size: 1 | 2 | 4 | 8): number {
    const bytes = this.take(size);
    return size === 8 ? readInt64(bytes, 0) : bytes.readIntBE(0, size);
  }

  take(length: number): Buffer {
    this.at += Math.max(0, length);
    return this.data.subarray(this.at - Math.max(0, length), this.at);
  }

  text(): string {
    return this.take(this.isFlexible ? this.varint() - 1 : this.int(2)).toString();
  }

  list<T>(item: () => T): T[] {
    const items: T[] = [];
    for (let left = this.isFlexible ? this.varint() - 1 : this.int(4); left > 0; left--) items.push(item());
    return items;
  }

  structures<T>(item: () => T): T[] {
    return this.list(() => {
      const read = item();
      this.skipTags();
      return read;
    });
  }

  private skipTags(): void {
    for (let left = this.isFlexible ? this.varint() : 0; left > 0; left--) {
      this.varint();
      this.take(this.varint());
    }
  }

  private varint(): number {
    const byte = this.int(1);
    return byte < 0 ? (byte & 0x7f) + 128 * this.varint() : byte;
  }
}
