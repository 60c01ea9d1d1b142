// A CSV file may hold several tables. Their headers are found while the file is cut into chunks, so that the chunks can
// still be decoded in parallel.

import { countByte } from '../../base/bytes.js';
import { HASH, QUOTE, SPACE } from '../constants.js';
import type { NonRowRange } from '../decoding/chunk.js';
import type { CsvDialect, CsvHeader } from '../dialect.js';
import { skipBom, toUtf8 } from '../encoding.js';
import { lineEnd } from '../lines.js';
import { sampleRecords } from './sample.js';
import { FieldScanner, nextRecord } from './scanner.js';
import { annotatedHeader, FirstHeader, isAnnotation, isFluxHeader } from './table-headers.js';

const FLUX_NEEDLES = ['#group', '#datatype', '#default', '#constant', '#timezone', '#concat', 'table', 'reference'];
const MAX_ANNOTATIONS = 100;
const SAMPLE_BYTES = 1024;
const MAX_NAMES = 12;
const MAX_NEEDLE = 8;

/** Finds the headers in `text`. Annotations that no header follows yet give a range without a header. */
export function findHeaders(text: Buffer, from: number, dialect: CsvDialect): NonRowRange[] {
  return dialect.headerless ? [] : new HeaderFinder(text, from, dialect).findAll();
}

/** Where the last line of `text` starts, if it is blank. */
export function lastBlankLine(text: Buffer, { delimiter, newline }: CsvDialect): number | undefined {
  let at = text.length - 1;
  if (text[at] !== newline) return undefined;
  for (; at > 0 && text[at - 1] !== newline; at--)
    if (text[at - 1] > SPACE && text[at - 1] !== delimiter) return undefined;
  return at;
}

class HeaderFinder {
  private readonly scanner: FieldScanner;
  private readonly first: FirstHeader;
  private readonly search: HeaderSearch;
  /** A cache, since thousands of tables may share a few headers. */
  private readonly headersByText = new Map<string, CsvHeader>();
  /** The start of a record. `quote` is the offset of the first quote that was found from there on. */
  private boundary: number;
  private quote = -1;

  constructor(
    private readonly text: Buffer,
    private readonly from: number,
    private readonly dialect: CsvDialect,
  ) {
    const unnamed = new Set(dialect.unnamed);
    const names = dialect.names.filter((name) => !unnamed.has(name));
    this.boundary = from;
    this.scanner = new FieldScanner(text, text.length, dialect);
    this.first = new FirstHeader(names);
    const anchors = this.first.anchor ?? [];
    const needles = dialect.annotated ? FLUX_NEEDLES : rarestEnding(names, text);
    this.search = new HeaderSearch(text, dialect.delimiter, needles.concat(anchors));
  }

  findAll(): NonRowRange[] {
    const { text, dialect, search } = this;
    const nonRowRanges: NonRowRange[] = [];
    for (let hit = search.next(this.from); hit < text.length; ) {
      const start = Math.max(this.from, text.lastIndexOf(dialect.newline, hit) + 1);
      const isFirstTable = nonRowRanges.length === 0 && !dialect.header;
      const range = this.startsRecord(start) ? this.headerRangeAt(start, isFirstTable) : undefined;
      if (range) nonRowRanges.push(range);
      hit = search.next(range?.end ?? lineEnd(text, hit, text.length, dialect.newline) + 1);
    }
    return nonRowRanges;
  }

  /** Whether the line at `start` is outside all quotes. `start` must not decrease between calls. */
  private startsRecord(start: number): boolean {
    const { text } = this;
    while (this.boundary < start) {
      if (this.quote < this.boundary) this.quote = text.indexOf(QUOTE, this.boundary) >>> 0;
      this.boundary = this.quote < start ? nextRecord(this.scanner, this.boundary) : start;
    }
    return this.boundary === start;
  }

