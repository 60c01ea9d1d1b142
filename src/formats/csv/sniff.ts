import { countByte } from '../../base/bytes.js';
import { type ErrorCode, MillraceError } from '../../base/errors.js';
import { fold } from '../../base/names.js';
import { plural, quote } from '../../base/text.js';
import { headerError } from '../decoding/column-limits.js';
import type { CsvDialect, CsvSyntax, DecimalMark, SniffedFormat } from '../dialect.js';
import type { SniffHints } from '../inference/format-options.js';
import { lineEnd } from '../lines.js';
import { commonMark, provenMark } from '../values/number.js';
import { chooseDelimiter } from './delimiter.js';
import { type FirstTable, firstTable } from './first-table.js';
import { alignShortHeader, completeNames, countUnitLines, looksLikeRow } from './header.js';
import { countWanted, mode, type Sample, type SampleRecord, sampleRecords } from './sample.js';
import { annotatedHeader } from './table-headers.js';

const SAMPLE_RECORDS = 300;

/** Detects the dialect and the header of CSV. `data` has the file's first whole lines, and is read from `from` on. */
export function sniffCsv(data: Buffer, from: number, newline: number, hints: SniffHints): SniffedFormat {
  const hint = hints.headerless
    ? null
    : /^"?sep=(.)"?[;,\t]*\r?[\r\n]/i.exec(data.toString('latin1', from, from + 100));
  const first = from + (hint?.[0].length ?? 0);
  // Without given columns, the search for the header passes over comments anyway.
  const top = hints.columns && !hints.headerless ? afterComments(data, first, newline) : first;
  const wanted = new Set(hints.wanted.map(fold));
  const delimiter =
    (hints.delimiter ?? hint?.[1])?.charCodeAt(0) ??
    chooseDelimiter(data.subarray(top), newline, wanted, hints.columns);
  const syntax = { delimiter, newline };
  const sample = sampleRecords(data, top, syntax, SAMPLE_RECORDS);
  const table = firstTable(sample, wanted, hints);
  const { records, index, isAnnotated } = table;
  const where = (record: SampleRecord | undefined): string =>
    record ? `${hints.name}:${countByte(data, newline, 0, record.start) + 1}` : hints.name;
  const errorAt: ErrorAt = (code, record, message) => new MillraceError(code, `${where(record)}: ${message}`);
  const head = hints.columns ? givenHeader(records, hints.columns, hints) : detectHeader(table, wanted, hints, errorAt);
  const rows = records.slice(head.size);
  const width = Math.max(head.names.length, head.width);
  const excess = headerError(head.names, width);
  if (excess) throw errorAt(excess.code, records[head.index], excess.message);
  const { names, unnamed } = completeNames(head.names, width, wanted);
  const marks = hints.decimal ? names.map(() => hints.decimal ?? null) : findMarks(rows, width, syntax);
  const untrimmed = new Set(hints.untrimmed);
  const above = records.slice(0, index).map(({ fields }) => fields);
  const dialect: CsvDialect = {
    format: 'csv',
    ...syntax,
    names,
    unnamed,
    headerless: hints.headerless,
    untrimmed: hints.untrimmed && names.map((name) => untrimmed.has(name)),
    minFields: minFieldsOf(head.names, rows),
    marks,
    annotated: isAnnotated,
    header: isAnnotated && annotatedHeader({ names, unnamed }, above),
  };
  const isAllKnown = isAnnotated && above.every(([first]) => /^#(?:group|datatype|default)\b/.test(first));
  const notice = isAllKnown ? undefined : noticeOf(head, rows.length, countByte(data, newline, first, top));
  return {
    dialect,
    start: head.size === 0 ? top : records[head.size - 1].next,
    notice: notice && `${where(records[head.index])}: ${notice}.`,
  };
}

/** Skips comments. A value such as a colour may start with `#` too, so a comment must look like prose or a divider. */
function afterComments(data: Buffer, from: number, newline: number): number {
  let top = from;
  for (let at = from; at < data.length; ) {
    const end = lineEnd(data, at, data.length, newline);
    const line = data.toString('latin1', at, Math.min(end, at + 100)).trim();
    at = Math.min(end + 1, data.length);
    if (/^#+(?:[\s=*-]|$|[^,;|\t ]* [^,;|\t\d]*$)/.test(line)) top = at;
    else if (line !== '') break;
  }
  return top;
}

function noticeOf(
  { index, size, names, width, isRecognised }: Heading,
  rows: number,
  comments: number,
): string | undefined {
  if (comments > 0) return `the table starts here, below ${plural(comments, 'line')} of comments`;
  if (size === 0 && isRecognised) return 'this looks like a header, but the table has none, so it is read as a row';
  const guesses = [
    index > 0 && `skipping ${plural(index, 'line')} above it`,
    size > index + 1 && `skipping ${plural(size - index - 1, 'line')} of units below it`,
    width > 0 &&
      `with no name for the ${names[0] === '' && names.length === width ? 'first field' : 'last fields'} of each row`,
    size > 0 && rows === 0 && !isRecognised && 'and no row follows it',
  ].filter(Boolean);
  return guesses.length > 0 ? `this is taken for the header, ${guesses.join(', ')}` : undefined;
}

type ErrorAt = (code: ErrorCode, record: SampleRecord, message: string) => MillraceError;

interface Heading {
  readonly names: readonly string[];
  /** The width of the rows, if they have more fields than the header has names. Otherwise 0. */
  readonly width: number;
  /** The index of the header's record. `size` counts the records before the first row. */
  readonly index: number;
  readonly size: number;
  /** Whether the header has a name that the job asks for. */
  readonly isRecognised?: boolean;
}

function givenHeader(records: Sample, names: readonly string[], { headerless }: SniffHints): Heading {
  const isHeader = names.every((name, column) => fold(name) === fold(records[0]?.fields[column] ?? ''));
  return { names, width: 0, index: 0, size: isHeader && !headerless ? 1 : 0, isRecognised: isHeader };
}

function detectHeader(table: FirstTable, wanted: ReadonlySet<string>, hints: SniffHints, errorAt: ErrorAt): Heading {
  const { records, index, isAnnotated } = table;
  // Annotations that no header follows yet are left unread. They are found again as those of a later table.
  if (index === records.length) return { names: [], width: 0, index: 0, size: 0 };
  const header = records[index];
  if (isAnnotated) return { names: header.fields, width: 0, index, size: index + 1, isRecognised: true };
  const matches = countWanted(header, wanted);
  if (matches === 0 && looksLikeRow(records, index)) {
    const example = header.fields.slice(0, 6).join(', ');
    const remedy = 'Name the columns in order with --columns a,b,c (the option columns).';
    throw errorAt(
      'AMBIGUOUS_HEADER',
      header,
      `the file seems to have no header, since it starts with data: ${quote(example)}.\n${remedy}`,
    );
  }
  const size = index + 1 + countUnitLines(records, index);
  const rows = records.slice(size);
  const names = header.fields;
  const width = mode(rows.map((row) => row.filled));
  if (width <= names.length || rows.filter((row) => row.filled <= names.length).length * 2 >= rows.length)
    return { names, width: 0, index, size, isRecognised: matches > 0 };
  const alignment = alignShortHeader(names, rows, hints.time);
  if (alignment) return { names: alignment === 'labels' ? ['', ...names] : names, width, index, size };
  throw errorAt(
    'AMBIGUOUS_HEADER',
    header,
    `the header has ${plural(names.length, 'name')}, but rows have ${width} fields. If numbers have decimal commas, quote them.\n` +
      `Else name every column with --columns a,b,c --skip-lines ${(hints.skipLines ?? 0) + size} (the options columns and skipLines).`,
  );
}

/** Some writers leave out empty fields at the end of a row. But where short rows are rare, they are broken. */
function minFieldsOf(names: readonly string[], rows: Sample): number {
  const named = names.findLastIndex(Boolean) + 1;
  const short = rows.map((row) => row.fields.length).filter((count) => count < named && count > 1);
  return short.length >= Math.max(2, rows.length / 5) ? Math.min(...short) : named;
}

function findMarks(rows: Sample, width: number, syntax: CsvSyntax): (DecimalMark | null)[] {
  const columns = Array.from({ length: width }, (_, column) =>
    rows.map((row) => row.fields[column] ?? '').filter((cell) => /[.,]/.test(cell)),
  );
  const columnMarks = columns.map(commonMark);
  // In a comma-delimited file, "1,2" is as likely a list as a number, and so says nothing of other columns.
  const evidence = columns
    .flat()
    .filter((cell) => syntax.delimiter !== 0x2c || !columnMarks.includes('.') || provenMark(cell) === '.');
  const shared = columnMarks.includes(null) ? commonMark(evidence) : null;
  return columnMarks.map((mark) => mark ?? shared);
}
