import { countByte } from '../../base/bytes.js';
import { type ErrorCode, MillraceError } from '../../base/errors.js';
import { MAX_COLUMNS } from '../../base/limits.js';
import { fold } from '../../base/names.js';
import { plural, quote } from '../../base/text.js';
import { nameFault, TOO_MANY_COLUMNS } from '../cells.js';
import { SPACE } from '../constants.js';
import type { CsvDialect, CsvSyntax, DecimalMark } from '../dialect.js';
import type { Hints, Layout } from '../sniff.js';
import { commonMark, provenMark } from '../values/number.js';
import { firstTable } from './first-table.js';
import {
  completeNames,
  countUnitLines,
  findHeader,
  HEADER_SEARCH,
  looksLikeRow,
  placeShortHeader,
  usualWidth,
} from './header.js';
import { annotatedHeader } from './later-headers.js';
import { countWanted, mode, type Sampled, sampleRecords } from './sample.js';

// In order of preference: a comma is the likeliest to stand inside a value.
const DELIMITERS = [...Buffer.from('\t;|,')];
const SEMICOLON = 0x3b;
const SAMPLE_RECORDS = 300;

/** Works out how a table is written from `data`, its first whole lines, looking from `from` on. */
export function sniffCsv(data: Buffer, from: number, newline: number, hints: Hints): Layout {
  const hint = hints.headerless
    ? null
    : /^"?sep=(.)"?[;,\t]*\r?[\r\n]/i.exec(data.toString('latin1', from, from + 100));
  const top = from + (hint?.[0].length ?? 0);
  const wanted = new Set(hints.wanted.map(fold));
  const delimiter = (hints.delimiter ?? hint?.[1])?.charCodeAt(0) ?? chooseDelimiter(data, top, newline, wanted, hints);
  const syntax = { delimiter, newline };
  const sample = sampleRecords(data, top, syntax, SAMPLE_RECORDS);
  const { records, index, isAnnotated } = firstTable(sample, wanted, hints);
  const place = (record: Sampled | undefined): string =>
    record ? `${hints.name}:${countByte(data, newline, 0, record.start) + 1}` : hints.name;
  const refuse: Refuse = (code, record, message) => new MillraceError(code, `${place(record)}: ${message}`);
  const head = hints.columns
    ? givenHead(records, hints.columns, hints)
    : isAnnotated
      ? annotatedHead(records, index)
      : readHead(records, index, wanted, hints, refuse);
  const rows = records.slice(head.size);
  const width = Math.max(head.names.length, head.width);
  const fault = width > MAX_COLUMNS ? TOO_MANY_COLUMNS : head.names.map(nameFault).find(Boolean);
  if (fault) throw refuse('LIMIT_EXCEEDED', records[head.index], fault);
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
    minFields: fewestFields(head.names, rows),
    marks,
    annotated: isAnnotated,
    header: isAnnotated && annotatedHeader({ names, unnamed }, above),
  };
  const isAllKnown = isAnnotated && above.every(([first]) => /^#(?:group|datatype|default)\b/.test(first));
  const notice = isAllKnown ? undefined : noticeOf(head, rows.length);
  return {
    dialect,
    start: head.size === 0 ? top : records[head.size - 1].next,
    notice: notice && `${place(records[head.index])}: ${notice}.`,
  };
}

function noticeOf({ index, size, names, width, isKnown }: Head, rows: number): string | undefined {
  if (size === 0 && isKnown) return 'this looks like a header, but the table has none, so it is read as a row';
  const guesses = [
    index > 0 && `skipping ${plural(index, 'line')} above it`,
    size > index + 1 && `skipping ${plural(size - index - 1, 'line')} of units below it`,
    width > 0 &&
      `with no name for the ${names[0] === '' && names.length === width ? 'first field' : 'last fields'} of each row`,
    size > 0 && rows === 0 && !isKnown && 'and no row follows it',
  ].filter(Boolean);
  return guesses.length > 0 ? `this is taken for the header, ${guesses.join(', ')}` : undefined;
}

type Refuse = (code: ErrorCode, record: Sampled, message: string) => MillraceError;

interface Head {
  readonly names: readonly string[];
  /** That of the rows, where they have more fields than the header has names. Else 0. */
  readonly width: number;
  /** The header's record, and the number of records that are no rows. */
  readonly index: number;
  readonly size: number;
  /** Whether it has a name that the job asks for. */
  readonly isKnown?: boolean;
}

