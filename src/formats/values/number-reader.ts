import { bufferOf, viewOf } from '../../base/bytes.js';
import { isLongDecimal } from '../../base/decimals.js';
import { quote } from '../../base/text.js';
import type { TextColumn } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';
import { EMPTY, LOOSE, NUMBER, TEXT } from '../constants.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { FieldCells } from '../decoding/field-cells.js';
import type { InputColumn } from '../decoding/input-column.js';
import { readPlainNumbers } from '../decoding/kernel.js';
import type { DecimalMark } from '../dialect.js';
import {
  commonMark,
  losesDigits,
  mayBeNumber,
  normalizeNumber,
  overflowsDouble,
  plainMark,
  provenMark,
  wholeOf,
} from './number.js';
import { mayHaveUnit, splitUnit } from './units.js';

/** Reads one column of numbers. */
export class NumberReader {
  /** The records of an inferred column whose double lacks some of their digits. Their text is kept as a word. */
  readonly rounded: number[] = [];
  /** The decimal mark that a cell has proved, where the start of the file did not. */
  private proven: DecimalMark | undefined;
  private hasSearched = false;
  private hasAmbiguous = false;
  private unitCodes: { readonly values: Uint32Array; readonly valid: Uint8Array } | undefined;
  private readonly unitNames = new Map<string, number>();

  constructor(
    private readonly table: CellTable,
    private readonly cells: FieldCells,
    private readonly target: InputColumn,
    /** Is called for each cell that is not a number. */
    private readonly onMisfit: (record: number) => void,
  ) {}

  /** The column's entry in `DecodedChunk.decimalMarks`. */
  get provenDecimalMark(): DecimalMark | null | undefined {
    const { decimalMark } = this.cells;
    if (this.target.mark) return undefined;
    if (this.hasAmbiguous) return null;
    return decimalMark === '.' || decimalMark === ',' ? decimalMark : this.proven;
  }

  /** The unit of each number, if any has one. */
  get units(): TextColumn | undefined {
    if (!this.unitCodes) return undefined;
    const dictionary = new KeyTable();
    for (const unit of this.unitNames.keys()) dictionary.appendText(unit);
    return { kind: 'text', ...this.unitCodes, dictionary: dictionary.toBytes() };
  }

  readNumbers(values: Float64Array, valid: Uint8Array): void {
    const { table, cells, target } = this;
    let others = readPlainNumbers(table, cells, values, plainMark(cells.decimalMark));
    if (target.identifies) others += forgetQuoted(cells.kinds, values);
    const nulls = others > 0 && target.nullable ? markNulls(cells.kinds, valid, values) : 0;
    const whole = target.type === 'int';
    if (!target.mark && cells.decimalMark === null && cells.kinds[0] !== NUMBER) this.findPoint(values);
    for (let record = 0; (others > nulls || whole) && record < values.length; record++) {
      if (whole ? !Number.isInteger(values[record]) : Number.isNaN(values[record])) this.readSpelled(values, record);
      // A whole number has no minus zero.
      if (whole) values[record] += 0;
    }
  }

  readBigints(values: BigInt64Array): void {
    const numbers = new Float64Array(values.length);
    readPlainNumbers(this.table, this.cells, numbers, null);
    const view = viewOf(bufferOf(values));
    for (let record = 0; record < values.length; record++) {
      const value = numbers[record];
      if (Number.isNaN(value)) {
        const whole = wholeOf(this.numberText(record) ?? 'none');
        if (whole === undefined) this.onMisfit(record);
        else values[record] = whole;
      } else {
        // Writing two halves avoids making a bigint.
        view.setInt32(record * 8, value | 0, true);
        view.setInt32(record * 8 + 4, Math.floor(value / 2 ** 32), true);
      }
    }
  }

  /** Plain numbers never reach `normalizeText`, so the first one with a fraction proves their decimal mark. */
  private findPoint(values: Float64Array): void {
    let record = 0;
    while (record < values.length && !(values[record] > Math.floor(values[record]))) record++;
    if (record < values.length && this.cells.kinds[record] === LOOSE)
      this.proven = provenMark(this.table.textOf(this.cells, record));
  }

  private readSpelled(values: Float64Array, record: number): void {
    const measure = this.measureAt(record);
    const text = measure ? this.normalizeText(record, measure.number, true) : this.numberText(record);
    const fits =
      text !== undefined &&
      (this.target.type === 'int'
        ? Number.isSafeInteger(Number(wholeOf(text)))
        : !(this.target.inferred && (overflowsDouble(text) || this.losesQuotedDigits(record, text))));
    const isRounded = fits && this.target.inferred && !this.target.padded && losesDigits(text);
    // A sparse field is written under one name, so it cannot have both a rounded value and its text.
    if (!fits || (isRounded && this.target.sparse)) return this.onMisfit(record);
    values[record] = Number(text);
    if (isRounded) this.rounded.push(record);
    if (measure) this.noteUnit(record, measure.unit);
  }

