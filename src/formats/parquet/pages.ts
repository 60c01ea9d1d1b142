import { ByteWriter, countByte, viewOf } from '../../base/bytes.js';
import type { Column, Field, TextColumn } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';
import { recode, rowNumbers, usedCodes, withoutNulls } from '../../columns/reshape.js';
import { TextReader } from '../../columns/row-reader.js';
import { nonNullsOf } from '../../columns/sparse.js';
import { fixedValues } from './fixed-values.js';
import { parquetType } from './output-types.js';
import { parseBinary } from './spellings.js';
import { textBounds } from './statistics.js';
import type { ColumnChunkInfo, PageInfo } from './thrift.js';

const PAGE_BYTES = 1 << 20;
const PAGE_ROWS = 1 << 17;
const MAX_DICTIONARY_BYTES = 8 << 20;
const MAX_NUMBER_DICTIONARY = 1 << 12;

type Integers = Uint8Array | Uint32Array;

export interface Page extends Pick<PageInfo, 'kind' | 'count'> {
  readonly bytes: Buffer;
}

interface EncodedColumn extends Pick<ColumnChunkInfo, 'nulls' | 'bounds'> {
  /** Each is made when it is asked for. */
  readonly pages: Iterable<Page>;
}

/** The non-null values of a column. */
interface Values extends Pick<ColumnChunkInfo, 'bounds'> {
  readonly dictionary?: Page;
  /** The values, where they are texts that are written plainly, and so differ in size. */
  readonly texts?: TextColumn;
  write(out: ByteWriter, from: number, to: number): void;
}

/** Encodes one column of a row group as version 1 pages, not yet compressed. `emptyPage` gives the buffer for each. */
export function encodeColumn(field: Field, column: Column, length: number, emptyPage: () => ByteWriter): EncodedColumn {
  const sparse = field.sparse ? nonNullsOf(column) : undefined;
  const filled = sparse?.column ?? withoutNulls(column);
  const values = valuesOf(field, filled);
  const pages = sparse
    ? sparsePages(values, sparse.rows, length, emptyPage)
    : densePages(values, column.valid, length, emptyPage);
  return { pages, nulls: length - filled.values.length, bounds: values.bounds };
}

function* densePages(
  values: Values,
  valid: Uint8Array | undefined,
  length: number,
  emptyPage: () => ByteWriter,
): Generator<Page> {
  if (values.dictionary) yield values.dictionary;
  for (let start = 0, from = 0; start < length; ) {
    const end = pageEnd(values.texts, valid, start, Math.min(length, start + PAGE_ROWS), from);
    const to = from + (valid ? countByte(valid, 1, start, end) : end - start);
    const out = emptyPage();
    writeLevels(out, valid, start, end);
    values.write(out, from, to);
    yield { kind: values.dictionary ? 'indexes' : 'plain', count: end - start, bytes: out.written() };
    [start, from] = [end, to];
  }
}

/** Only the values of a sparse column count towards a page's size, since its nulls are run-length encoded. */
function* sparsePages(values: Values, rows: Uint32Array, length: number, emptyPage: () => ByteWriter): Generator<Page> {
  if (values.dictionary) yield values.dictionary;
  for (let start = 0, from = 0; start < length; ) {
    const to = pageEnd(values.texts, undefined, from, Math.min(rows.length, from + PAGE_ROWS), from);
    const end = to < rows.length ? rows[to] : length;
    const out = emptyPage();
    writeLevelRuns(out, rows.subarray(from, to), start, end);
    values.write(out, from, to);
    yield { kind: values.dictionary ? 'indexes' : 'plain', count: end - start, bytes: out.written() };
    [start, from] = [end, to];
  }
}

/** Writes the definition levels of the rows from `start` up to `end`, of which `rows` have a value. */
function writeLevelRuns(out: ByteWriter, rows: Uint32Array, start: number, end: number): void {
  out.uint32(0);
  let next = start;
  for (let i = 0, first = 0; i < rows.length; first = i) {
    do i++;
    while (i < rows.length && rows[i] === rows[i - 1] + 1);
    writeRun(out, rows[first] - next, 0);
    writeRun(out, i - first, 1);
    next = rows[i - 1] + 1;
  }
  writeRun(out, end - next, 0);
  out.view.setUint32(0, out.length - 4, true);
}

function writeRun(out: ByteWriter, count: number, level: number): void {
  if (count === 0) return;
  out.varint(count * 2);
  out.byte(level);
}

function pageEnd(
  texts: TextColumn | undefined,
  valid: Uint8Array | undefined,
  start: number,
  limit: number,
  from: number,
): number {
  if (!texts) return limit;
  const {
    values: codes,
    dictionary: { ends },
  } = texts;
  let end = start;
  for (let size = 0, index = from; end < limit && size < PAGE_BYTES; end++) {
    if (valid !== undefined && valid[end] === 0) continue;
    const code = codes[index++];
    size += 4 + ends[code] - (code === 0 ? 0 : ends[code - 1]);
  }
  return end;
}

function writeLevels(out: ByteWriter, valid: Uint8Array | undefined, start: number, end: number): void {
  out.uint32(0);
  if (valid) writePacked(out, valid, start, end, 1);
  else writeRun(out, end - start, 1);
  out.view.setUint32(0, out.length - 4, true);
}

