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
import type { Cells } from '../decoding/field-cells.js';
import type { PlannedColumn } from '../decoding/input-column.js';
import { kernel } from '../decoding/kernel.js';
import type { DecimalMark } from '../dialect.js';
import { minifyJson } from '../json/minify.js';
import { judgeDoubts } from './ambiguous-dates.js';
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
const NULL_WORDS = /^(?:null|none|nil|na|n\/a|#n\/a|\\n|-)$/i;
const OTHER_BOOLEANS = /^(?:(1|t|y|yes|on)|0|f|n|no|off)$/i;

interface Converted {
  readonly column: Column;
  /** The records whose value does not fit an inferred type. */
  readonly misfits: readonly number[];
  readonly repeats?: ReadonlyMap<number, number>;
  readonly evidence?: DateEvidence;
  readonly mark?: DecimalMark | null;
  readonly units?: TextColumn;
}

/** Gives one column its type. A record whose cell cannot have it is rejected in the table. */
export function convertCells(table: CellTable, cells: Cells, plan: PlannedColumn): Converted {
  return new Conversion(table, cells, plan).run();
}

class Conversion {
  private readonly column: Column & { valid: Uint8Array };
  private readonly misfits: number[] = [];
  private absence: string | undefined;

  constructor(
    private readonly table: CellTable,
    private readonly cells: Cells,
    private readonly plan: PlannedColumn,
  ) {
    this.column = nullColumn(plan.type, table.count);
    this.column.valid.fill(1);
  }

  run(): Converted {
    const { column, plan, misfits } = this;
    if (plan.logical?.kind === 'date') return this.readDates();
    if (plan.logical?.kind === 'decimal') return this.readDecimals(plan.logical);
    if (column.kind === 'text') {
      const entries = plan.type === 'json' ? this.readJson(column.values) : this.readStrings(column.values);
      return { column: omitValidIfNoNulls({ ...column, ...entries }), misfits };
    }
    let findings = {};
    if (column.kind === 'bool') this.readBooleans(column.values);
    else if (column.kind === 'f64' && plan.type === 'timestamp') findings = this.readTimes(column.values);
    else findings = this.readNumbers(column);
    const nanos =
      column.kind === 'f64' &&
      plan.logical?.kind === 'timestamp' &&
      missingNanos(this.table, this.cells, column.values);
    return { column: omitValidIfNoNulls({ ...column, ...(nanos && { nanos }) }), misfits, ...findings };
  }

  private readStrings(codes: Uint32Array): Entries {
    const { table, cells, plan } = this;
    const kinds = bufferOf(cells.kinds.subarray(0, table.count));
    for (const kind of [
      ABSENT,
      NULL,
      ...(plan.nullable && !plan.keepsEmpty ? [EMPTY] : []),
      ...(plan.inferred ? [] : [NESTED]),
    ]) {
      for (let record = kinds.indexOf(kind); record >= 0; record = nextOf(kinds, kind, record + 1))
        this.setAside(record);
    }
    for (const kind of plan.identifies ? [NUMBER, NESTED] : []) {
      for (let record = kinds.indexOf(kind); record >= 0; record = nextOf(kinds, kind, record + 1))
        respellCell(table, cells, record);
    }
    return internColumn(plan.name, table, cells, codes);
  }

  /** A date is read as a time, in any usual spelling, and has to be a midnight. */
  private readDates(): Converted {
    const times = new Float64Array(this.table.count);
    const { evidence } = this.readTimes(times, { ...this.plan, digits: 'compact' });
    const column = this.textColumn((record) => {
      if (Number.isNaN(times[record])) return null;
      const text = isoText(times[record]).slice(0, 10);
      return times[record] % DAY === 0 && isDateText(text) ? text : undefined;
    });
    return { column, misfits: this.misfits, evidence };
  }

  private readDecimals(type: DecimalType): Converted {
    const reader = new NumberReader(this.table, this.cells, this.plan, (record) => this.setAside(record));
    const column = this.textColumn((record) => canonicalDecimal(reader.spell(record) ?? '', type));
    return { column, misfits: this.misfits, mark: reader.finding };
  }

  /** `textAt` gives undefined for a cell that does not fit, and null for one that has been dealt with. */
  private textColumn(textAt: (record: number) => string | null | undefined): Column {
    const { count } = this.table;
    const writer = new ColumnWriter({ name: this.plan.name, type: 'string', nullable: true }, count);
    for (let record = 0; record < count; record++) {
      const text = textAt(record);
      if (text === undefined) this.setAside(record);
      else writer.string(record, text);
    }
    return writer.finish(count);
  }

  private readJson(codes: Uint32Array): Entries {
    const { table, cells, plan } = this;
    const { starts, ends, kinds } = cells;
    const dictionary = new KeyTable();
    const out = new ByteWriter();
    for (let record = 0; record < codes.length; record++) {
      const kind = kinds[record];
      out.length = 0;
      if (kind === NULL && !plan.nullable) out.text('null');
      else if (kind === TEXT || (kind === LOOSE && plan.inferred))
        out.text(JSON.stringify(table.textOf(cells, record)));
      else if (kind > LOOSE || (kind === LOOSE && kernel().isJson(table.textOf(cells, record)))) {
        minifyJson(table.text.data, starts[record], ends[record], out);
      }
      if (out.length === 0) this.setAside(record);
      else codes[record] = dictionary.add(out.view, 0, out.length, codes.length);
    }
    return { dictionary: dictionary.toBytes() };
  }

  private readBooleans(values: Uint8Array): void {
    const { table, cells } = this;
    for (let record = 0; record < values.length; record++) {
      const filled = cells.kinds[record] > EMPTY;
      const value = filled ? booleanAt(table.text.data, cells.starts[record], cells.ends[record]) : -1;
      const other = value < 0 && filled && !this.plan.inferred && OTHER_BOOLEANS.exec(table.textOf(cells, record));
      if (value >= 0) values[record] = value;
      else if (other) values[record] = other[1] ? 1 : 0;
      else this.setAside(record);
    }
  }

  private readNumbers(column: Extract<Column, { kind: 'f64' | 'i64' }>): Pick<Converted, 'mark' | 'units'> {
    const reader = new NumberReader(this.table, this.cells, this.plan, (record) => this.setAside(record));
    if (column.kind === 'i64') reader.readBigints(column.values);
    else reader.readNumbers(column.values, this.column.valid);
    for (const record of reader.rounded) this.misfits.push(record);
    return { mark: reader.finding, units: reader.units };
  }

  private readTimes(values: Float64Array, plan = this.plan): Pick<Converted, 'repeats' | 'evidence'> {
    const reader = new TimeReader(this.table, this.cells, plan);
    const faults = reader.readAll(values);
    for (let record = 0; faults > 0 && record < values.length; record++)
      if (Number.isNaN(values[record]) && !reader.doubts.has(record)) this.setAside(record);
    return { repeats: reader.repeats, evidence: judgeDoubts(this.table, this.cells, this.plan, reader, faults) };
  }

  /** For a cell with no value of the type: it is null, a word, or the reason to reject its record. */
  private setAside(record: number): void {
    const { table, cells, plan } = this;
    const kind = cells.kinds[record];
    this.column.valid[record] = 0;
    if (kind <= EMPTY) {
      if (!plan.nullable && !table.isCrowded) table.reject(record, this.describeAbsence(kind));
    } else if (plan.inferred && plan.nullable) {
      if (plan.identifies) respellCell(table, cells, record);
      this.misfits.push(record);
    } else if (!table.isCrowded && !table.reasons.has(record)) {
      const text = table.textOf(cells, record);
      if (kind === LOOSE && plan.nullable && NULL_WORDS.test(text)) return;
      table.reject(record, `${quote(text)} in column ${quote(plan.name)} is not ${expectation(plan)}`);
    }
  }

  private describeAbsence(kind: number): string {
    const { plan, table, cells } = this;
    if (kind !== ABSENT)
      return `column ${quote(plan.name)} is ${kind === NULL ? 'null' : 'empty'}, but must have a value`;
    this.absence ??= cells.kinds.some((each) => each !== ABSENT)
      ? `column ${quote(plan.name)} is missing`
      : describeMissing(plan.from, table);
    return this.absence;
  }
}

export function describeMissing(names: readonly string[], table: CellTable): string {
  const present = [...table.names];
  return `there is no column ${names.map(quote).join(' or ')}.${suggest(names[0], present)} The columns are ${listOf(present)}`;
}

function expectation(plan: PlannedColumn): string {
  if (plan.logical?.kind === 'decimal') return describeDecimal(plan.logical);
  if (plan.logical?.kind === 'date') return 'a date with no time of day, such as 2024-01-31';
  if (plan.type !== 'timestamp') return EXPECTED[plan.type];
  if (plan.time?.format !== undefined) return `a time of the format ${quote(plan.time.format)}`;
  const order = plan.dayFirst === undefined ? '' : ` with the ${plan.dayFirst ? 'day' : 'month'} first`;
  return `a time${order} in any usual spelling (${plan.inferred ? '--time-format' : 't.timestamp({ format })'} takes a pattern)`;
}

/** A native search, but for the next item, which in a sparse column is the usual answer. */
function nextOf(kinds: Buffer, kind: number, from: number): number {
  return kinds[from] === kind ? from : kinds.indexOf(kind, from);
}

/** The text of these cells, as a column that is null elsewhere. */
export function wordColumn(table: CellTable, cells: Cells, records: readonly number[]): TextColumn {
  const dictionary = new KeyTable();
  const values = new Uint32Array(table.count);
  const valid = new Uint8Array(table.count);
  for (const record of records) {
    values[record] = dictionary.intern(table.text.view, cells.starts[record], cells.ends[record]);
    valid[record] = 1;
  }
  return { kind: 'text', values, valid, dictionary: dictionary.toBytes() };
}
