// Guards against damaged or hostile Parquet files, which could otherwise exhaust the heap or give wrong rows.

import { getHeapStatistics } from 'node:v8';
import type { AsyncBuffer, ColumnMetaData, Compressors, FileMetaData, RowGroup, SchemaTree } from 'hyparquet';
import { parquetHeader } from 'hyparquet/src/column.js';
import { decompressPage } from 'hyparquet/src/datapage.js';
import { getMaxDefinitionLevel, getMaxRepetitionLevel } from 'hyparquet/src/schema.js';
import { readVarInt } from 'hyparquet/src/thrift.js';
import { bufferOf, viewOf } from '../../base/bytes.js';
import { MillraceError } from '../../base/errors.js';
import { MAX_ROW_GROUP_BYTES } from '../../base/limits.js';
import { quote, withCommas } from '../../base/text.js';
import { pageChecksum } from './thrift.js';

// About how much heap a value takes: as a reference into a dictionary, as a value of its own, and nested.
const SHARED_BYTES = 32;
const OWN_BYTES = 64;
const NESTED_BYTES = 128;
// Writers pad the last run of a page.
const MAX_RUN_PADDING = 1 << 12;
// A few bytes of Parquet can declare any number of values, and each is an object on its way to a column.
const MAX_GROUP_VALUES = 2 ** 28;
const HEAP_SHARE = 0.6;
const MAX_DECIMALS = 1000;

/** Damage that our own checks find, as opposed to an error of hyparquet. */
export class DamagedFile extends Error {}

interface PageCheck {
  readonly fields: readonly SchemaTree[];
  readonly compressors: Compressors;
  readonly budget: HeapBudget;
  readonly where: string;
}

type PageHeader = ReturnType<typeof parquetHeader>;

/** Checks a column's pages against their checksums and the footer, since hyparquet trusts whatever they declare. */
export async function checkPages(file: AsyncBuffer, chunk: ColumnMetaData, context: PageCheck): Promise<void> {
  const { budget, where } = context;
  const [start, end] = byteRangeOf(chunk);
  const view = new DataView(await file.slice(start, end));
  const isNested = chunk.path_in_schema.length > 1;
  let values = 0;
  let bytes = 0;
  for (const reader = { view, offset: 0 }; reader.offset < view.byteLength - 1; ) {
    const header = parquetHeader(reader);
    const page = header.data_page_header ?? header.data_page_header_v2;
    const count = (page ?? header.dictionary_page_header)?.num_values ?? 0;
    const size = header.uncompressed_page_size;
    const body = reader.offset;
    reader.offset += header.compressed_page_size;
    values += page ? count : 0;
    bytes += size;
    const nulls = header.data_page_header_v2?.num_nulls ?? 0;
    const isSound = [count, size, nulls, header.compressed_page_size].every(
      (number) => Number.isInteger(number) && number >= 0,
    );
    if (!isSound || values > chunk.num_values || bytes > MAX_ROW_GROUP_BYTES || (!page && count > 8 * size))
      throw new DamagedFile(`the pages of column ${chunk.path_in_schema.join('.')} do not match the footer`);
    const stored = new Uint8Array(view.buffer).subarray(body, reader.offset);
    if (header.crc !== undefined && header.crc !== pageChecksum(stored)) {
      throw new MillraceError(
        'UNREADABLE_INPUT',
        `${where}: this Parquet file is damaged: the page of column ${quote(chunk.path_in_schema.join('.'))} at byte ${withCommas(start + body)} fails its checksum.\n` +
          'Restore the file from a copy, or write it again.',
      );
    }
    const isShared = page?.encoding?.endsWith('DICTIONARY');
    const text = chunk.type.endsWith('BYTE_ARRAY') && !isShared ? size : 0;
    budget.spend(text + count * (isNested ? NESTED_BYTES : isShared ? SHARED_BYTES : OWN_BYTES));
    if (page && !hasSoundRuns(header, stored, chunk, context))
      throw new DamagedFile(`a page of column ${chunk.path_in_schema.join('.')} is damaged`);
  }
}

/** The bit widths of a column's repetition levels and of its definition levels. */
function levelWidths(fields: readonly SchemaTree[], names: readonly string[]): number[] {
  const path = [{ element: { name: '' }, children: fields } as SchemaTree];
  for (const name of names) path.push(...path[path.length - 1].children.filter(({ element }) => element.name === name));
  return [getMaxRepetitionLevel(path), getMaxDefinitionLevel(path)].map((maxLevel) => 32 - Math.clz32(maxLevel));
}

