import { withRoom } from '../base/bytes.js';
import { MillraceError } from '../base/errors.js';
import { keepHiddenClass } from '../base/hidden-classes.js';
import { quoteNonFinite, stringifyExactly } from '../base/json.js';
import { unknownColumn } from '../base/names.js';
import { describe, quote } from '../base/text.js';
import { MAX_TIMESTAMP, roundToMicros } from '../base/time.js';
import type { Column, ColumnBatch, Field, FieldType } from './batch.js';
import { namesOf, nullColumn, omitValidIfNoNulls } from './batch.js';
import { KeyTable } from './key-table.js';
import { canonicalDecimal, describeDecimal, isDateText } from './logical-types.js';

const EXPECTED: Record<FieldType, string> = {
  string: 'a string',
  json: 'a JSON value',
  boolean: 'a boolean',
  int: 'a safe integer',
  bigint: 'a bigint of 64 bits',
  double: 'a number',
  timestamp: 'epoch milliseconds or a Date',
};
const MAX_CACHED_STRINGS = 1 << 14;

function expectation({ type, logical }: Field): string {
  if (logical?.kind === 'decimal') return `the text of ${describeDecimal(logical)}`;
  return logical?.kind === 'date' ? "a date such as '2024-01-31'" : EXPECTED[type];
}

/** Builds one column from JavaScript values. It has a method for each type, so that each stays monomorphic. */
export class ColumnWriter {
  private readonly kind: Column['kind'];
  private values: Column['values'];
  private valid: Uint8Array;
  private nanos: Float64Array | undefined;
  private readonly dictionary = new KeyTable();
  private readonly codes = new Map<string, number>();
  private last: string | undefined;
  private lastCode = 0;
  /** Hits less misses of `codes` since it became full. Far below 0, lookups stop. */
  private netHits = 0;

  constructor(
    private readonly field: Field,
    capacity: number,
  ) {
    const column = nullColumn(field.type, capacity);
    this.kind = column.kind;
    this.values = column.values;
    this.valid = column.valid;
  }

  grow(capacity: number): void {
    this.values = withRoom(this.values, capacity);
    this.valid = withRoom(this.valid, capacity);
    this.nanos &&= withRoom(this.nanos, capacity);
  }

  string(row: number, value: unknown): void {
    if (typeof value !== 'string') return this.nullOrFail(value);
    if (value !== this.last) this.lastCode = this.codeOf(value);
    this.last = value;
    this.values[row] = this.lastCode;
    this.valid[row] = 1;
  }

  json(row: number, value: unknown): void {
    if (value === undefined || (value === null && this.field.nullable)) return this.nullOrFail(value);
    this.string(row, stringifyExactly(value, quoteNonFinite) ?? value);
  }

  boolean(row: number, value: unknown): void {
    if (typeof value !== 'boolean') return this.nullOrFail(value);
    this.values[row] = value ? 1 : 0;
    this.valid[row] = 1;
  }

  int(row: number, value: unknown): void {
    if (!Number.isSafeInteger(value)) return this.nullOrFail(value);
    this.double(row, (value as number) + 0);
  }

  bigint(row: number, value: unknown): void {
    const whole = Number.isSafeInteger(value) ? BigInt(value as number) : value;
    if (typeof whole !== 'bigint' || BigInt.asIntN(64, whole) !== whole) return this.nullOrFail(value);
    this.values[row] = whole;
    this.valid[row] = 1;
  }

  double(row: number, value: unknown): void {
    if (typeof value !== 'number') return this.nullOrFail(value);
    this.values[row] = value;
    this.valid[row] = 1;
  }

  timestamp(row: number, value: unknown): void {
    const time = value instanceof Date ? value.getTime() : value;
    if (Array.isArray(time) && this.field.logical) return this.exactTimestamp(row, time[0], time[1]);
    if (typeof time !== 'number' || !(Math.abs(time) <= MAX_TIMESTAMP)) return this.nullOrFail(value);
    this.double(row, roundToMicros(time));
  }

  /** Only a column with a logical type keeps the `nanos`. Its `timestamp` method also takes both as a pair. */
  exactTimestamp(row: number, timestamp: number, nanos: number): void {
    this.timestamp(row, timestamp);
    if (nanos === 0 || !this.field.logical) return;
    this.nanos ??= new Float64Array(this.values.length);
    this.nanos[row] = nanos;
  }

  clear(from: number, to: number): void {
    this.valid.fill(0, from, to);
    this.nanos?.fill(0, from, to);
  }

  finish(length: number): Column {
    const column = { kind: this.kind, values: this.values.subarray(0, length), valid: this.valid.subarray(0, length) };
    if (this.nanos) return omitValidIfNoNulls({ ...column, nanos: this.nanos.subarray(0, length) } as Column);
    if (this.kind !== 'text') return omitValidIfNoNulls(column as Column);
    return omitValidIfNoNulls({ ...column, dictionary: this.dictionary.toBytes() } as Column);
  }

