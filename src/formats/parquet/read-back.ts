// Reads files that `encodeParquet` wrote, straight into columns. It knows only the encodings of pages.ts.
import { readRleBitPackedHybrid } from 'hyparquet/src/encoding.js';
import { deserializeTCompactProtocol } from 'hyparquet/src/thrift.js';
import { ByteWriter, bufferOf, countByte, viewOf } from '../../base/bytes.js';
import { decimalText } from '../../base/decimals.js';
import { lazyModule } from '../../base/lazy.js';
import { quote } from '../../base/text.js';
import { type Column, type ColumnBatch, type Field, nullColumn } from '../../columns/batch.js';
import type { DecimalType } from '../../columns/logical-types.js';
import { rowNumbers, takeRows } from '../../columns/reshape.js';
import { parquetType } from './output-types.js';
import { type ColumnChunkInfo, MAGIC, pageChecksum, physicalTypeId } from './thrift.js';

const snappy = lazyModule<typeof import('snappy')>('snappy');

// The structs of parquet.thrift, by the ids of their fields.
type Statistics = { field_3: bigint; field_5?: Uint8Array; field_6?: Uint8Array };
type ChunkMetaData = Record<`field_${1 | 4}`, number> &
  Record<`field_${5 | 6 | 7 | 9}`, bigint> & { field_3: Uint8Array[]; field_11?: bigint; field_12: Statistics };
type FileMetaData = {
  field_4: { field_1: { field_3: ChunkMetaData }[] }[];
  field_5?: { field_1: Uint8Array; field_2: Uint8Array }[];
};
type PageHeader = Record<`field_${3 | 4}`, number> & Partial<Record<`field_${5 | 7}`, { field_1: number }>>;

export interface Footer {
  readonly groups: readonly (readonly ColumnChunkInfo[])[];
  readonly keyValues: ReadonlyMap<string, string>;
}

/** `tail` is the file, or an end of it that has the whole footer. Throws if a column is not stored as one of `fields`. */
export function readFooter(tail: Buffer, fields: readonly Field[]): Footer {
  if (!tail.subarray(-MAGIC.length).equals(MAGIC)) throw new Error('it does not end as a Parquet file does');
  const offset = tail.length - 8 - tail.readUInt32LE(tail.length - 8);
  const metadata = deserializeTCompactProtocol({ view: viewOf(tail), offset }) as FileMetaData;
  const text = (bytes: Uint8Array): string => bufferOf(bytes).toString();
  const byName = new Map(fields.map((field) => [field.name, field]));
  const chunkOf = (chunk: ChunkMetaData): ColumnChunkInfo => {
    const field = byName.get(text(chunk.field_3[0]));
    if (!field || physicalTypeId(field) !== chunk.field_1)
      throw new Error(`its column ${quote(text(chunk.field_3[0]))} is not the expected one`);
    const { field_3: nulls, field_5: greatest, field_6: least } = chunk.field_12;
    const start = chunk.field_11 ?? chunk.field_9;
    return {
      field,
      isCompressed: chunk.field_4 !== 0,
      rows: Number(chunk.field_5),
      nulls: Number(nulls),
      // Copies, or they would keep the whole file in memory.
      bounds: least && greatest && [Buffer.from(least), Buffer.from(greatest)],
      offset: Number(start),
      dictionarySize: Number(chunk.field_9 - start),
      size: Number(chunk.field_6),
      compressedSize: Number(chunk.field_7),
    };
  };
  return {
    groups: metadata.field_4.map((group) => group.field_1.map((chunk) => chunkOf(chunk.field_3))),
    keyValues: new Map(metadata.field_5?.map((entry) => [text(entry.field_1), text(entry.field_2)])),
  };
}

/** The field that is stored in the same bytes and has the same order, but whose values need no conversion. */
export function storedField(field: Field): Field {
  const plain = { name: field.name, nullable: true };
  switch (parquetType(field).physical) {
    case 'INT64':
      return { ...plain, type: 'bigint' };
    case 'INT32':
      return { ...plain, type: 'int', logical: { kind: 'integer', bits: 32, isSigned: true } };
    case 'BYTE_ARRAY':
      return { ...plain, type: 'string' };
    default:
      return { ...plain, type: field.type, logical: field.logical };
  }
}

/** A row group as columns of `storedField`. A FIXED_LEN_BYTE_ARRAY must be a decimal. */
export function readGroup(file: Buffer, chunks: readonly ColumnChunkInfo[]): ColumnBatch {
  return {
    fields: chunks.map(({ field }) => storedField(field)),
    columns: chunks.map((chunk) => readChunk(file.subarray(chunk.offset, chunk.offset + chunk.compressedSize), chunk)),
    length: chunks[0].rows,
  };
}

