/** Confluent's wire format: a zero, the schema's id in four big-endian bytes, and then the value. */
export const HEADER_BYTES = 5;

/** Negative if these bytes have no such header. */
export function schemaIdOf(data: Buffer, start: number, end: number): number {
  return end - start < HEADER_BYTES || data[start] !== 0 ? -1 : data.readInt32BE(start + 1);
}

export function headerOf(id: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  header.writeInt32BE(id, 1);
  return header;
}