  private codeOf(value: string): number {
    const { codes } = this;
    const isFull = codes.size === MAX_CACHED_STRINGS;
    const cached = this.netHits > -MAX_CACHED_STRINGS ? codes.get(value) : undefined;
    if (isFull) this.netHits += cached === undefined ? -1 : 1;
    if (cached !== undefined) return cached;
    const code = this.dictionary.appendText(this.field.logical ? this.canonical(value) : value);
    if (!isFull) codes.set(value, code);
    return code;
  }

  private canonical(text: string): string {
    const { logical } = this.field;
    if (logical?.kind === 'decimal') return canonicalDecimal(text, logical) ?? this.fail(text);
    return logical?.kind === 'date' && !isDateText(text) ? this.fail(text) : text;
  }

  private nullOrFail(value: unknown): void {
    if (!this.field.nullable || (value !== null && value !== undefined)) this.fail(value);
  }

  private fail(value: unknown): never {
    const remedy =
      value === null || value === undefined
        ? 'Give it a value, or make the column .nullable().'
        : 'Convert it, or pass a schema for the new shape.';
    throw new MillraceError(
      'INVALID_VALUE',
      `Column ${quote(this.field.name)} of a returned row must be ${expectation(this.field)}, but is ${describe(value)}. ${remedy}`,
    );
  }
}

type Write = (writers: readonly ColumnWriter[], index: number, row: object, unknown: (name: string) => never) => void;
const compiled = new WeakMap<readonly Field[], Write>();

// The code is generated, so that each property is read at a monomorphic site. Names enter it as JSON strings.
function compile(fields: readonly Field[]): Write {
  const names = fields.map((field) => JSON.stringify(field.name));
  const reads = fields.map(({ name }, i) =>
    name in Object.prototype ? `Object.hasOwn(row, ${names[i]}) ? row[${names[i]}] : undefined` : `row[${names[i]}]`,
  );
  const body = `for (const name in row) switch (name) { ${names.map((name) => `case ${name}: break;`).join(' ')} default: unknown(name); }
    ${fields.map((field, i) => `writers[${i}].${field.type}(index, ${reads[i]});`).join('\n')}`;
  return new Function('writers', 'index', 'row', 'unknown', body) as Write;
}

/** Collects the rows that a user's function returns, and checks them against the schema. */
export class RowWriter {
  length = 0;
  private capacity = 256;
  private readonly writers: readonly ColumnWriter[];
  private readonly write: Write;
  private readonly failUnknown = (name: string): never => {
    const { message } = unknownColumn(name, namesOf(this.fields), 'A returned row does not fit its schema');
    throw new MillraceError('UNKNOWN_COLUMN', `${message} Pass a schema that has it, or leave it out.`);
  };

  constructor(private readonly fields: readonly Field[]) {
    this.writers = fields.map((field) => new ColumnWriter(field, this.capacity));
    this.write = compiled.get(fields) ?? compile(fields);
    compiled.set(fields, this.write);
  }

  add(row: unknown): void {
    if (typeof row !== 'object' || row === null || row instanceof Promise) throw wrongResult(row, 'a row');
    this.write(this.writers, this.nextRow(), row, this.failUnknown);
  }

  /** Adds a row from its values, in the order of the fields. */
  addCells(cells: readonly unknown[]): void {
    const row = this.nextRow();
    for (let i = 0; i < cells.length; i++) this.writers[i][this.fields[i].type](row, cells[i]);
  }

  addAll(rows: unknown): void {
    if (typeof rows !== 'object' || rows === null || !(Symbol.iterator in rows)) {
      throw wrongResult(rows, 'an array or another iterable of rows');
    }
    for (const row of rows as Iterable<unknown>) this.add(row);
  }

  /** Discards the rows from `length` on. */
  truncate(length: number): void {
    for (const writer of this.writers) writer.clear(length, this.length);
    this.length = length;
  }

  private nextRow(): number {
    if (this.length === this.capacity) {
      this.capacity *= 2;
      for (const writer of this.writers) writer.grow(this.capacity);
    }
    return this.length++;
  }

  finish(): ColumnBatch {
    const { fields, length } = this;
    return { fields, length, columns: this.writers.map((writer) => writer.finish(length)) };
  }
}

export function wrongResult(result: unknown, expected: string): MillraceError {
  const isAsync = result instanceof Promise || Symbol.asyncIterator in Object(result);
  const hint = isAsync ? ' It cannot be async: wait for things in mapBatch.' : '';
  return new MillraceError(
    'INVALID_VALUE',
    `The function must return ${expected}, but returned ${describe(result)}.${hint}`,
  );
}

keepHiddenClass(new RowWriter([{ name: 'text', type: 'string', nullable: true }]));
