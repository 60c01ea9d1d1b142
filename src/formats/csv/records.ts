import { countByte } from '../../base/bytes.js';
import { MAX_RECORD_BYTES } from '../../base/limits.js';
import { fold } from '../../base/names.js';
import { plural } from '../../base/text.js';
import { type Cells, CellTable, estimateRecords } from '../cells.js';
import { ABSENT, EMPTY, LOOSE, QUOTE, RETURN, SPACE } from '../constants.js';
import type { CsvDialect, CsvSyntax } from '../dialect.js';
import { decodeText, skipMark } from '../encoding.js';
import { lineEnd } from '../lines.js';
import type { Piece } from '../piece.js';
import { PlainLines } from './plain-lines.js';

const UNCLOSED = -1;
const STRAY = -2;

/** Reads one field at a time. Space around a field is not part of it, unless it is inside the quotes. */
export class FieldScanner {
  readonly data: Buffer;
  readonly length: number;
  readonly delimiter: number;
  readonly newline: number;
  /** The last field's text, and whether it has doubled quotes. */
  start = 0;
  end = 0;
  doubled = false;
  /** Line breaks met inside quotes. The caller clears it. */
  breaks = 0;

  constructor(data: Buffer, length: number, syntax: CsvSyntax) {
    this.data = data;
    this.length = length;
    this.delimiter = syntax.delimiter;
    this.newline = syntax.newline;
  }

  /** Returns the place of the delimiter or line break after the field, or a negative number if its quotes are broken. */
  field(from: number, keepsSpace = false): number {
    const { data, length, delimiter, newline } = this;
    const start = data[from] <= SPACE ? this.space(from, delimiter === SPACE) : from;
    this.doubled = false;
    this.start = start;
    if (data[start] === QUOTE && start < length) return this.quoted(start + 1);
    let at = start;
    while (at < length && data[at] !== delimiter && data[at] !== newline) at++;
    let end = at;
    if (keepsSpace) {
      this.start = from;
      if (end > from && data[end - 1] === RETURN) end--;
    } else while (end > start && data[end - 1] <= SPACE && isPadding(data[end - 1])) end--;
    this.end = end;
    return at;
  }

  /** Whether another field follows the one that ended at `at`. */
  goesOn(at: number): boolean {
    return at < this.length && this.data[at] === this.delimiter;
  }

  text(): string {
    const text = decodeText(this.data, this.start, this.end);
    return this.doubled ? text.replaceAll('""', '"') : text;
  }

  /** Where a record with broken quotes ends: with the line on which they open. */
  brokenEnd(): number {
    return lineEnd(this.data, this.start, this.length, this.newline);
  }

  private space(from: number, delimitersToo: boolean): number {
    const { data } = this;
    let at = from;
    while (
      at < this.length &&
      isPadding(data[at]) &&
      data[at] !== this.newline &&
      (delimitersToo || data[at] !== this.delimiter)
    )
      at++;
    return at;
  }

  private quoted(from: number): number {
    const { data, length, newline } = this;
    for (let at = from; at < length; at++) {
      if (data[at] === newline) this.breaks++;
      if (data[at] !== QUOTE) continue;
      if (data[at + 1] === QUOTE && at + 1 < length) {
        this.doubled = true;
        at++;
        continue;
      }
      const after = this.space(at + 1, false);
      if (after < length && data[after] !== this.delimiter && data[after] !== newline) return STRAY;
      this.start = from;
      this.end = at;
      return after;
    }
    return UNCLOSED;
  }
}

function isPadding(byte: number): boolean {
  return byte === SPACE || byte === 0x0d || byte === 0x09;
}

/** Splits the records into cells, keeping the columns that are `wanted`. */
export function splitCsv(
  piece: Piece,
  dialect: CsvDialect,
  wanted: (name: string) => boolean,
  lead: (table: CellTable) => number,
): CellTable {
  const { buffer, length } = piece;
  const table = new CellTable(buffer, length, estimateRecords(buffer, length, dialect.newline), piece.records);
  const columns = dialect.names.map((name, i) => {
    table.names.add(name);
    return wanted(name)
      ? Object.assign(table.column(name), { mark: dialect.marks[i] ?? (dialect.delimiter === 0x3b ? 'either' : null) })
      : table.unwanted;
  });
  const scanner = new FieldScanner(buffer, length, dialect);
  const header = headerCheck(table, dialect, scanner);
  let at = lead(table);
  let line = countByte(buffer, dialect.newline, 0, at);
  const plain = new PlainLines(table, length, dialect, columns);
  while (at < length && !table.isFull) {
    const first = table.count;
    at = plain.scan(at, line);
    line += table.count - first;
    for (let record = first; record < table.count; record++) header(record);
    if (table.count > first) continue;
    if (buffer[at] === dialect.newline) {
      at++;
      line++;
      continue;
    }
    table.begin(at, line);
    scanner.breaks = 0;
    const end = splitRecord(table, scanner, columns, dialect, at);
    if (table.count > first) header(first);
    if (scanner.breaks > 0) line += countByte(buffer, dialect.newline, at, end);
    if (end < length) line++;
    at = end + 1;
  }
  table.begin(Math.min(at, length), line);
  return table;
}

