import { fold } from '../../base/names.js';
import { SPACE } from '../constants.js';
import type { CsvSyntax } from '../dialect.js';
import { normalizeNumber } from '../values/number.js';
import { looksLikeTime } from '../values/time-spellings.js';
import { FieldScanner, readRecord } from './scanner.js';

/** A record from the start of a file. */
export interface SampleRecord {
  readonly fields: readonly string[];
  /** The number of fields up to the last one that is not empty. */
  readonly filled: number;
  readonly start: number;
  readonly next: number;
  readonly followsBlank: boolean;
}

export type Sample = readonly SampleRecord[];

/** Reads up to `limit` records, skipping blank ones. */
export function sampleRecords(data: Buffer, from: number, syntax: CsvSyntax, limit: number): SampleRecord[] {
  const scanner = new FieldScanner(data, data.length, syntax);
  const records: SampleRecord[] = [];
  for (let start = from; start < data.length && records.length < limit; ) {
    const { fields, next } = readRecord(scanner, start);
    const filled = fields.findLastIndex(Boolean) + 1;
    // Spaces at the end of a line open no field.
    if (syntax.delimiter === SPACE) fields.length = filled;
    const followsBlank = start > (records.at(-1)?.next ?? from);
    if (filled > 0) records.push({ fields, filled, start, next: Math.min(next, data.length), followsBlank });
    start = next;
  }
  return records;
}

/** The most common value. A tie goes to the later value, since a file's titles come first. */
export function mode(values: readonly number[]): number {
  const counts = new Map<number, number>();
  let best = 0;
  for (const value of values) {
    counts.set(value, (counts.get(value) ?? 0) + 1);
    if ((counts.get(value) ?? 0) >= (counts.get(best) ?? 0)) best = value;
  }
  return best;
}

export type SampleKind = 'empty' | 'number' | 'time' | 'word';

export function kindOf(cell: string | undefined): SampleKind {
  if (!cell) return 'empty';
  if (!/\d/.test(cell)) return 'word';
  if (normalizeNumber(cell, true, null)) return 'number';
  return /^\d\d?[:.]\d\d[:.\d]*(?: ?[ap]m)?$/i.test(cell) || looksLikeTime(cell) ? 'time' : 'word';
}

export function isData(kind: SampleKind): boolean {
  return kind === 'number' || kind === 'time';
}

/** The most common kind among the non-empty cells of each column. */
export function columnKinds(records: Sample, width: number): SampleKind[] {
  const kinds: SampleKind[] = ['empty', 'word', 'number', 'time'];
  return Array.from({ length: width }, (_, column) => {
    const filled = records.map((record) => kinds.indexOf(kindOf(record.fields[column]))).filter(Boolean);
    return kinds[mode(filled)];
  });
}

/** Drops the `#` of a header that is written as a comment. */
export function uncomment(fields: readonly string[]): string[] {
  return fields.map((field, i) => (i === 0 ? field.replace(/^#+ *(?=[^# ])/, '') : field));
}

/** Counts the `wanted` names, which are case-folded, that a record holds. */
export function countWanted(record: SampleRecord, wanted: ReadonlySet<string>): number {
  if (wanted.size === 0) return 0;
  const names = [...record.fields, ...uncomment(record.fields.slice(0, 1))];
  return new Set(names.map(fold).filter((name) => wanted.has(name))).size;
}

/** Whether a record has a number or a time, which a header has not. */
export function hasData({ fields }: SampleRecord): boolean {
  return fields.some((cell) => isData(kindOf(cell)));
}