function chooseDelimiter(
  data: Buffer,
  from: number,
  newline: number,
  wanted: ReadonlySet<string>,
  hints: Hints,
): number {
  const present = (delimiter: number): boolean => data.includes(delimiter, from);
  const score = (delimiter: number): number => {
    const records = sampleRecords(data, from, { delimiter, newline }, HEADER_SEARCH + 20);
    if (records.length === 0) return 0;
    const { index, matches } = hints.columns ? { index: 0, matches: 0 } : findHeader(records, wanted);
    const width = hints.columns?.length ?? records[index].fields.length;
    const usual = usualWidth(records);
    const steady =
      records.slice(index).filter((record) => record.fields.length === usual).length / (records.length - index);
    // One name over numbers with decimal commas is one column.
    if (width < 2 || (usual < 2 && matches === 0)) return matches;
    return matches * 4 + steady + Number(width === usual);
  };
  let best = { delimiter: SEMICOLON, score: score(SEMICOLON) };
  for (const delimiter of DELIMITERS.filter(present)) {
    const own = delimiter === SEMICOLON ? best.score : score(delimiter);
    if (own > best.score || (own === best.score && own > 1 && delimiter === DELIMITERS[0]))
      best = { delimiter, score: own };
  }
  // Only names can show that spaces part columns, and not words.
  return best.score < 1 && wanted.size > 0 && score(SPACE) >= 4 ? SPACE : best.delimiter;
}

function givenHead(records: readonly Sampled[], names: readonly string[], { headerless }: Hints): Head {
  const isHeader = names.every((name, column) => fold(name) === fold(records[0]?.fields[column] ?? ''));
  return { names, width: 0, index: 0, size: isHeader && !headerless ? 1 : 0, isKnown: isHeader };
}

function annotatedHead(records: readonly Sampled[], index: number): Head {
  // Annotations that no header follows yet are left unread, and are found again as those of a later table.
  if (index === records.length) return { names: [], width: 0, index: 0, size: 0 };
  return { names: records[index].fields, width: 0, index, size: index + 1, isKnown: true };
}

function readHead(
  records: readonly Sampled[],
  index: number,
  wanted: ReadonlySet<string>,
  hints: Hints,
  refuse: Refuse,
): Head {
  if (records.length === 0) return { names: [], width: 0, index: 0, size: 0 };
  const header = records[index];
  const matches = countWanted(header, wanted);
  if (matches === 0 && looksLikeRow(records, index)) {
    const example = header.fields.slice(0, 6).join(', ');
    const remedy = 'Name the columns in order with --columns a,b,c (the option columns).';
    throw refuse(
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
    return { names, width: 0, index, size, isKnown: matches > 0 };
  const place = placeShortHeader(names, rows, hints.time);
  if (place) return { names: place === 'labels' ? ['', ...names] : names, width, index, size };
  throw refuse(
    'AMBIGUOUS_HEADER',
    header,
    `the header has ${plural(names.length, 'name')}, but rows have ${width} fields. If numbers have decimal commas, quote them.\n` +
      `Else name every column with --columns a,b,c --skip-lines ${(hints.skipLines ?? 0) + size} (the options columns and skipLines).`,
  );
}

/** Some writers leave out empty fields at the end. Where short rows are rare, they are broken rows instead. */
function fewestFields(names: readonly string[], rows: readonly Sampled[]): number {
  const named = names.findLastIndex(Boolean) + 1;
  const short = rows.map((row) => row.fields.length).filter((count) => count < named && count > 1);
  return short.length >= Math.max(2, rows.length / 5) ? Math.min(...short) : named;
}

function findMarks(rows: readonly Sampled[], width: number, syntax: CsvSyntax): (DecimalMark | null)[] {
  const columns = Array.from({ length: width }, (_, column) =>
    rows.map((row) => row.fields[column] ?? '').filter((cell) => /[.,]/.test(cell)),
  );
  const own = columns.map(commonMark);
  // Between commas, "1,2" is as likely a list as a number, and so says nothing of other columns.
  const telling = columns
    .flat()
    .filter((cell) => syntax.delimiter !== 0x2c || !own.includes('.') || provenMark(cell) === '.');
  const shared = own.includes(null) ? commonMark(telling) : null;
  return own.map((mark) => mark ?? shared);
}