  /** JSON and Avro quote a decimal so that it keeps its digits. A column that must be numeric still rounds it. */
  private losesQuotedDigits(record: number, text: string): boolean {
    if (this.cells.kinds[record] !== TEXT || this.target.padded || !/^-?\d+\.\d+$/.test(text)) return false;
    return isLongDecimal(text) && String(Number(text)) !== text;
  }

  private measureAt(record: number): ReturnType<typeof splitUnit> {
    const { table, cells, target } = this;
    if (!target.unitRule || cells.kinds[record] <= EMPTY) return undefined;
    if (!mayHaveUnit(table.text.data, cells.starts[record], cells.ends[record])) return undefined;
    return splitUnit(table.textOf(cells, record), target.unitRule);
  }

  private noteUnit(record: number, unit: string): void {
    const { table, unitNames } = this;
    this.unitCodes ??= { values: new Uint32Array(table.count), valid: new Uint8Array(table.count) };
    if (!unitNames.has(unit)) unitNames.set(unit, unitNames.size);
    this.unitCodes.values[record] = unitNames.get(unit) as number;
    this.unitCodes.valid[record] = 1;
  }

  /** The number in a cell, as JavaScript writes numbers. */
  numberText(record: number): string | undefined {
    const { table, cells, target } = this;
    const kind = cells.kinds[record];
    if (kind <= EMPTY || !mayBeNumber(table.text.data, cells.starts[record], cells.ends[record])) return undefined;
    const text = table.textOf(cells, record);
    if (target.identifies && !isSameAsKey(text, kind, target)) return undefined;
    return this.normalizeText(record, text, kind === LOOSE);
  }

  private normalizeText(record: number, text: string, isLoose: boolean): string | undefined {
    const { cells, target } = this;
    const spelling = normalizeNumber(text, isLoose, cells.decimalMark);
    if (!spelling) return undefined;
    if (spelling.form === 'code' && target.inferred && !target.padded) return undefined;
    if (spelling.form === 'ambiguous') return this.resolveAmbiguous(record, text, spelling.text);
    if (isLoose && !target.mark) this.proven ??= provenMark(text);
    return spelling.text;
  }

  /** Reads a number like 1,234 by the decimal mark of the rows around it, or else by that of earlier input. */
  private resolveAmbiguous(record: number, text: string, asFraction: string): string | undefined {
    const { table, cells, target } = this;
    const numberAt = (_: unknown, other: number): string => this.measureAt(other)?.number ?? table.textOf(cells, other);
    if (!this.hasSearched)
      cells.decimalMark = commonMark(Array.from({ length: table.count }, numberAt)) ?? cells.decimalMark;
    this.hasSearched = true;
    const mark = cells.decimalMark === '.' || cells.decimalMark === ',' ? cells.decimalMark : target.mark;
    if (mark) return normalizeNumber(text, true, mark)?.text;
    // The option `decimal`, which the error suggests, applies to CSV alone.
    if (cells.kinds[record] !== LOOSE) return undefined;
    const doubt = `${quote(table.textOf(cells, record))} in column ${quote(target.name)} could be ${asFraction} or ${asFraction.replace('.', '')}.`;
    const remedy = "Say which with --decimal ',' or --decimal '.' (the option decimal)";
    table.reject(record, `${doubt} ${remedy}`, { code: 'AMBIGUOUS_NUMBER', message: `${doubt}\n${remedy}.` });
    this.hasAmbiguous = true;
    return undefined;
  }
}

/** Resets numbers from JSON strings to NaN, so that the general path sees their spelling. Returns how many. */
function forgetQuoted(kinds: Uint8Array, values: Float64Array): number {
  let count = 0;
  for (let record = kinds.indexOf(TEXT); record >= 0 && record < values.length; record++) {
    if (kinds[record] !== TEXT || Number.isNaN(values[record])) continue;
    values[record] = Number.NaN;
    count++;
  }
  return count;
}

/** Whether a key keeps its identity as a number: the texts 2.1 and 2.10 are two keys. */
function isSameAsKey(text: string, kind: number, { type }: InputColumn): boolean {
  if (kind === NUMBER || /^-?\d+$/.test(text)) return true;
  return type === 'double' && (kind === LOOSE || String(Number(text)) === text);
}

/** Marks and counts the cells without a value. An optional field has too many for the general path. */
function markNulls(kinds: Uint8Array, valid: Uint8Array, values: Float64Array): number {
  let nulls = 0;
  for (let record = 0; record < valid.length; record++) {
    if (kinds[record] > EMPTY) continue;
    valid[record] = 0;
    values[record] = 0;
    nulls++;
  }
  return nulls;
}
