// A join stores a row as a tagged value for each of its side's stored columns, in their order. A row that was stored
// before the job gained a column ends early. JSON is stored as its text. A value that is stored beside the cells is only a tag.
import { ByteReader, ByteWriter, bufferOf, copyInto, copyWithLength, viewOf, withRoom } from '../../base/bytes.js';
import { MAX_BUFFER_BYTES } from '../../base/limits.js';
import {
  type Bytes,
  type Column,
  type ColumnBatch,
  type Field,
  NO_BYTES,
  nullColumn,
  omitValidIfNoNulls,
} from '../../columns/batch.js';
import { readCell } from '../../columns/keys.js';
import { FALSE, NULL, NUMBER, readValue, STRING, TRUE, writeValue } from '../../columns/plain-data.js';
import { shiftCodes } from '../../columns/reshape.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { Allocate } from '../../columns/scratch.js';
import type { HeldField } from '../metadata.js';
import { heldFields } from '../stored-rows.js';

// Tags beyond those of plain-data.ts: the cell has the row's time, or the first value of its key.
const ROW_TIME = 128;
const ROW_KEY = 129;

/** The values that stand beside a row's cells. */
export interface RowHeader {
  readonly time: number;
  key(): ByteReader;
}

/** The columns whose values a row's header has. */
export type HeaderColumns = { readonly time?: string; readonly key?: string };

const NO_NUMBERS = new Float64Array(0);
const NO_BIGINTS = new BigInt64Array(0);
const NO_VIEW = viewOf(NO_BYTES.data);

/** The columns of the rows that are `stored`, and after them those that the job has gained. Refuses columns that do not fit. */
export function storedColumns(stored: readonly HeldField[] | undefined, fields: readonly Field[]): HeldField[] {
  const all = heldFields(stored, fields);
  const rank = ({ name }: HeldField): number => {
    const at = stored?.findIndex((field) => field.name === name) ?? -1;
    return at < 0 ? all.length : at;
  };
  return all.sort((a, b) => rank(a) - rank(b));
}

/** One column in a shape that is the same for all types, so that the loop over a row's cells stays monomorphic. */
class CellSource {
  readonly kind: Column['kind'] | 'tag';
  readonly valid: Uint8Array | undefined;
  readonly numbers: Float64Array;
  readonly bigints: BigInt64Array;
  readonly flags: Uint8Array;
  readonly codes: Uint32Array;
  readonly ends: Uint32Array;
  readonly text: DataView;

  /** Without a column, each cell is just the `tag`. */
  constructor(
    column: Column | undefined,
    readonly tag: number,
  ) {
    this.kind = column?.kind ?? 'tag';
    this.valid = column?.valid;
    this.numbers = column?.kind === 'f64' ? column.values : NO_NUMBERS;
    this.bigints = column?.kind === 'i64' ? column.values : NO_BIGINTS;
    this.flags = column?.kind === 'bool' ? column.values : NO_BYTES.data;
    this.codes = column?.kind === 'text' ? column.values : NO_BYTES.ends;
    this.ends = column?.kind === 'text' ? column.dictionary.ends : NO_BYTES.ends;
    this.text = column?.kind === 'text' ? viewOf(column.dictionary.data) : NO_VIEW;
  }
}

export class RowEncoder {
  private readonly sources: readonly CellSource[];

  constructor(rows: ColumnBatch, stored: readonly HeldField[], { time, key }: HeaderColumns = {}) {
    this.sources = stored.map(({ name }) => {
      if (name === time || name === key) return new CellSource(undefined, name === time ? ROW_TIME : ROW_KEY);
      return new CellSource(rows.columns[rows.fields.findIndex((field) => field.name === name)], NULL);
    });
  }

  write(out: ByteWriter, row: number): void {
    const { sources } = this;
    for (let i = 0; i < sources.length; i++) {
      const source = sources[i];
      if (source.valid !== undefined && source.valid[row] === 0) out.byte(NULL);
      else if (source.kind === 'f64') {
        out.byte(NUMBER);
        out.float64(source.numbers[row]);
      } else if (source.kind === 'text') {
        const code = source.codes[row];
        const start = code === 0 ? 0 : source.ends[code - 1];
        const end = source.ends[code];
        out.reserve(6 + end - start);
        out.data[out.length] = STRING;
        out.length = copyWithLength(source.text, start, end, out.view, out.length + 1);
      } else if (source.kind === 'bool') out.byte(source.flags[row] ? TRUE : FALSE);
      else if (source.kind === 'tag') out.byte(source.tag);
      else writeValue(out, source.bigints[row]);
    }
  }
}

