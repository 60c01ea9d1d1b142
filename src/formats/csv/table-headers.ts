// Tells which lines of a CSV file are the header of another table.

import { fold } from '../../base/names.js';
import type { CsvHeader } from '../dialect.js';
import { completeNames } from './header.js';
import { isData, kindOf, uncomment } from './sample.js';

const ANNOTATION = /^#(?:group|datatype|default|constant|timezone|concat)(?: |$)/;
// InfluxDB reports a query's error as a table of its own.
const FLUX_HEADER = /^,?(?:result,table(?:,|$)|error,reference,*$)/;
const TIME_NAME = /time|date|^ts$|^at$/i;

/** Whether a record is one of the lines that InfluxDB writes above a header. */
export function isAnnotation([first = '']: readonly string[]): boolean {
  return ANNOTATION.test(first);
}

/** Whether a record is a header as InfluxDB writes it, with or without annotations. */
export function isFluxHeader(fields: readonly string[]): boolean {
  return FLUX_HEADER.test(fields.slice(0, 4).join());
}

/** Adds the defaults of a `#default` annotation among the records `above` to a header. */
export function annotatedHeader(header: CsvHeader, above: readonly (readonly string[])[]): CsvHeader {
  const [first, ...others] = above.findLast(([name]) => /^#default(?: |$)/.test(name)) ?? [''];
  // In a file for `influx write`, the first value follows the annotation after a space.
  const defaults = [first.slice('#default '.length), ...others];
  return defaults.some(Boolean) ? { ...header, defaults } : header;
}

/** A file's first header, with which later lines are compared. */
export class FirstHeader {
  /** The name that a later header with other columns must share: that of the time column, or else the first. */
  readonly anchor: string | undefined;
  private readonly spellings: ReadonlyMap<string, string>;

  constructor(names: readonly string[]) {
    this.spellings = new Map(names.map((name) => [fold(name), name]));
    this.anchor = names.find((name) => TIME_NAME.test(name)) ?? names.find((name) => name.length > 1);
  }

  /**
   * Whether a record is a later header: it has no data, and either all of the first header's names or the anchor and
   * one more. An anchor that is not a time column counts only after a blank line.
   */
  opensTable(fields: readonly string[], followsBlank: boolean): boolean {
    const { spellings, anchor } = this;
    const names = this.respell(fields).filter(Boolean);
    const others = names.filter((name) => !spellings.has(fold(name)));
    const shared = names.length - others.length;
    const hasAll = shared === spellings.size && (shared > 1 || others.length === 0);
    const hasAnchor = anchor !== undefined && fields.includes(anchor) && (followsBlank || TIME_NAME.test(anchor));
    const hasSome = hasAnchor && shared > 1;
    return (hasAll || hasSome) && new Set(names).size === names.length && !others.some((name) => isData(kindOf(name)));
  }

  headerOf(fields: readonly string[]): CsvHeader {
    return completeNames(this.respell(fields), fields.length, new Set(this.spellings.keys()));
  }

  /** Gives names the letter case of the first header, so that they stay the same columns. */
  private respell(fields: readonly string[]): string[] {
    const { spellings } = this;
    const names = spellings.has(fold(fields[0] ?? '')) ? fields : uncomment(fields);
    const exact = new Set(spellings.values());
    const written = new Set(names);
    return names.map((name) => {
      const spelling = exact.has(name) ? name : spellings.get(fold(name));
      return spelling === undefined || written.has(spelling) ? name : spelling;
    });
  }
}