function readChunk(bytes: Buffer, { field, rows, nulls, isCompressed }: ColumnChunkInfo): Column {
  if (nulls === rows) return nullColumn(storedField(field).type, rows);
  const valid = new Uint8Array(rows);
  // The entries are those of the dictionary, or else all values that are not null. The codes are indexes into them.
  const entries: EntryPage[] = [];
  const codes = rowNumbers(rows - nulls);
  let hasDictionary = false;
  const pages = { view: viewOf(bytes), offset: 0 };
  for (let row = 0, filled = 0; row < rows; ) {
    const header = deserializeTCompactProtocol(pages) as PageHeader;
    const stored = bytes.subarray(pages.offset, pages.offset + header.field_3);
    pages.offset += stored.length;
    if (pageChecksum(stored) !== header.field_4) throw new Error('a page does not match its checksum');
    const page = isCompressed ? (snappy().uncompressSync(stored) as Buffer) : stored;
    if (!header.field_5) {
      entries.push({ bytes: page, count: header.field_7?.field_1 ?? 0 });
      hasDictionary = true;
      continue;
    }
    const end = row + header.field_5.field_1;
    const reader = { view: viewOf(page), offset: 0 };
    readRleBitPackedHybrid(reader, 1, valid.subarray(row, end));
    const count = countByte(valid, 1, row, end);
    if (hasDictionary) readRleBitPackedHybrid(reader, page[reader.offset++], codes.subarray(filled, filled + count), 0);
    else entries.push({ bytes: page.subarray(reader.offset), count });
    [row, filled] = [end, filled + count];
  }
  return expand(field, readEntries(field, entries), codes, nulls > 0 ? valid : undefined);
}

/** Gives each row that is not null the entry of the next code. */
function expand(field: Field, entries: Column, codes: Uint32Array, valid: Uint8Array | undefined): Column {
  const byRow = valid ? new Uint32Array(valid.length) : codes;
  if (valid) for (let row = 0, next = 0; row < valid.length; row++) if (valid[row]) byRow[row] = codes[next++];
  return {
    ...takeRows({ fields: [field], columns: [entries], length: entries.values.length }, byRow).columns[0],
    valid,
  };
}

/** Values in the plain encoding. */
interface EntryPage {
  readonly bytes: Buffer;
  readonly count: number;
}

function readEntries(field: Field, pages: readonly EntryPage[]): Column {
  const { physical, width = 0 } = parquetType(field);
  const total = pages.reduce((sum, { count }) => sum + count, 0);
  if (physical === 'BOOLEAN') return { kind: 'bool', values: readBits(pages, total) };
  // A buffer of its own, since a typed array must be aligned.
  const plain = Buffer.alloc(pages.reduce((sum, { bytes }) => sum + bytes.length, 0));
  pages.reduce((at, { bytes }) => at + bytes.copy(plain, at), 0);
  if (physical === 'INT64') return { kind: 'i64', values: new BigInt64Array(plain.buffer) };
  if (physical === 'DOUBLE') return { kind: 'f64', values: new Float64Array(plain.buffer) };
  if (physical === 'INT32') return { kind: 'f64', values: new Float64Array(new Int32Array(plain.buffer)) };
  if (physical === 'FLOAT') return { kind: 'f64', values: new Float64Array(new Float32Array(plain.buffer)) };
  const out = new ByteWriter(plain.length);
  const ends = new Uint32Array(total);
  const view = viewOf(plain);
  for (let i = 0, at = 0; i < total; i++) {
    const end = at + (width || 4 + view.getUint32(at, true));
    if (width) out.text(decimalText(readUnscaled(plain.subarray(at, end)), (field.logical as DecimalType).scale));
    else out.copy(view, at + 4, end);
    ends[i] = out.length;
    at = end;
  }
  return { kind: 'text', values: rowNumbers(total), dictionary: { data: out.written(), ends } };
}

function readBits(pages: readonly EntryPage[], total: number): Uint8Array {
  const values = new Uint8Array(total);
  let at = 0;
  for (const { bytes, count } of pages) for (let i = 0; i < count; i++) values[at++] = (bytes[i >> 3] >> (i & 7)) & 1;
  return values;
}

/** A big-endian number in two's complement, as a FIXED_LEN_BYTE_ARRAY holds a decimal's digits. */
export function readUnscaled(bytes: Buffer): bigint {
  return BigInt.asIntN(8 * bytes.length, BigInt(`0x${bytes.toString('hex')}`));
}