  private headerRangeAt(start: number, isFirstTable: boolean): NonRowRange | undefined {
    const { text, dialect, scanner, first } = this;
    let top = start;
    for (let left = dialect.annotated ? MAX_ANNOTATIONS : 0; left > 0 && this.isComment(top); left--)
      top = nextRecord(scanner, top);
    const end = Math.min(text.length, nextRecord(scanner, top));
    const written = text.toString('latin1', start, end);
    const seen = this.headersByText.get(written);
    if (seen) return { start, end, header: seen };
    const above = this.recordsIn(start, top);
    if (above.length > 0 && !isAnnotation(above[0])) return undefined;
    const [fields] = this.recordsIn(top, end);
    if (!fields) return above.length > 0 ? { start, end } : undefined;
    if (dialect.annotated && (above.length > 0 || isFluxHeader(fields))) {
      const header = annotatedHeader(first.headerOf(fields), above);
      this.headersByText.set(written, header);
      return { start, end, header };
    }
    const followsBlank = lastBlankLine(text.subarray(this.from, start), dialect) !== undefined;
    if (!first.opensTable(fields, followsBlank)) return undefined;
    const header = first.headerOf(fields);
    // In files that were merely concatenated, a repeated header starts no table: the decoder rejects it.
    const isRepeat = isFirstTable && header.names.every((name, i) => name === dialect.names[i]);
    return isRepeat && !followsBlank ? undefined : { start, end, header };
  }

  private isComment(start: number): boolean {
    const { scanner, text } = this;
    return start < text.length && scanner.field(skipBom(text, start)) >= 0 && text[scanner.start] === HASH;
  }

  private recordsIn(start: number, end: number): (readonly string[])[] {
    const bytes = toUtf8(this.text.subarray(start, end));
    return sampleRecords(bytes, 0, this.dialect, MAX_ANNOTATIONS).map(({ fields }) => fields);
  }
}

/** Picks the suffix of a name whose first letter is rarest in the text, and gives it in the usual letter cases. */
function rarestEnding(names: readonly string[], text: Buffer): string[] {
  const sample = Buffer.from(text.toString('latin1', 0, SAMPLE_BYTES).toLowerCase(), 'latin1');
  // Only ASCII has the same bytes in every encoding.
  const ascii = names.slice(0, MAX_NAMES).flatMap((name) => /[!-~]+$/.exec(name.slice(-MAX_NEEDLE)) ?? []);
  const endings = ascii.flatMap((name) => [...name.slice(1)].map((_, i) => name.slice(i)));
  const costs = endings.map((ending) => countByte(sample, ending.toLowerCase().charCodeAt(0), 0, sample.length));
  const best = endings[costs.indexOf(Math.min(...costs))] ?? ascii[0] ?? names[0];
  if (best === undefined) return [];
  const lower = best.toLowerCase();
  return [best, lower, best.toUpperCase(), lower[0].toUpperCase() + lower.slice(1)];
}

/** Finds the fields that end like a column name. The search is native, so a file of one table pays little. */
class HeaderSearch {
  private readonly needles: readonly Buffer[];
  /** Where each needle was last found. */
  private readonly offsets: number[];

  constructor(
    private readonly text: Buffer,
    private readonly delimiter: number,
    endings: readonly string[],
  ) {
    this.needles = [...new Set(endings)].map((ending) => Buffer.from(ending));
    this.offsets = this.needles.map(() => -1);
  }

  /** The offset of the next match, or Infinity. `from` must not decrease between calls. */
  next(from: number): number {
    const { offsets } = this;
    for (let i = 0; i < offsets.length; i++) if (offsets[i] < from) offsets[i] = this.find(this.needles[i], from);
    return Math.min(...offsets);
  }

  private find(needle: Buffer, from: number): number {
    const { text, delimiter } = this;
    for (let at = text.indexOf(needle, from); at >= 0; at = text.indexOf(needle, at + 1)) {
      const after = text[at + needle.length] ?? SPACE;
      if (after <= SPACE || after === delimiter || after === QUOTE) return at;
    }
    return Number.POSITIVE_INFINITY;
  }
}
