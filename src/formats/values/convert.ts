import { ByteWriter, bufferOf, viewOf } from '../../base/bytes.js';
import { MAX_NESTING } from '../../base/limits.js';
import { suggest } from '../../base/names.js';
import { listOf, quote } from '../../base/text.js';
import { type Column, type FieldType, nullColumn, type TextColumn, withoutIdleMask } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';
import type { Cells, CellTable } from '../cells.js';
import { ABSENT, EMPTY, LOOSE, NESTED, NULL, NUMBER, TEXT } from '../constants.js';
import { minifyJson } from '../json/minify.js';
import { kernel, readPlainNumbers } from '../kernel.js';
import type { PlannedColumn } from '../piece.js';
import { type Entries, internColumn } from './dictionaries.js';
import { commonMark, overflowsDouble, plainMark, spellNumber, wholeOf } from './number.js';
import { booleanAt, mayBeNumber } from './profile.js';
import { type DateEvidence, describeDoubt, TimeReader } from './time.js';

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
}

/** Gives one column its type. A record whose cell cannot have it is rejected in the table. */
export function convertCells(table: CellTable, cells: Cells, plan: PlannedColumn): Converted {
  return new Conversion(table, cells, plan).run();
}

class Conversion {
  private readonly table: CellTable;
  private readonly cells: Cells;
  private readonly plan: PlannedColumn;
  private readonly column: Column & { valid: Uint8Array };
  private readonly misfits: number[] = [];
  private absence: string | undefined;

  constructor(table: CellTable, cells: Cells, plan: PlannedColumn) {
    this.table = table;
    this.cells = cells;
    this.plan = plan;
    this.column = nullColumn(plan.type, table.count);
    this.column.valid.fill(1);
  }

