import type { SniffHints } from '../inference/format-options.js';
import { findHeader, HEADER_SEARCH } from './header.js';
import { countWanted, hasData, type Sample, type SampleRecord } from './sample.js';
import { FirstHeader, isAnnotation, isFluxHeader } from './table-headers.js';

export interface FirstTable {
  /** The sample up to the next table, whose rows would mislead the sniffing of this one. */
  readonly records: Sample;
  /** The index of the header in `records`. */
  readonly index: number;
  readonly isAnnotated?: true;
}

export function firstTable(sample: Sample, wanted: ReadonlySet<string>, hints: SniffHints): FirstTable {
  if (hints.columns || sample.length === 0) return { records: sample, index: 0 };
  const best = findHeader(hints.skipLines === undefined ? sample : sample.slice(0, 1), wanted).index;
  const top = sample.slice(0, HEADER_SEARCH).findIndex(({ fields }) => isAnnotation(fields) || isFluxHeader(fields));
  if (top >= 0 && top <= best) return annotatedTable(sample, top);
  const opensAfter = (header: SampleRecord): ((record: SampleRecord) => boolean) => {
    const first = new FirstHeader(header.fields.filter(Boolean));
    return ({ fields, followsBlank }) => first.opensTable(fields, followsBlank);
  };
  // One row with some of the names, and a blank line after it, is more likely a block of titles than a table.
  const isTable = (i: number): boolean => {
    const matches = countWanted(sample[i], wanted);
    const isTitle = sample[i + 2]?.followsBlank;
    return hasData(sample[i + 1]) && (matches === countWanted(sample[best], wanted) || (matches > 0 && !isTitle));
  };
  // The best header may be that of a later table, which is wider or longer.
  const index = sample.findIndex(
    (record, i) => i === best || (!hasData(record) && isTable(i) && opensAfter(record)(sample[best])),
  );
  const opens = opensAfter(sample[index]);
  const isOther = ({ fields }: SampleRecord): boolean => fields.join() !== sample[index].fields.join();
  return { records: upTo(sample, index, (record) => !hasData(record) && isOther(record) && opens(record)), index };
}

function annotatedTable(sample: Sample, top: number): FirstTable {
  let index = top;
  while (sample[index]?.fields[0].startsWith('#')) index++;
  const records = upTo(sample, index, ({ fields }) => isAnnotation(fields) || isFluxHeader(fields));
  return { records, index, isAnnotated: true };
}

function upTo(sample: Sample, header: number, isNext: (record: SampleRecord) => boolean): Sample {
  const next = sample.findIndex((record, i) => i > header && isNext(record));
  return next < 0 ? sample : sample.slice(0, next);
}
