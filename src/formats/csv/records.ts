import { countByte } from '../../base/bytes.js';
import { fold } from '../../base/names.js';
import { plural } from '../../base/text.js';
import { ABSENT, EMPTY, LOOSE, QUOTE, SEMICOLON } from '../constants.js';
import type { CellTable, NameFilter } from '../decoding/cell-table.js';
import type { ChunkBytes } from '../decoding/chunk.js';
import type { FieldCells } from '../decoding/field-cells.js';
import type { CsvDialect, CsvHeader } from '../dialect.js';
import { skipBom } from '../encoding.js';
import { PlainLines } from './plain-lines.js';
import { FieldScanner, readRecord } from './scanner.js';

/** The cells that take the fields under one header. */
interface TableColumns {
  readonly columns: readonly FieldCells[];
  readonly minFields: number;
  /** The columns that have a default, with the default's range in the table's text. */
  readonly defaults: readonly (readonly [cells: FieldCells, start: number, end: number])[];
}

/** Splits CSV into the table's cells. The rows after a `NonRowRange` follow the header that it carries. */
export function splitCsv(table: CellTable, chunk: ChunkBytes<CsvDialect>, wanted: NameFilter, from: number): void {
  const { buffer, length, dialect, nonRowRanges = [] } = chunk;
  const scanner = new FieldScanner(buffer, length, dialect);
  const columnsByHeader = new Map<CsvHeader | undefined, TableColumns>();
  const plain = new PlainLines(table, length, dialect);
  let { header } = dialect;
  let at = 0;
  let line = 0;
  const moveTo = (offset: number): void => {
    line += countByte(buffer, dialect.newline, at, offset);
    at = Math.max(at, offset);
  };
  moveTo(from);
  for (let range = 0; ; range++) {
    const tableColumns = columnsByHeader.get(header) ?? columnsOf(table, dialect, header, wanted);
    columnsByHeader.set(header, tableColumns);
    const end = nonRowRanges[range]?.start ?? length;
    const top = table.count;
    const check = header ? undefined : headerCheck(table, dialect, scanner);
    plain.begin(tableColumns.columns, end);
    while (at < end && !table.isFull) {
      const first = table.count;
      at = plain.scan(at, line);
      line += table.count - first;
      if (table.count === first) {
        table.begin(at, line);
        scanner.breaks = 0;
        const last = buffer[at] === dialect.newline ? at : splitRecord(table, scanner, tableColumns, dialect, at);
        if (scanner.breaks > 0) line += countByte(buffer, dialect.newline, at, last);
        if (last < length) line++;
        at = last + 1;
      }
      if (check) for (let record = first; record < table.count; record++) check(record);
    }
    fillDefaults(table, tableColumns, top);
    if (range === nonRowRanges.length || table.isFull) break;
    moveTo(nonRowRanges[range].end);
    header = nonRowRanges[range].header ?? header;
  }
  table.begin(Math.min(at, length), line);
}

function columnsOf(
  table: CellTable,
  dialect: CsvDialect,
  header: CsvHeader | undefined,
  wanted: NameFilter,
): TableColumns {
  const { names } = header ?? dialect;
  const unknown = dialect.delimiter === SEMICOLON ? 'either' : null;
  const usual = header && dialect.marks.find(Boolean);
  const columns = names.map((name, i) => {
    table.names.add(name);
    if (!wanted(name)) return table.unwanted;
    const index = header ? dialect.names.indexOf(name) : i;
    const cells = table.column(name);
    cells.decimalMark = (index < 0 ? usual : dialect.marks[index]) ?? unknown;
    return cells;
  });
  const defaults = (header?.defaults ?? []).flatMap((text, i): TableColumns['defaults'] => {
    if (text === '' || (columns[i] ?? table.unwanted) === table.unwanted) return [];
    const start = table.text.length;
    table.text.text(text);
    return [[columns[i], start, table.text.length]];
  });
  // A writer that leaves out empty fields at the end does so in every table.
  const allowsShort = !header || dialect.minFields < namedWidth(dialect);
  const width = namedWidth(header ?? dialect);
  return { columns, defaults, minFields: allowsShort ? Math.min(dialect.minFields, width) : width };
}

export function namedWidth({ names, unnamed }: CsvHeader): number {
  const nameless = new Set(unnamed);
  return names.findLastIndex((name) => !nameless.has(name)) + 1;
}

function fillDefaults(table: CellTable, { defaults }: TableColumns, from: number): void {
  for (const [cells, start, end] of defaults)
    for (let record = from; record < table.count; record++)
      if (cells.kinds[record] === EMPTY) cells.set(record, LOOSE, start, end);
}

function splitRecord(
  table: CellTable,
  scanner: FieldScanner,
  { columns, minFields }: TableColumns,
  { headerless, untrimmed }: CsvDialect,
  from: number,
): number {
  const record = table.count;
  let fields = 0;
  let filled = 0;
  let at = skipBom(scanner.data, from) - 1;
  do {
    at = scanner.field(at + 1, untrimmed?.[fields]);
    if (at < 0) {
      table.rejectUnsplit(scanner.brokenEnd(), `the quotes of field ${fields + 1} do not match`);
      return table.ends[record];
    }
    const cells = fields < columns.length ? columns[fields] : table.unwanted;
    fields++;
    if (scanner.end > scanner.start) filled = fields;
    if (scanner.doubled) table.rewrite(cells, record, LOOSE, scanner.text());
    else cells.set(record, filled === fields ? LOOSE : EMPTY, scanner.start, scanner.end);
  } while (scanner.hasNextField(at));
  const isBlank = filled === 0 && !(headerless && (fields > 1 || scanner.data[scanner.start - 1] === QUOTE));
  if (isBlank) for (let i = Math.min(fields, columns.length); i-- > 0; ) columns[i].kinds[record] = ABSENT;
  else if (fields >= minFields && filled <= columns.length) table.accept(at);
  else table.rejectUnsplit(at, `it has ${plural(fields, 'field')}, but the header has ${columns.length}`);
  return at;
}

/**
 * Gives a check that rejects the repeated headers of concatenated files. For speed, it first looks only at the length
 * and first byte of one field, which rule out nearly every row.
 */
function headerCheck(table: CellTable, dialect: CsvDialect, scanner: FieldScanner): (record: number) => void {
  const unnamed = new Set(dialect.unnamed);
  const named = dialect.names.filter((name) => !unnamed.has(name));
  const cells = table.columns.get(named.find((name) => table.columns.has(name)) ?? '');
  const signatureOf = (first: number, length: number): number => ((first | 0x20) << 8) | (length & 0xff);
  const signatures = new Uint8Array(1 << 16);
  for (const bytes of named.map((name) => Buffer.from(name))) signatures[signatureOf(bytes[0], bytes.length)] = 1;
  const folded = named.map(fold);
  const headerNames = new Set(folded);
  return (record) => {
    if (!cells || dialect.headerless) return;
    if (signatures[signatureOf(scanner.data[cells.starts[record]], cells.ends[record] - cells.starts[record])] === 0)
      return;
    const fields = readRecord(scanner, table.starts[record]).fields.filter(Boolean).map(fold);
    if (new Set(fields).size !== folded.length || !fields.every((field) => headerNames.has(field))) return;
    if (fields.every((field, i) => field === folded[i])) table.reject(record, 'it repeats the header');
    else
      table.reject(record, 'it is a second header, with the columns in another order and spelling', {
        code: 'AMBIGUOUS_HEADER',
        message:
          'this is a second header, with the columns in another order and spelling.\nMove it and the rows below it to a file of their own.',
      });
  };
}
