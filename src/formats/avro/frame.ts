// Confluent's wire format. A value starts with a zero and its schema's id in four big-endian bytes, or with a one and the
// schema's GUID. That prefix can stand in a header of the record instead, and the value then has none.

/** A numeric id, or a GUID. */
export type SchemaId = number | string;

const ID_BYTES = 5;
const GUID_BYTES = 17;

/** The headers that can name the schemas of a record's key and value. */
export const SCHEMA_HEADERS = { key: Buffer.from('__key_schema_id'), value: Buffer.from('__value_schema_id') };
export type RecordPart = keyof typeof SCHEMA_HEADERS;

/** A key or a value within a fetch's bytes, with the record's header that names its schema, if there is one. */
export interface AvroFrame {
  readonly data: Buffer;
  readonly start: number;
  readonly end: number;
  readonly header: Buffer | null;
}

/** Undefined if these bytes are not in the wire format. */
export function schemaIdOf({ data, start, end, header }: AvroFrame): SchemaId | undefined {
  return header ? readId(header, 0, header.length) : readId(data, start, end);
}

/** Where the Avro bytes start. The frame must have a schema id. */
export function bodyStartOf({ data, start, header }: AvroFrame): number {
  return header ? start : start + (data[start] === 0 ? ID_BYTES : GUID_BYTES);
}

export function prefixOf(id: number): Buffer {
  const prefix = Buffer.alloc(ID_BYTES);
  prefix.writeInt32BE(id, 1);
  return prefix;
}

function readId(data: Buffer, start: number, end: number): SchemaId | undefined {
  if (data[start] === 0 && end - start >= ID_BYTES && data[start + 1] < 0x80) return data.readInt32BE(start + 1);
  if (data[start] !== 1 || end - start < GUID_BYTES) return undefined;
  return data.toString('hex', start + 1, start + GUID_BYTES).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}
