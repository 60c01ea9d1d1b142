import { ByteWriter, bufferOf } from '../../base/bytes.js';
import { MAX_NESTING } from '../../base/limits.js';
import { suggest } from '../../base/names.js';
import { listOf, quote } from '../../base/text.js';
import { DAY, isoText } from '../../base/time.js';
import { type Column, type FieldType, nullColumn, omitValidIfNoNulls, type TextColumn } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';
import { canonicalDecimal, type DecimalType, describeDecimal, isDateText } from '../../columns/logical-types.js';
import { ColumnWriter } from '../../columns/row-writer.js';
import { ABSENT, EMPTY, LOOSE, NESTED, NULL, NUMBER, TEXT } from '../constants.js';
import type { CellTable } from '../decoding/cell-table.js';
import type { DateEvidence } from '../decoding/chunk.js';
import type { FieldCells } from '../decoding/field-cells.js';
import type { InputColumn } from '../decoding/input-column.js';
import { kernel } from '../decoding/kernel.js';
import type { DecimalMark } from '../dialect.js';
import { minifyJson } from '../json/minify.js';
import { rejectAmbiguousDates } from './ambiguous-dates.js';
import { type Entries, internColumn } from './dictionaries.js';
import { booleanAt } from './number.js';
import { NumberReader } from './number-reader.js';
import { respellCell } from './respelling.js';
import { missingNanos, TimeReader } from './time-reader.js';