/** Whether a page's runs of levels and indexes fit its count of values. hyparquet would expand a run of any length. */
function hasSoundRuns(
  header: PageHeader,
  bytes: Uint8Array,
  chunk: ColumnMetaData,
  { fields, compressors }: PageCheck,
): boolean {
  const { data_page_header: v1, data_page_header_v2: v2, uncompressed_page_size: size } = header;
  const { num_values: count = 0, encoding } = v1 ?? v2 ?? {};
  const lengths = v2 ? [v2.repetition_levels_byte_length, v2.definition_levels_byte_length] : [0, 0];
  const start = lengths[0] + lengths[1];
  const compressed = bytes.subarray(start);
  const body =
    v2?.is_compressed === false || size === start
      ? compressed
      : decompressPage(compressed, size - start, chunk.codec, compressors);
  let at = 0;
  for (const [i, width] of levelWidths(fields, chunk.path_in_schema).entries()) {
    if (width === 0) continue;
    if (!runsFit(v2 ? bytes.subarray(i * lengths[0]) : body.subarray(at + 4), width, count)) return false;
    if (!v2) at += 4 + bufferOf(body).readUInt32LE(at);
  }
  if (encoding === 'RLE') return runsFit(body.subarray(at + 4), 1, count);
  return !encoding?.endsWith('DICTIONARY') || runsFit(body.subarray(at + 1), body[at], count);
}

function runsFit(bytes: Uint8Array, width: number, count: number): boolean {
  const input = { view: viewOf(bytes), offset: 0 };
  for (let seen = 0; seen < count && input.offset < bytes.length; ) {
    const header = readVarInt(input) >>> 0;
    const length = Math.floor(header / 2);
    seen += header % 2 === 1 ? 8 * length : length;
    if (!(seen <= count + MAX_RUN_PADDING)) return false;
    input.offset += header % 2 === 1 ? length * width : Math.ceil(width / 8);
  }
  return true;
}

export function byteRangeOf(chunk: ColumnMetaData): [start: number, end: number] {
  const start = Number(chunk.dictionary_page_offset || chunk.data_page_offset);
  return [start, start + Number(chunk.total_compressed_size)];
}

export function columnChunksOf(group: RowGroup): ColumnMetaData[] {
  return group.columns.flatMap((column) => column.meta_data ?? []);
}

/** hyparquet passes on whatever a damaged footer holds. A row group with an invalid count would be skipped. */
export function checkFooter({ schema, row_groups: groups }: FileMetaData): void {
  const isSound =
    schema.every(
      ({ name, scale = 0, precision = 0, num_children: children = 0 }) =>
        typeof name === 'string' && Math.min(scale, children) >= 0 && Math.max(scale, precision) <= MAX_DECIMALS,
    ) && groups.every(({ num_rows: rows, total_byte_size: size }) => Number(rows) >= 0 && !Number.isNaN(Number(size)));
  if (!isSound) throw new DamagedFile('its footer is damaged');
}

export function checkGroup(group: RowGroup, where: string): void {
  const sum = (size: 'num_values' | 'total_uncompressed_size'): number =>
    columnChunksOf(group).reduce((total, chunk) => total + Math.abs(Number(chunk[size])), 0);
  const values = Math.max(sum('num_values'), Number(group.num_rows) * 8);
  if (sum('total_uncompressed_size') <= MAX_ROW_GROUP_BYTES && values <= MAX_GROUP_VALUES) return;
  throw new MillraceError(
    'LIMIT_EXCEEDED',
    `${where}: this row group unpacks to more than 1 GB or 2^28 values, which is the limit. Write the file with smaller row groups.`,
  );
}

/** Counts the heap that a row group will take, and throws before the heap runs out. */
export class HeapBudget {
  private readonly heap = getHeapStatistics().heap_size_limit;
  private spent = 0;

  constructor(private readonly where: string) {}

  spend(bytes: number, what = 'values'): void {
    this.spent += bytes;
    if (this.spent <= this.heap * HEAP_SHARE) return;
    throw new MillraceError(
      'LIMIT_EXCEEDED',
      `${this.where}: this row group has too many ${what} for a heap of ${withCommas(Math.round(this.heap / 2 ** 20))} MB.\n` +
        'Write the file with smaller row groups, or give Node more memory with --max-old-space-size.',
    );
  }
}