function splitRecord(
  table: CellTable,
  scanner: FieldScanner,
  columns: readonly Cells[],
  { minFields, headerless, untrimmed }: CsvDialect,
  from: number,
): number {
  const record = table.count;
  let fields = 0;
  let filled = 0;
  let at = skipMark(scanner.data, from) - 1;
  do {
    at = scanner.field(at + 1, untrimmed?.[fields]);
    if (at < 0) {
      table.refuse(scanner.brokenEnd(), `the quotes of field ${fields + 1} do not match`);
      return table.ends[record];
    }
    const cells = fields < columns.length ? columns[fields] : table.unwanted;
    fields++;
    if (scanner.end > scanner.start) filled = fields;
    if (scanner.doubled) table.rewrite(cells, record, LOOSE, scanner.text());
    else cells.set(record, filled === fields ? LOOSE : EMPTY, scanner.start, scanner.end);
  } while (scanner.goesOn(at));
  const isBlank = filled === 0 && !(headerless && (fields > 1 || scanner.data[scanner.start - 1] === QUOTE));
  if (isBlank) for (let i = Math.min(fields, columns.length); i-- > 0; ) columns[i].kinds[record] = ABSENT;
  else if (fields >= minFields && filled <= columns.length) table.accept(at);
  else table.refuse(at, `it has ${plural(fields, 'field')}, but the header has ${columns.length}`);
  return at;
}

/** Files that were joined repeat their header. The length and first byte of one field rule out nearly every other row. */
function headerCheck(table: CellTable, dialect: CsvDialect, scanner: FieldScanner): (record: number) => void {
  const unnamed = new Set(dialect.unnamed);
  const named = dialect.names.filter((name) => !unnamed.has(name));
  const cells = table.columns.get(named.find((name) => table.columns.has(name)) ?? '');
  const signatureOf = (first: number, length: number): number => ((first | 0x20) << 8) | (length & 0xff);
  const signatures = new Uint8Array(1 << 16);
  for (const bytes of named.map((name) => Buffer.from(name))) signatures[signatureOf(bytes[0], bytes.length)] = 1;
  const folded = named.map(fold);
  const known = new Set(folded);
  return (record) => {
    if (!cells || dialect.headerless) return;
    if (signatures[signatureOf(scanner.data[cells.starts[record]], cells.ends[record] - cells.starts[record])] === 0)
      return;
    const fields = readRecord(scanner, table.starts[record]).fields.filter(Boolean).map(fold);
    if (new Set(fields).size !== folded.length || !fields.every((field) => known.has(field))) return;
    if (fields.every((field, i) => field === folded[i])) table.reject(record, 'it repeats the header');
    else
      table.fail(
        'AMBIGUOUS_HEADER',
        record,
        'this is a second header, with the columns in another order.\nMove it and the rows below it to a file of their own.',
      );
  };
}

/** One record as strings, and the start of the next. A record with broken quotes has no fields. */
export function readRecord(scanner: FieldScanner, from: number): { fields: string[]; next: number } {
  const fields: string[] = [];
  let at = skipMark(scanner.data, from) - 1;
  do {
    at = scanner.field(at + 1);
    if (at < 0) return { fields: [], next: scanner.brokenEnd() + 1 };
    fields.push(scanner.text());
  } while (scanner.goesOn(at) && fields.length < MAX_SAMPLED_FIELDS);
  return { fields, next: lineEnd(scanner.data, at, scanner.length, scanner.newline) + 1 };
}

const MAX_SAMPLED_FIELDS = 20_000;

/** The length of the whole records at the start of the data. */
export function cutCsv(data: Buffer, length: number, syntax: CsvSyntax): number {
  const bytes = data.subarray(0, length);
  const firstQuote = bytes.indexOf(QUOTE);
  let cut = bytes.lastIndexOf(syntax.newline, firstQuote < 0 ? length : firstQuote) + 1;
  if (firstQuote < 0) return cut;
  const scanner = new FieldScanner(data, length, syntax);
  for (let at = skipMark(data, cut); ; at++) {
    at = scanner.field(at);
    if (at === UNCLOSED && length - cut < MAX_RECORD_BYTES) return cut;
    if (at < 0) at = scanner.brokenEnd();
    if (at >= length) return cut;
    if (data[at] !== syntax.newline) continue;
    cut = at + 1;
    at = skipMark(data, cut) - 1;
  }
}