  run(): Converted {
    const { column, plan, misfits } = this;
    if (column.kind === 'text') {
      const entries = plan.type === 'json' ? this.readJson(column.values) : this.readStrings(column.values);
      return { column: withoutIdleMask({ ...column, ...entries }), misfits };
    }
    let findings = {};
    if (column.kind === 'bool') this.readBooleans(column.values);
    else if (column.kind === 'i64') this.readBigints(column.values);
    else if (plan.type === 'timestamp') findings = this.readTimes(column.values);
    else this.readNumbers(column.values);
    return { column: withoutIdleMask(column), misfits, ...findings };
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
    return internColumn(plan.name, table, cells, codes);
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

  private readNumbers(values: Float64Array): void {
    const others = readPlainNumbers(this.table, this.cells, values, plainMark(this.cells.mark));
    const nulls = others > 0 && this.plan.nullable ? markNulls(this.cells.kinds, this.column.valid, values) : 0;
    const whole = this.plan.type === 'int';
    for (let record = 0; (others > nulls || whole) && record < values.length; record++) {
      if (whole ? !Number.isInteger(values[record]) : Number.isNaN(values[record]))
        this.readSpeltNumber(values, record);
      // A whole number has no minus zero.
      if (whole) values[record] += 0;
    }
  }

  private readSpeltNumber(values: Float64Array, record: number): void {
    if (this.cells.kinds[record] <= EMPTY) return this.setAside(record);
    const text = this.spell(record);
    const fits =
      text !== undefined &&
      (this.plan.type === 'int'
        ? Number.isSafeInteger(Number(wholeOf(text)))
        : !(this.plan.inferred && overflowsDouble(text)));
    if (fits) values[record] = Number(text);
    else this.setAside(record);
  }

  private readBigints(values: BigInt64Array): void {
    const numbers = new Float64Array(values.length);
    readPlainNumbers(this.table, this.cells, numbers, null);
    const view = viewOf(new Uint8Array(values.buffer));
    for (let record = 0; record < values.length; record++) {
      const value = numbers[record];
      if (Number.isNaN(value)) {
        const whole = wholeOf(this.spell(record) ?? 'none');
        if (whole === undefined) this.setAside(record);
        else values[record] = whole;
      } else {
        // Two halves, so that no bigint is made.
        view.setInt32(record * 8, value | 0, true);
        view.setInt32(record * 8 + 4, Math.floor(value / 2 ** 32), true);
      }
    }
  }

  private spell(record: number): string | undefined {
    const { table, cells, plan } = this;
    const kind = cells.kinds[record];
    if (kind <= EMPTY || !mayBeNumber(table.text.data, cells.starts[record], cells.ends[record])) return undefined;
    const text = table.textOf(cells, record);
    const spelling = spellNumber(text, kind === LOOSE, cells.mark);
    if (plan.identifies && kind !== NUMBER && !/^-?\d+$/.test(text)) return undefined;
    if (spelling?.form === 'code' && plan.inferred && !plan.padded) return undefined;
    if (spelling?.form !== 'ambiguous' || table.failure) return spelling?.text;
    // The start of the file did not settle it, but the rows around it may.
    cells.mark = commonMark(Array.from({ length: table.count }, (_, each) => table.textOf(cells, each)));
    if (cells.mark) return this.spell(record);
    const choices = `${spelling.text} or ${spelling.text.replace('.', '')}`;
    table.fail(
      'AMBIGUOUS_NUMBER',
      record,
      `${quote(text)} in column ${quote(plan.name)} could be ${choices}.\nSay which with --decimal ',' or --decimal '.' (the option decimal).`,
    );
    return undefined;
  }

  private readTimes(values: Float64Array): Pick<Converted, 'repeats' | 'evidence'> {
    const { table, cells, plan } = this;
    const reader = new TimeReader(table, cells, plan);
    const faults = reader.readAll(values);
    const { evidence, doubts, repeats } = reader;
    // A few doubtful dates among times of another spelling are bad rows. Otherwise the column's order is in question.
    const telling = evidence.dayFirst + evidence.monthFirst;
    const inQuestion = doubts.size + telling >= (values.length - faults + doubts.size) / 2;
    const doubtOf = (record: number): string => describeDoubt(table.textOf(cells, record), plan);
    const records = inQuestion ? [...doubts.keys()] : [];
    // More dates can settle the order of day and month, but never the place of a short year.
    const open = records.find((record) => !doubts.get(record));
    const hopeless = reader.contradicted ?? (open === undefined && telling === 0 ? records[0] : undefined);
    if (hopeless !== undefined) table.fail('AMBIGUOUS_DATE', hopeless, doubtOf(hopeless));
    if (open !== undefined) evidence.doubt = { record: open, message: doubtOf(open) };
    for (let record = 0; faults > 0 && record < values.length; record++) {
      if (!Number.isNaN(values[record])) continue;
      if (!doubts.has(record)) this.setAside(record);
      else if (!inQuestion || doubts.get(record)) table.reject(record, doubtOf(record).replace('\n', ' '));
    }
    return { repeats, evidence: inQuestion && (open !== undefined || telling > 0) ? evidence : undefined };
  }

  /** For a cell with no value of the type: it is null, a word, or the reason to reject its record. */
  private setAside(record: number): void {
    const { table, cells, plan } = this;
    const kind = cells.kinds[record];
    this.column.valid[record] = 0;
    if (kind <= EMPTY) {
      if (!plan.nullable && !table.isCrowded) table.reject(record, this.describeAbsence(kind));
    } else if (plan.inferred && plan.nullable) this.misfits.push(record);
    else if (!table.isCrowded && !table.reasons.has(record)) {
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
  if (plan.type !== 'timestamp') return EXPECTED[plan.type];
  if (plan.time?.format !== undefined) return `a time of the format ${quote(plan.time.format)}`;
  const order = plan.dayFirst === undefined ? '' : ` with the ${plan.dayFirst ? 'day' : 'month'} first`;
  return `a time${order} in any usual spelling (${plan.inferred ? '--time-format' : 't.timestamp({ format })'} takes a pattern)`;
}

/** Returns how many cells have no value. Fields that only some rows have make these too many for the general path. */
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
