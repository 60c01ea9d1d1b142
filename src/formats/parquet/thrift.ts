import { crcLibrary } from '../../base/hash.js';
import { lazyModule } from '../../base/lazy.js';
import type { Field } from '../../columns/batch.js';
import type { DecimalType } from '../../columns/logical-types.js';
import { parquetType, type ThriftFields } from './output-types.js';
import { type Protocol, type Struct, serializeThrift } from './serialize-thrift.js';

// The row writer of parquetjs-lite is too slow and rounds 64-bit integers, so we hand its metadata classes ready-made
// pages.
type Thrift = Record<string, new (fields?: object) => Struct> & Record<Enum, Record<string, number>>;
type Enum = 'Type' | 'ConvertedType' | 'FieldRepetitionType' | 'Encoding' | 'CompressionCodec' | 'PageType';
const thrift = lazyModule<Thrift>('parquetjs-lite/gen-nodejs/parquet_types.js');

export const MAGIC: Buffer = Buffer.from('PAR1');

export interface PageInfo {
  readonly kind: 'dictionary' | 'plain' | 'indexes';
  readonly count: number;
  readonly size: number;
  readonly compressedSize: number;
  readonly crc: number;
}

export interface ColumnChunkInfo {
  readonly field: Field;
  readonly isCompressed: boolean;
  readonly rows: number;
  readonly nulls: number;
  /** The minimum and the maximum, in their plain encoding. */
  readonly bounds: readonly [Buffer, Buffer] | undefined;
  readonly offset: number;
  /** The size of the dictionary page with its header, or 0 if there is none. */
  readonly dictionarySize: number;
  readonly size: number;
  readonly compressedSize: number;
}

export function pageHeader({ kind, count, size, compressedSize, crc }: PageInfo): Buffer {
  const { PageHeader, DataPageHeader, DictionaryPageHeader, PageType, Encoding } = thrift();
  const values = { num_values: count, encoding: kind === 'indexes' ? Encoding.RLE_DICTIONARY : Encoding.PLAIN };
  const levels = { definition_level_encoding: Encoding.RLE, repetition_level_encoding: Encoding.RLE };
  const typed =
    kind === 'dictionary'
      ? { type: PageType.DICTIONARY_PAGE, dictionary_page_header: new DictionaryPageHeader(values) }
      : { type: PageType.DATA_PAGE, data_page_header: new DataPageHeader({ ...values, ...levels }) };
  return serializeThrift(
    new PageHeader({ ...typed, uncompressed_page_size: size, compressed_page_size: compressedSize, crc }),
  );
}

// Thrift's numbers for its types.
const BOOL = 2;
const BYTE = 3;
const I32 = 8;
const STRUCT = 12;

/** Writes a logical type by hand, since the class of parquetjs-lite lacks the newer ones. */
function writeStruct(out: Protocol, fields: ThriftFields): void {
  out.writeStructBegin('');
  for (const [id, value] of Object.entries(fields)) {
    const type =
      typeof value === 'boolean' ? BOOL : typeof value === 'number' ? I32 : value instanceof Int8Array ? BYTE : STRUCT;
    out.writeFieldBegin('', type, Number(id));
    if (typeof value === 'boolean') out.writeBool(value);
    else if (typeof value === 'number') out.writeI32(value);
    else if (value instanceof Int8Array) out.writeByte(value[0]);
    else writeStruct(out, value);
    out.writeFieldEnd();
  }
  out.writeFieldStop();
  out.writeStructEnd();
}

/** The number of the field's physical type in parquet.thrift. */
export function physicalTypeId(field: Field): number {
  return thrift().Type[parquetType(field).physical];
}

/** Every column is optional, so that files still agree after a job makes one nullable. */
function schemaElement(field: Field): Struct {
  const { SchemaElement, Type, ConvertedType, FieldRepetitionType } = thrift();
  const { physical, width, converted, logical } = parquetType(field);
  const decimal = converted === 'DECIMAL' ? (field.logical as DecimalType) : undefined;
  const element = new SchemaElement({
    name: field.name,
    type: Type[physical],
    type_length: physical === 'FIXED_LEN_BYTE_ARRAY' ? width : undefined,
    repetition_type: FieldRepetitionType.OPTIONAL,
    converted_type: converted && ConvertedType[converted],
    precision: decimal?.precision,
    scale: decimal?.scale,
  });
  return Object.assign(element, logical && { logicalType: { write: (out: Protocol) => writeStruct(out, logical) } });
}

function columnChunk(chunk: ColumnChunkInfo): Struct {
  const { ColumnChunk, ColumnMetaData, Statistics, Encoding, CompressionCodec } = thrift();
  const { field, offset, dictionarySize, bounds } = chunk;
  const meta = new ColumnMetaData({
    type: physicalTypeId(field),
    encodings: [Encoding.PLAIN, Encoding.RLE, ...(dictionarySize > 0 ? [Encoding.RLE_DICTIONARY] : [])],
    path_in_schema: [field.name],
    codec: chunk.isCompressed ? CompressionCodec.SNAPPY : CompressionCodec.UNCOMPRESSED,
    num_values: chunk.rows,
    total_uncompressed_size: chunk.size,
    total_compressed_size: chunk.compressedSize,
    data_page_offset: offset + dictionarySize,
    dictionary_page_offset: dictionarySize > 0 ? offset : undefined,
    statistics: new Statistics({ null_count: chunk.nulls, min_value: bounds?.[0], max_value: bounds?.[1] }),
  });
  return new ColumnChunk({ file_offset: 0, meta_data: meta });
}

export function footer(
  fields: readonly Field[],
  groups: readonly (readonly ColumnChunkInfo[])[],
  keyValues: Readonly<Record<string, string>> = {},
): Buffer {
  const { FileMetaData, SchemaElement, RowGroup, ColumnOrder, TypeDefinedOrder } = thrift();
  const metadata = new FileMetaData({
    version: 1,
    schema: [new SchemaElement({ name: 'schema', num_children: fields.length }), ...fields.map(schemaElement)],
    num_rows: groups.reduce((rows, chunks) => rows + chunks[0].rows, 0),
    row_groups: groups.map(
      (chunks) =>
        new RowGroup({
          columns: chunks.map(columnChunk),
          num_rows: chunks[0].rows,
          total_byte_size: chunks.reduce((size, chunk) => size + chunk.size, 0),
        }),
    ),
    key_value_metadata: Object.entries(keyValues).map(([key, value]) => new (thrift().KeyValue)({ key, value })),
    // Readers trust statistics only with an order, and with a writer's name in this form.
    created_by: 'millrace version 1.0.0 (build parquetjs-lite)',
    column_orders: fields.map(() => new ColumnOrder({ TYPE_ORDER: new TypeDefinedOrder() })),
  });
  const bytes = serializeThrift(metadata);
  const length = Buffer.alloc(4);
  length.writeUInt32LE(bytes.length);
  return Buffer.concat([bytes, length, MAGIC]);
}

/** The CRC of a page as it is stored, without its header. It is signed, as all Thrift integers are. */
export function pageChecksum(page: Uint8Array): number {
  return crcLibrary().crc32(page) | 0;
}