/** Writes one bit-packed run of the RLE/bit-packing hybrid. Snappy takes care of repeats. */
function writePacked(out: ByteWriter, values: Integers, start: number, end: number, width: number): void {
  const groups = Math.ceil((end - start) / 8);
  out.varint(groups * 2 + 1);
  packBits(out, values, start, end, width, groups * width);
}

// A width is at most 24 bits, so the pending bits fit in 32.
function packBits(out: ByteWriter, values: Integers, start: number, end: number, width: number, size: number): void {
  out.reserve(size + 1);
  const { data } = out;
  let at = out.length;
  let pending = 0;
  let bits = 0;
  for (let i = start; i < end; i++) {
    pending |= values[i] << bits;
    for (bits += width; bits >= 8; bits -= 8, pending >>>= 8) data[at++] = pending;
  }
  data[at++] = pending;
  out.length += size;
  if (at < out.length) data.fill(0, at, out.length);
}

/** `column` must have no nulls. */
function valuesOf(field: Field, column: Column): Values {
  const type = parquetType(field);
  if (column.kind === 'text' && type.width === undefined)
    return textValues(field.logical?.kind === 'binary' ? binaryColumn(column) : column, field);
  if (column.kind === 'bool') {
    const { values } = column;
    const bounds =
      values.length > 0
        ? ([Buffer.of(Number(!values.includes(0))), Buffer.of(Number(values.includes(1)))] as const)
        : undefined;
    return { bounds, write: (out, from, to) => packBits(out, values, from, to, 1, Math.ceil((to - from) / 8)) };
  }
  const { bytes, bounds } = fixedValues(field, type, column);
  const width = type.width as number;
  const coded = field.type === 'timestamp' ? undefined : codeValues(bytes, width);
  return coded
    ? { bounds, ...dictionaryEncoded(coded.codes, coded.table.size, coded.table.arena.written()) }
    : { bounds, write: (out, from, to) => out.bytes(bytes.subarray(from * width, to * width)) };
}

/** Dictionary-encodes fixed-width values. Undefined as soon as they prove too varied for that. */
function codeValues(bytes: Buffer, width: number): { codes: Uint32Array; table: KeyTable } | undefined {
  const codes = new Uint32Array(bytes.length / width);
  const limit = Math.min(MAX_NUMBER_DICTIONARY, codes.length / 2);
  const table = new KeyTable();
  const view = viewOf(bytes);
  for (let i = 0; i < codes.length && table.size <= limit; i++)
    codes[i] = table.intern(view, i * width, (i + 1) * width);
  return table.size <= limit && table.size > 0 ? { codes, table } : undefined;
}

function dictionaryEncoded(codes: Uint32Array, count: number, entries: Buffer): Omit<Values, 'bounds'> {
  const width = Math.max(1, 32 - Math.clz32(count - 1));
  return {
    dictionary: { kind: 'dictionary', count, bytes: entries },
    write(out, from, to) {
      out.byte(width);
      if (to > from) writePacked(out, codes, from, to, width);
    },
  };
}

/** Replaces the column's texts by the bytes that they spell. */
function binaryColumn(column: TextColumn): TextColumn {
  const { dictionary } = column;
  const reader = new TextReader(dictionary, 0);
  const out = new ByteWriter(dictionary.data.length);
  const ends = dictionary.ends.map((_, code) => {
    out.bytes(parseBinary(reader.read(code)));
    return out.length;
  });
  return { ...column, dictionary: { data: out.written(), ends }, lineage: undefined };
}

function textValues(column: TextColumn, field: Field): Values {
  const { values: codes, dictionary: entries } = column;
  const used = usedCodes(column);
  const view = viewOf(entries.data);
  const bounds = field.type === 'string' ? textBounds(entries, used) : undefined;
  const dictionary = used.length > 0 && used.length * 2 <= codes.length ? dictionaryOf(column) : undefined;
  if (dictionary) return { bounds, ...dictionary };
  return {
    bounds,
    texts: column,
    write: (out, from, to) => writeTexts(out, view, entries.ends, codes.subarray(from, to)),
  };
}

/** Dictionary-encodes text. Undefined if the dictionary page would be too large for readers. */
function dictionaryOf(column: TextColumn): Omit<Values, 'bounds'> | undefined {
  const table = new KeyTable();
  const codes = new Uint32Array(column.values.length);
  recode(column, table, codes, 0);
  const entries = table.toBytes();
  if (entries.data.length > MAX_DICTIONARY_BYTES) return undefined;
  const out = new ByteWriter(entries.data.length + 4 * table.size);
  writeTexts(out, table.arena.view, entries.ends, rowNumbers(table.size));
  return dictionaryEncoded(codes, table.size, out.written());
}

function writeTexts(out: ByteWriter, view: DataView, ends: Uint32Array, codes: Uint32Array): void {
  out.reserve(Math.min(PAGE_BYTES + PAGE_ROWS, 64 * codes.length));
  for (let i = 0; i < codes.length; i++) {
    const start = codes[i] === 0 ? 0 : ends[codes[i] - 1];
    out.uint32(ends[codes[i]] - start);
    out.copy(view, start, ends[codes[i]]);
  }
}
