// Tells which lines start another table in a file of CSV.

import { fold } from '../../base/names.js';
import type { CsvHeader } from '../dialect.js';
import { completeNames } from './header.js';
import { isData, kindOf, uncomment } from './sample.js';

const ANNOTATION = /^#(?:group|datatype|default|constant|timezone|concat)(?: |$)/;
// An error in a query comes as a table of its own.
const FLUX_HEADER = /^,?(?:result,table(?:,|$)|error,reference,*$)/;
const TIME_NAME = /time|date|^ts$|^at$/i;

/** Whether a record is one of the lines that InfluxDB writes above a header. */
export function isAnnotation([first = '']: readonly string[]): boolean {
  return ANNOTATION.test(first);
}

/** Whether a record is a header as InfluxDB writes it, which it does with no annotations too. */
export function isFluxHeader(fields: readonly string[]): boolean {
  return FLUX_HEADER.test(fields.slice(0, 4).join());
}

/** A header with the defaults that the records `above` it give. */
export function annotatedHeader(header: CsvHeader, above: readonly (readonly string[])[]): CsvHeader {
  const [first, ...others] = above.findLast(([name]) => /^#default(?: |$)/.test(name)) ?? [''];
  // In a file for `influx write`, the first value follows the annotation after a space.
  const defaults = [first.slice('#default '.length), ...others];
  return defaults.some(Boolean) ? { ...header, defaults } : header;
}

/** A file's first header, against which later lines are held. */
export class FirstHeader {
  /** The name that a table of other columns must have too: that of the time, or else the first. */
  readonly anchor: string | undefined;
  private readonly spellings: ReadonlyMap<string, string>;

  constructor(names: readonly string[]) {
    this.spellings = new Map(names.map((name) => [fold(name), name]));
    this.anchor = names.find((name) => TIME_NAME.test(name)) ?? names.find((name) => name.length > 1);
  }

  /** A header has all of these names or the anchor and another, and no data. An anchor that is no time needs a blank line too. */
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

  /** A name in another letter case is the same column. */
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
