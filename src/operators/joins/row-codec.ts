// A join stores a row as a tagged value for each of its side's stored columns, in their order. A row that was stored
// before the job gained a column ends early. JSON is stored as its text.
import { type ByteReader, ByteWriter, copyWithLength, viewOf, withRoom } from '../../base/bytes.js';
import { type Column, type ColumnBatch, type Field, NO_BYTES, omitValidIfNoNulls } from '../../columns/batch.js';
import { readCell } from '../../columns/keys.js';
import { FALSE, NULL, NUMBER, readValue, STRING, TRUE, writeValue } from '../../columns/plain-data.js';
import type { AnyRow } from '../../columns/row-reader.js';
import type { HeldField } from '../metadata.js';
import { heldFields } from '../stored-rows.js';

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
  readonly kind: Column['kind'] | 'absent';
  readonly valid: Uint8Array | undefined;
  readonly numbers: Float64Array;
  readonly bigints: BigInt64Array;
  readonly flags: Uint8Array;
  readonly codes: Uint32Array;
  readonly ends: Uint32Array;
  readonly text: DataView;

  constructor(column: Column | undefined) {
    this.kind = column?.kind ?? 'absent';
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

  constructor(rows: ColumnBatch, stored: readonly HeldField[]) {
    this.sources = stored.map(
      ({ name }) => new CellSource(rows.columns[rows.fields.findIndex((field) => field.name === name)]),
    );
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
      else writeValue(out, source.kind === 'i64' ? source.bigints[row] : null);
    }
  }
}

/** A column that is filled from stored cells, in order of row. A row that gets no cell is null. */
class ColumnBuilder {
  private valid = new Uint8Array(0);
  private numbers = NO_NUMBERS;
  private bigints = NO_BIGINTS;
  private flags = new Uint8Array(0);
  private codes = new Uint32Array(0);
  private ends = new Uint32Array(0);
  private entries = 0;
  private readonly text = new ByteWriter();

  constructor(private readonly type: Field['type']) {}

  reserve(rows: number): void {
    const { type } = this;
    this.valid = withRoom(this.valid, rows);
    if (type === 'boolean') this.flags = withRoom(this.flags, rows);
    else if (type === 'bigint') this.bigints = withRoom(this.bigints, rows);
    else if (type !== 'string' && type !== 'json') this.numbers = withRoom(this.numbers, rows);
    else {
      this.codes = withRoom(this.codes, rows);
      this.ends = withRoom(this.ends, rows);
    }
  }

  read(input: ByteReader, row: number): void {
    const tag = input.data[input.at++];
    if (tag === NULL) return;
    this.valid[row] = 1;
    if (tag === NUMBER) this.numbers[row] = input.float64();
    else if (tag === STRING) {
      this.text.copy(input.view, input.skip(input.varint()), input.at);
      this.ends[this.entries] = this.text.length;
      this.codes[row] = this.entries++;
    } else if (tag === TRUE || tag === FALSE) this.flags[row] = tag === TRUE ? 1 : 0;
    else {
      input.at--;
      this.bigints[row] = readValue(input) as bigint;
    }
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

/** The column that each cell of a stored row goes to, if any. */
export type CellTargets = readonly (ColumnBuilder | undefined)[];

/** Builds a batch from stored rows. Several of them may fill one row. */
export class RowDecoder {
  length = 0;
  private capacity = 0;
  private readonly builders: readonly ColumnBuilder[];

  constructor(private readonly fields: readonly Field[]) {
    this.builders = fields.map(({ type }) => new ColumnBuilder(type));
  }

  /** `nameOf` gives the name in this batch of a stored column. */
  targetsOf(stored: readonly HeldField[], nameOf: (name: string) => string | undefined): CellTargets {
    return stored.map(({ name }) => this.builders[this.fields.findIndex((field) => field.name === nameOf(name))]);
  }

  /** Adds a row of nulls, and gives its index. */
  addRow(): number {
    if (this.length === this.capacity) {
      this.capacity = Math.max(64, 2 * this.capacity);
      for (const builder of this.builders) builder.reserve(this.capacity);
    }
    return this.length++;
  }

  /** Fills the last row from the cells up to `input.end`. */
  fill(input: ByteReader, targets: CellTargets): void {
    const row = this.length - 1;
    for (let i = 0; input.at < input.end; i++) {
      const target = targets[i];
      if (target === undefined) readValue(input);
      else target.read(input, row);
    }
  }

  finish(): ColumnBatch {
    const { fields, length } = this;
    return { fields, length, columns: this.builders.map((builder) => omitValidIfNoNulls(builder.finish(length))) };
  }
}

/** A stored row for display, from the cells up to `input.end`. */
export function describeRow(input: ByteReader, stored: readonly Pick<Field, 'name' | 'type'>[]): AnyRow {
  return Object.fromEntries(
    stored.map(({ name, type }) => [name, input.at < input.end ? readCell(input, type) : null]),
  );
}