/** A column that is filled from stored cells, in order of row. A row that gets no cell is null. */
class ColumnBuilder {
  private valid: Uint8Array;
  private numbers: Float64Array;
  private bigints: BigInt64Array;
  private flags: Uint8Array;
  private codes: Uint32Array;
  private ends: Uint32Array;
  private entries = 0;
  private text = new ByteWriter();

  constructor(
    private readonly type: Field['type'],
    capacity: number,
    private readonly allocate: Allocate,
  ) {
    const { kind } = nullColumn(type, 0);
    const roomFor = (own: Column['kind']): number => (own === kind ? capacity : 0);
    this.valid = allocate(NO_BYTES.data, capacity).fill(0);
    this.numbers = allocate(NO_NUMBERS, roomFor('f64'));
    this.bigints = allocate(NO_BIGINTS, roomFor('i64'));
    this.flags = allocate(NO_BYTES.data, roomFor('bool')).fill(0);
    this.codes = allocate(NO_BYTES.ends, roomFor('text')).fill(0);
    this.ends = allocate(NO_BYTES.ends, roomFor('text'));
  }

  /** Only the arrays of the column's own kind have any length. */
  grow(capacity: number): void {
    const grown = <T extends Column['values']>(array: T): T => (array.length > 0 ? withRoom(array, capacity) : array);
    this.valid = grown(this.valid);
    this.numbers = grown(this.numbers);
    this.bigints = grown(this.bigints);
    this.flags = grown(this.flags);
    this.codes = grown(this.codes);
    this.ends = grown(this.ends);
  }

  read(cells: ByteReader, row: number, header: RowHeader | undefined): void {
    let input = cells;
    let tag = input.data[input.at++];
    if (tag === ROW_KEY) {
      input = (header as RowHeader).key();
      tag = input.data[input.at++];
    }
    if (tag === NULL) return;
    this.valid[row] = 1;
    if (tag === STRING) {
      const length = input.varint();
      if (this.text.length + length > this.text.data.length) this.moveText(2 * (this.text.length + length));
      this.text.copy(input.view, input.skip(length), input.at);
      this.ends[this.entries] = this.text.length;
      this.codes[row] = this.entries++;
    } else if (tag === ROW_TIME) this.numbers[row] = (header as RowHeader).time;
    else if (tag === NUMBER) this.numbers[row] = input.float64();
    else if (tag === TRUE || tag === FALSE) this.flags[row] = tag === TRUE ? 1 : 0;
    else {
      input.at--;
      this.bigints[row] = readValue(input) as bigint;
    }
  }

  /** Gives each row the cell of `column` that `rows` names for it, unless that is negative. Text stays encoded. */
  take(column: Column, rows: Int32Array): void {
    takeValid(column.valid, rows, this.valid);
    if (column.kind === 'f64') takeNumbers(column.values, rows, this.numbers);
    else if (column.kind === 'text') takeCodes(column.values, rows, this.codes, this.addEntries(column.dictionary));
    else {
      const target = column.kind === 'bool' ? this.flags : this.bigints;
      for (let row = 0; row < rows.length; row++) if (rows[row] >= 0) target[row] = column.values[rows[row]];
    }
  }

  /** Adds entries after all cells have been read, and gives the code of the first. */
  private addEntries({ data, ends }: Bytes): number {
    const { entries, ends: before, allocate } = this;
    const offset = this.text.length;
    const used = data.subarray(0, ends.at(-1) ?? 0);
    this.moveText(offset + used.length);
    this.text.reserve(used.length);
    this.text.length = copyInto(this.text.data, offset, used);
    this.entries += ends.length;
    if (this.entries > before.length) {
      this.ends = allocate(before, this.entries);
      this.ends.set(before.subarray(0, entries));
      allocate.free?.(before);
    }
    shiftCodes(ends, offset, this.ends, entries);
    return entries;
  }