const EXPECTED: Record<FieldType, string> = {
  string: 'text',
  json: `JSON of at most ${MAX_NESTING} levels`,
  boolean: 'true or false',
  int: 'a whole number below 2^53',
  bigint: 'a whole number of 64 bits',
  double: 'a number',
  timestamp: 'a time',
};
const ZEROS = new Uint8Array(64);
const NULL_WORDS = /^(?:null|none|nil|na|n\/a|#n\/a|\\n|-)$/i;
const OTHER_BOOLEANS = /^(?:(1|t|y|yes|on)|0|f|n|no|off)$/i;

interface ConvertedColumn {
  readonly column: Column;
  /** The records whose value does not fit an inferred type. */
  readonly misfits: readonly number[];
  readonly dstShifts?: ReadonlyMap<number, number>;
  readonly evidence?: DateEvidence;
  readonly decimalMark?: DecimalMark | null;
  readonly units?: TextColumn;
}

/** Converts a field's cells to a typed column. A cell that does not fit becomes a word, or rejects its record. */
export function convertCells(table: CellTable, cells: FieldCells, target: InputColumn): ConvertedColumn {
  return new Conversion(table, cells, target).run();
}

class Conversion {
  private readonly column: Column & { valid: Uint8Array };
  private readonly misfits: number[] = [];
  private absence: string | undefined;

  constructor(
    private readonly table: CellTable,
    private readonly cells: FieldCells,
    private readonly target: InputColumn,
  ) {
    const empty = nullColumn(target.type, 0);
    const values = table.allocate(empty.values, table.count);
    // In shared memory, filling with a number goes a byte at a time.
    bufferOf(values).fill(ZEROS);
    this.column = { ...empty, values, valid: new Uint8Array(table.count).fill(1) } as Conversion['column'];
  }

  run(): ConvertedColumn {
    const { column, target, misfits } = this;
    if (target.logical?.kind === 'date') return this.readDates();
    if (target.logical?.kind === 'decimal') return this.readDecimals(target.logical);
    if (column.kind === 'text') {
      const entries = target.type === 'json' ? this.readJson(column.values) : this.readStrings(column.values);
      return { column: omitValidIfNoNulls({ ...column, ...entries }), misfits };
    }
    let findings = {};
    if (column.kind === 'bool') this.readBooleans(column.values);
    else if (column.kind === 'f64' && target.type === 'timestamp') findings = this.readTimes(column.values);
    else findings = this.readNumbers(column);
    const nanos =
      column.kind === 'f64' &&
      target.logical?.kind === 'timestamp' &&
      missingNanos(this.table, this.cells, column.values);
    return { column: omitValidIfNoNulls({ ...column, ...(nanos && { nanos }) }), misfits, ...findings };
  }

  private readStrings(codes: Uint32Array): Entries {
    const { table, cells, target } = this;
    const kinds = bufferOf(cells.kinds.subarray(0, table.count));
    const emptyIsNull = target.nullable && !target.keepsEmpty;
    for (const kind of [ABSENT, NULL, ...(emptyIsNull ? [EMPTY] : []), ...(target.inferred ? [] : [NESTED])]) {
      for (let record = kinds.indexOf(kind); record >= 0; record = nextOf(kinds, kind, record + 1))
        this.handleMisfit(record);
    }
    for (const kind of target.identifies ? [NUMBER, NESTED] : []) {
      for (let record = kinds.indexOf(kind); record >= 0; record = nextOf(kinds, kind, record + 1))
        respellCell(table, cells, record);
    }
    return internColumn(target.name, table, cells, codes);
  }

  /** A date is read as a time, in any usual spelling, and has to be a midnight. */
  private readDates(): ConvertedColumn {
    const times = new Float64Array(this.table.count);
    const { evidence } = this.readTimes(times, { ...this.target, digits: 'compact' });
    const column = this.textColumn((record) => {
      if (Number.isNaN(times[record])) return null;
      const text = isoText(times[record]).slice(0, 10);
      return times[record] % DAY === 0 && isDateText(text) ? text : undefined;
    });
    return { column, misfits: this.misfits, evidence };
  }

  private readDecimals(type: DecimalType): ConvertedColumn {
    const reader = new NumberReader(this.table, this.cells, this.target, (record) => this.handleMisfit(record));
    const column = this.textColumn((record) => canonicalDecimal(reader.numberText(record) ?? '', type));
    return { column, misfits: this.misfits, decimalMark: reader.provenDecimalMark };
  }

  /** `textAt` gives undefined for a cell that does not fit, and null for one that has already been handled. */
  private textColumn(textAt: (record: number) => string | null | undefined): Column {
    const { count } = this.table;
    const writer = new ColumnWriter({ name: this.target.name, type: 'string', nullable: true }, count);
    for (let record = 0; record < count; record++) {
      const text = textAt(record);
      if (text === undefined) this.handleMisfit(record);
      else writer.string(record, text);
    }
    return writer.finish(count);
  }

  private readJson(codes: Uint32Array): Entries {
    const { table, cells, target } = this;
    const { starts, ends, kinds } = cells;
    const dictionary = new KeyTable();
    const out = new ByteWriter();
    for (let record = 0; record < codes.length; record++) {
      const kind = kinds[record];
      out.length = 0;
      if (kind === NULL && !target.nullable) out.text('null');
      else if (kind === TEXT || (kind === LOOSE && target.inferred))
        out.text(JSON.stringify(table.textOf(cells, record)));
      else if (kind > LOOSE || (kind === LOOSE && kernel().isJson(table.textOf(cells, record)))) {
        minifyJson(table.text.data, starts[record], ends[record], out);
      }
      if (out.length === 0) this.handleMisfit(record);
      else codes[record] = dictionary.add(out.view, 0, out.length, codes.length);
    }
    return { dictionary: dictionary.toBytes() };
  }

  private readBooleans(values: Uint8Array): void {
    const { table, cells } = this;
    for (let record = 0; record < values.length; record++) {
      const filled = cells.kinds[record] > EMPTY;
      const value = filled ? booleanAt(table.text.data, cells.starts[record], cells.ends[record]) : -1;
      const other = value < 0 && filled && !this.target.inferred && OTHER_BOOLEANS.exec(table.textOf(cells, record));
      if (value >= 0) values[record] = value;
      else if (other) values[record] = other[1] ? 1 : 0;
      else this.handleMisfit(record);
    }
  }

  private readNumbers(column: Extract<Column, { kind: 'f64' | 'i64' }>): Partial<ConvertedColumn> {
    const reader = new NumberReader(this.table, this.cells, this.target, (record) => this.handleMisfit(record));
    if (column.kind === 'i64') reader.readBigints(column.values);
    else reader.readNumbers(column.values, this.column.valid);
    for (const record of reader.rounded) this.misfits.push(record);
    return { decimalMark: reader.provenDecimalMark, units: reader.units };
  }

  private readTimes(values: Float64Array, target = this.target): Pick<ConvertedColumn, 'dstShifts' | 'evidence'> {
    const reader = new TimeReader(this.table, this.cells, target);
    const faults = reader.readAll(values);
    for (let record = 0; faults > 0 && record < values.length; record++)
      if (Number.isNaN(values[record]) && !reader.ambiguous.has(record)) this.handleMisfit(record);
    return {
      dstShifts: reader.dstShifts,
      evidence: rejectAmbiguousDates(this.table, this.cells, this.target, reader, faults),
    };
  }

  /** Handles a cell that has no value of the type: it becomes null or a word, or its record is rejected. */
  private handleMisfit(record: number): void {
    const { table, cells, target } = this;
    const kind = cells.kinds[record];
    this.column.valid[record] = 0;
    if (kind <= EMPTY) {
      const mayLack = target.nullable || (kind === ABSENT && table.tombstones?.has(record));
      if (!mayLack && !table.isOverLimit) table.reject(record, this.describeAbsence(kind));
    } else if (target.inferred && target.nullable) {
      if (target.identifies) respellCell(table, cells, record);
      this.misfits.push(record);
    } else if (!table.isOverLimit && !table.rejectReasons.has(record)) {
      const text = table.textOf(cells, record);
      if (kind === LOOSE && target.nullable && NULL_WORDS.test(text)) return;
      table.reject(record, `${quote(text)} in column ${quote(target.name)} is not ${expectation(target)}`);
    }
  }

  private describeAbsence(kind: number): string {
    const { target, table, cells } = this;
    if (kind !== ABSENT)
      return `column ${quote(target.name)} is ${kind === NULL ? 'null' : 'empty'}, but must have a value`;
    this.absence ??= cells.kinds.some((other) => other !== ABSENT)
      ? `column ${quote(target.name)} is missing`
      : describeMissing(target.from, table);
    return this.absence;
  }
}

export function describeMissing(names: readonly string[], table: CellTable): string {
  const present = [...table.names];
  return `there is no column ${names.map(quote).join(' or ')}.${suggest(names[0], present)} The columns are ${listOf(present)}`;
}

function expectation(target: InputColumn): string {
  if (target.logical?.kind === 'decimal') return describeDecimal(target.logical);
  if (target.logical?.kind === 'date') return 'a date with no time of day, such as 2024-01-31';
  if (target.type !== 'timestamp') return EXPECTED[target.type];
  if (target.time?.format !== undefined) return `a time of the format ${quote(target.time.format)}`;
  const order = target.dayFirst === undefined ? '' : ` with the ${target.dayFirst ? 'day' : 'month'} first`;
  return `a time${order} in any usual spelling (${target.inferred ? '--time-format' : 't.timestamp({ format })'} takes a pattern)`;
}

/** Like `indexOf`, but spares the native call if the next item matches, as it mostly does in a sparse column. */
function nextOf(kinds: Buffer, kind: number, from: number): number {
  return kinds[from] === kind ? from : kinds.indexOf(kind, from);
}

/** Makes a column that has the text of these records' cells, and is null elsewhere. */
export function wordColumn(table: CellTable, cells: FieldCells, records: readonly number[]): TextColumn {
  const dictionary = new KeyTable();
  const values = new Uint32Array(table.count);
  const valid = new Uint8Array(table.count);
  for (const record of records) {
    values[record] = dictionary.intern(table.text.view, cells.starts[record], cells.ends[record]);
    valid[record] = 1;
  }
  return { kind: 'text', values, valid, dictionary: dictionary.toBytes() };
}
