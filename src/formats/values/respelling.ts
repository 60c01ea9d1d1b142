// The type of an inferred column goes by the first input. Where cells end up as text, 1 and 1.0 must still be one value,
// or the rows that a job keeps would depend on what its first batch held.

import { bufferOf, viewOf } from '../../base/bytes.js';
import { type Bytes, type ColumnBatch, startOf } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';
import { canonicalJson } from '../../columns/keys.js';
import type { Cells, CellTable } from '../cells.js';
import { NESTED, NUMBER, OPEN_ARRAY, OPEN_OBJECT, QUOTE } from '../constants.js';
import { kernel } from '../kernel.js';
import { overflowsDouble, spellNumber, wholeOf } from './number.js';
import { booleanAt, isWhole, mayBeNumber } from './profile.js';
import { mayHaveUnit, splitUnit } from './units.js';

/** Numbers that parsing would round. */
const INEXACT = /\d{16}|\d[eE][+-]?\d{3}|[\d.]{17}/;

/** Gives the number or the object of JSON in this cell its one spelling, where that loses nothing. */
export function respellCell(table: CellTable, cells: Cells, record: number): void {
  const kind = cells.kinds[record];
  if (kind !== NUMBER && kind !== NESTED) return;
  if (isWhole(table.text.data, cells.starts[record], cells.ends[record])) return;
  const text = table.textOf(cells, record);
  const canonical = INEXACT.test(text) ? text : canonicalJson(text);
  if (canonical !== text) table.rewrite(cells, record, kind, canonical);
}

/** The batch to compare by: in each of its `loose` columns, texts that spell one value are the same. */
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
  const [data, view] = [bufferOf(entries.data), viewOf(entries.data)];
  let respelt: KeyTable | undefined;
  for (let code = 0; code < entries.ends.length; code++) {
    const start = startOf(entries, code);
    const end = entries.ends[code];
    const text = isJson ? respellJsonString(data, start, end) : respellText(data, start, end);
    if (text !== undefined && respelt === undefined) {
      respelt = new KeyTable();
      respelt.appendAll({ data, ends: entries.ends.subarray(0, code) });
    }
    if (text === undefined) respelt?.append(view, start, end);
    else respelt?.appendText(text);
  }
  return respelt?.toBytes() ?? entries;
}

/** Undefined for text that is only text. */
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

/** The other values of JSON are given one spelling where keys are encoded. */
function respellJsonString(data: Buffer, start: number, end: number): string | undefined {
  if (data[start] !== QUOTE) return undefined;
  const inner = Buffer.from(JSON.parse(data.toString('utf8', start, end)) as string);
  const text = respellText(inner, 0, inner.length) ?? (isWhole(inner, 0, inner.length) ? inner.toString() : undefined);
  return text === undefined || kernel().isJson(text) ? text : JSON.stringify(text);
}

function respellNumber(text: string): string | undefined {
  const spelling = spellNumber(text, true, null);
  if (!spelling || spelling.form === 'code' || spelling.form === 'ambiguous') return undefined;
  return overflowsDouble(spelling.text) ? wholeOf(spelling.text)?.toString() : String(Number(spelling.text));
}

function respellJson(text: string): string | undefined {
  return kernel().isJson(text) ? canonicalJson(text) : undefined;
}
