// The type of an inferred column depends on the first input. Where cells end up as text, 1 and 1.0 must still be one
// value, or the rows that a job keeps would depend on what its first batch held.

import { ByteWriter, bufferOf } from '../../base/bytes.js';
import { exactSpelling } from '../../base/decimals.js';
import { type Bytes, type ColumnBatch, startOf } from '../../columns/batch.js';
import { canonicalJson } from '../../columns/canonical-json.js';
import { NESTED, NUMBER, OPEN_ARRAY, OPEN_OBJECT, QUOTE } from '../constants.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { FieldCells } from '../decoding/field-cells.js';
import { kernel } from '../decoding/kernel.js';
import { booleanAt, isWhole, losesDigits, mayBeNumber, normalizeNumber, overflowsDouble, wholeOf } from './number.js';
import { mayHaveUnit, splitUnit } from './units.js';

/** Numbers that parsing would round. */
const INEXACT = /\d{16}|\d[eE][+-]?\d{3}|[\d.]{17}/;

/** Gives a cell that holds a JSON number, object or array its canonical spelling, where that loses nothing. */
export function respellCell(table: CellTable, cells: FieldCells, record: number): void {
  const kind = cells.kinds[record];
  if (kind !== NUMBER && kind !== NESTED) return;
  if (isWhole(table.text.data, cells.starts[record], cells.ends[record])) return;
  const text = table.textOf(cells, record);
  const canonical = INEXACT.test(text) ? text : canonicalJson(text);
  if (canonical !== text) table.rewrite(cells, record, kind, canonical);
}

/** Gives a batch for comparing rows: in its `loose` columns, texts that spell the same value are made equal. */
export function respellColumns(batch: ColumnBatch): ColumnBatch {
  const columns = batch.columns.map((column, i) => {
    const { loose, type } = batch.fields[i];
    if (!loose || column.kind !== 'text') return column;
    const dictionary = respellEntries(column.dictionary, type === 'json');
    return dictionary === column.dictionary ? column : { ...column, dictionary, lineage: undefined };
  });
  return { ...batch, columns };
}

function respellEntries(entries: Bytes, isJson: boolean): Bytes {
  const data = bufferOf(entries.data);
  const { ends } = entries;
  const respelt: [code: number, text: string][] = [];
  for (let code = 0, start = 0; code < ends.length; start = ends[code++]) {
    if (!isJson && isPlainText(data, start, ends[code])) continue;
    const text = (isJson ? respellJsonString : respellText)(data, start, ends[code]);
    if (text !== undefined) respelt.push([code, text]);
  }
  return respelt.length > 0 ? replaceEntries(entries, respelt) : entries;
}

/** Recognises most ids and times in one short pass: a digit follows a letter, or a dash follows a digit. */
function isPlainText(data: Uint8Array, start: number, end: number): boolean {
  if (data[start] === OPEN_OBJECT || data[start] === OPEN_ARRAY) return false;
  for (let at = start + 1; at < end; at++) {
    const before = data[at - 1];
    const digit = data[at] - 0x30;
    // A digit after a letter may still be an exponent, or the power 2 or 3 of a unit.
    if (digit >>> 0 <= 9) {
      const letter = before | 0x20;
      if (letter >= 0x61 && letter <= 0x7a && letter !== 0x65 && (letter < 0x66 || digit >>> 1 !== 1)) return true;
    } else if (data[at] === 0x2d && (before - 0x30) >>> 0 <= 9) return true;
  }
  return false;
}

/** The codes in `replaced` must rise. Each run of entries between them is copied at once. */
function replaceEntries(entries: Bytes, replaced: readonly (readonly [code: number, text: string])[]): Bytes {
  const out = new ByteWriter(entries.data.length + 1024);
  const ends = new Uint32Array(entries.ends.length);
  let next = 0;
  const copyUpTo = (code: number): void => {
    const shift = out.length - startOf(entries, next);
    out.bytes(entries.data.subarray(startOf(entries, next), startOf(entries, code)));
    for (; next < code; next++) ends[next] = entries.ends[next] + shift;
  };
  for (const [code, text] of replaced) {
    copyUpTo(code);
    out.text(text);
    ends[next++] = out.length;
  }
  copyUpTo(ends.length);
  return { data: out.written(), ends };
}

/** The canonical spelling of a number, a boolean or JSON. Undefined if the text stays as it is. */
function respellText(data: Buffer, start: number, end: number): string | undefined {
  if (isWhole(data, start, end))
    return end - start === 2 && data[start + 1] === 0x30 && data[start] === 0x2d ? '0' : undefined;
  if (data[start] === OPEN_OBJECT || data[start] === OPEN_ARRAY) return respellJson(data.toString('utf8', start, end));
  const truth = booleanAt(data, start, end);
  if (truth >= 0) return String(truth === 1);
  const measure = mayHaveUnit(data, start, end) ? splitUnit(data.toString('utf8', start, end), 'known') : undefined;
  if (measure) return `${respellNumber(measure.number) ?? measure.number} ${measure.unit}`;
  return mayBeNumber(data, start, end) ? respellNumber(data.toString('utf8', start, end)) : undefined;
}

/** Respells only JSON strings. Other JSON values get their canonical spelling where keys are encoded. */
function respellJsonString(data: Buffer, start: number, end: number): string | undefined {
  if (data[start] !== QUOTE) return undefined;
  const inner = Buffer.from(JSON.parse(data.toString('utf8', start, end)) as string);
  const text = respellText(inner, 0, inner.length) ?? (isWhole(inner, 0, inner.length) ? inner.toString() : undefined);
  return text === undefined || kernel().isJson(text) ? text : JSON.stringify(text);
}

function respellNumber(text: string): string | undefined {
  const spelling = normalizeNumber(text, true, null);
  if (!spelling || spelling.form === 'code' || spelling.form === 'ambiguous') return undefined;
  if (overflowsDouble(spelling.text)) return wholeOf(spelling.text)?.toString();
  return losesDigits(spelling.text) ? exactSpelling(spelling.text) : String(Number(spelling.text));
}

function respellJson(text: string): string | undefined {
  return kernel().isJson(text) ? canonicalJson(text) : undefined;
}