  /** The text grows in the batch's scratch memory, where its own growth would leave garbage. */
  private moveText(capacity: number): void {
    const { text, allocate } = this;
    this.text = new ByteWriter(bufferOf(allocate(NO_BYTES.data, Math.min(capacity, MAX_BUFFER_BYTES))));
    this.text.bytes(text.written());
    allocate.free?.(text.data);
  }

  finish(length: number): Column {
    const { type } = this;
    const valid = this.valid.subarray(0, length);
    if (type === 'boolean') return { kind: 'bool', values: this.flags.subarray(0, length), valid };
    if (type === 'bigint') return { kind: 'i64', values: this.bigints.subarray(0, length), valid };
    if (type !== 'string' && type !== 'json') return { kind: 'f64', values: this.numbers.subarray(0, length), valid };
    const dictionary = { data: this.text.written(), ends: this.ends.subarray(0, this.entries) };
    return { kind: 'text', values: this.codes.subarray(0, length), valid, dictionary };
  }
}

function takeValid(from: Uint8Array | undefined, rows: Int32Array, to: Uint8Array): void {
  for (let row = 0; row < rows.length; row++) if (rows[row] >= 0) to[row] = from === undefined ? 1 : from[rows[row]];
}

function takeNumbers(from: Float64Array, rows: Int32Array, to: Float64Array): void {
  for (let row = 0; row < rows.length; row++) if (rows[row] >= 0) to[row] = from[rows[row]];
}

function takeCodes(from: Uint32Array, rows: Int32Array, to: Uint32Array, shift: number): void {
  for (let row = 0; row < rows.length; row++) if (rows[row] >= 0) to[row] = from[rows[row]] + shift;
}

/** The column that each cell of a stored row goes to, if any. */
export type CellTargets = readonly (ColumnBuilder | undefined)[];

/** Builds a batch from stored rows. Several of them may fill one row. */
export class RowDecoder {
  length = 0;
  private capacity: number;
  private readonly builders: readonly ColumnBuilder[];

  constructor(
    private readonly fields: readonly Field[],
    expectedRows: number,
    allocate: Allocate,
  ) {
    this.capacity = Math.max(16, expectedRows);
    this.builders = fields.map(({ type }) => new ColumnBuilder(type, this.capacity, allocate));
  }

  /** `nameOf` gives the name in this batch of a stored column. */
  targetsOf(stored: readonly HeldField[], nameOf: (name: string) => string | undefined): CellTargets {
    return stored.map(({ name }) => this.builders[this.fields.findIndex((field) => field.name === nameOf(name))]);
  }

  /** Adds a row of nulls, and gives its index. */
  addRow(): number {
    if (this.length === this.capacity) {
      this.capacity *= 2;
      for (const builder of this.builders) builder.grow(this.capacity);
    }
    return this.length++;
  }

  /** Fills the last row from the cells up to `input.end`. */
  fill(input: ByteReader, targets: CellTargets, header?: RowHeader): void {
    const row = this.length - 1;
    for (let i = 0; input.at < input.end; i++) {
      const target = targets[i];
      if (target !== undefined) target.read(input, row, header);
      else if (input.data[input.at] >= ROW_TIME) input.at++;
      else readValue(input);
    }
  }

  /** Fills a column from one that was never stored. See `ColumnBuilder.take`. */
  take(index: number, column: Column, rows: Int32Array): void {
    this.builders[index].take(column, rows);
  }

  finish(): ColumnBatch {
    const { fields, length } = this;
    return { fields, length, columns: this.builders.map((builder) => omitValidIfNoNulls(builder.finish(length))) };
  }
}

/** The cells up to `input.end` as plain tagged values, with those of the header in their places. */
export function expandCells(input: ByteReader, header: RowHeader): ByteReader {
  const out = new ByteWriter();
  while (input.at < input.end) {
    const tag = input.data[input.at];
    if (tag >= ROW_TIME) input.at++;
    writeValue(out, tag === ROW_TIME ? header.time : readValue(tag === ROW_KEY ? header.key() : input));
  }
  return new ByteReader(out.written());
}

/** A stored row for display, from the cells up to `input.end`. */
export function describeRow(input: ByteReader, stored: readonly Pick<Field, 'name' | 'type'>[]): AnyRow {
  return Object.fromEntries(
    stored.map(({ name, type }) => [name, input.at < input.end ? readCell(input, type) : null]),
  );
}
