import { ByteReader, ByteWriter } from '../base/bytes.js';
import { MillraceError } from '../base/errors.js';
import { listOf, plural, quote } from '../base/text.js';
import { exactIsoText, timestampOf } from '../base/time.js';
import { type ColumnBatch, dataFields, namesOf, startOf } from '../columns/batch.js';
import { canonicalJson } from '../columns/canonical-json.js';
import { encodeKeys } from '../columns/keys.js';
import { canonicalDecimal } from '../columns/logical-types.js';
import { readValue, writeValue } from '../columns/plain-data.js';
import type { Layout, StoredField } from '../contracts/operator.js';
import { keyPrefix } from '../operators/describe.js';
import { isByWholeRow } from '../operators/keyed.js';

/** Whether the key that `data` holds from `start` to `end` is wanted. */
export type KeyTest = (data: Uint8Array, start: number, end: number) => boolean;

/** The stored forms of all that a text can mean. A column has one type, so at most one of them can occur in it. */
type Cell = readonly Buffer[];

const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?)(\.\d+)?(Z|[+-]\d\d:\d\d)?)?$/;

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

function meaningsOf(text: string, hasNanos: boolean): unknown[] {
  const meanings: unknown[] = [text];
  const parsed = parseJson(text);
  if (parsed === null || typeof parsed === 'boolean') meanings.push(parsed);
  if (parsed !== undefined) meanings.push(canonicalJson(text));
  if (text === 'NaN' || (text.trim() !== '' && !Number.isNaN(Number(text)))) meanings.push(Number(text) + 0);
  if (/^-?\d+$/.test(text) && !Number.isSafeInteger(Number(text))) meanings.push(BigInt(text));
  const [, day, time = '00:00', fraction = 0, zone = 'Z'] = ISO_TIME.exec(text) ?? [];
  const millis = Date.parse(`${day}T${time}${zone}`);
  if (Number.isNaN(millis)) return meanings;
  const nanos = Math.round(Number(fraction) * 1e9);
  // A time that its double falls short of is stored as text.
  if (hasNanos) meanings.push(exactIsoText(millis, nanos));
  if (!hasNanos || nanos % 1000 === 0) meanings.push(timestampOf(millis, Math.round(nanos / 1000)));
  return meanings;
}

function cellOf(text: string, { logical }: Partial<StoredField> = {}): Cell {
  const decimal = logical?.kind === 'decimal' ? canonicalDecimal(text, logical) : undefined;
  return (decimal === undefined ? meaningsOf(text, logical?.kind === 'timestamp') : [decimal]).map((meaning) => {
    const out = new ByteWriter();
    writeValue(out, meaning);
    return out.written();
  });
}

/** Where the cell at `start` ends if it is this one, and else -1. No stored form is the start of another. */
function endOf(cell: Cell, data: Uint8Array, start: number): number {
  for (const form of cell) {
    let i = form.length - 1;
    while (i >= 0 && form[i] === data[start + i]) i--;
    if (i < 0) return start + form.length;
  }
  return -1;
}

/** A key as a person types it: a text for each column, or one text with commas or as a JSON array. */
export class KeyQuery {
  constructor(private readonly texts: readonly string[]) {}

  get isGiven(): boolean {
    return this.texts.length > 0;
  }

  toString(): string {
    return this.texts.map(quote).join(', ');
  }

  /** For a key that was not found, where a space may be the cause. */
  get caution(): string | undefined {
    const padded = this.split().find((part) => part !== part.trim());
    return padded && `Spaces are part of a key, as in ${quote(padded)}.`;
  }

  /** Undefined if it cannot be a key of so many columns. */
  partsFor(columns: number): readonly string[] | undefined {
    return [this.texts, this.split()].find((parts) => parts.length === columns);
  }

  /** For an operator's stored keys. Undefined if it can be none of them. With no key given, all are wanted. */
  testFor(layout: Layout): KeyTest | undefined {
    const test = isByWholeRow(layout) ? this.amongCells() : this.byColumns(layout.key);
    const prefix = keyPrefix(layout);
    return test && prefix > 0 ? (data, start, end) => test(data, start + prefix, end) : test;
  }

  /** Flags the rows that have the key of this layout, or without one those that have it in any columns. */
  flagRows(batch: ColumnBatch, layout: Layout | undefined): Uint8Array {
    const flags = new Uint8Array(batch.length);
    const all = namesOf(dataFields(batch.fields));
    const names = layout && !isByWholeRow(layout) ? layout.key.map(({ name }) => name) : undefined;
    const test = layout && names ? this.byColumns(layout.key) : this.amongCells();
    if (!test || names?.some((name) => !all.includes(name))) return flags;
    const keys = encodeKeys(batch, names ?? all, {});
    for (let row = 0; row < flags.length; row++)
      flags[row] = test(keys.data, startOf(keys, row), keys.ends[row]) ? 1 : 0;
    return flags;
  }

  /** Refuses a key that fits none of a job's operators. */
  check(layouts: readonly Layout[]): void {
    if (layouts.length === 0 || layouts.some((layout) => this.testFor(layout))) return;
    const names = layouts[0].key.map(({ name }) => name);
    throw new MillraceError(
      'INVALID_OPTION',
      names.length === 0
        ? 'This job has no key, so all rows are one series. Leave the key out.'
        : `The key has ${plural(names.length, 'column')}, ${listOf(names)}. Give a value for each, with commas between them or as a JSON array.`,
    );
  }

  private split(): readonly string[] {
    if (this.texts.length !== 1) return this.texts;
    const parsed = parseJson(this.texts[0]);
    if (!Array.isArray(parsed)) return this.texts[0].split(',');
    return parsed.map((cell) => (typeof cell === 'string' ? cell : JSON.stringify(cell)));
  }

  private byColumns(key: readonly StoredField[]): KeyTest | undefined {
    if (!this.isGiven) return () => true;
    const cells = this.partsFor(key.length)?.map((part, i) => cellOf(part, key[i]));
    return (
      cells &&
      ((data, start) => {
        let at = start;
        for (let i = 0; i < cells.length && at >= 0; i++) at = endOf(cells[i], data, at);
        return at >= 0;
      })
    );
  }

  private amongCells(): KeyTest {
    const readings = [this.texts, this.split()].map((parts) => parts.map((part) => cellOf(part)));
    return (data, start, end) => {
      const starts: number[] = [];
      for (const row = new ByteReader(data.subarray(start, end)); row.at < end - start; readValue(row))
        starts.push(start + row.at);
      return readings.some((cells) => cells.every((cell) => starts.some((at) => endOf(cell, data, at) >= 0)));
    };
  }
}
