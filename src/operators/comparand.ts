import { type ByteReader, ByteWriter, viewOf } from '../base/bytes.js';
import { type ColumnBatch, columnNamed, fieldNamed } from '../columns/batch.js';
import { KeyTable } from '../columns/key-table.js';
import { type CellEncoder, cellEncoder, identifyRows } from '../columns/keys.js';
import { NULL, NUMBER, readValue } from '../columns/plain-data.js';

/** The identity of a value that is a number, and is compared as one. */
const NUMERIC = 0x3fffffff;
const ENCODED_NULL = viewOf(Uint8Array.of(NULL));

/** One value column of a batch, and the value that its rows are compared with. */
export class Comparand {
  /** How often a kept row has taken it from a value to null. */
  lapses = 0;
  private readonly tolerance: number;
  private readonly ignoresNulls: boolean;
  private readonly nullIdentity: number;
  private readonly numbers: Float64Array | undefined;
  /** For each row, NUMERIC or the value's number in `table`. Absent where every row is numeric. */
  private readonly identities: Uint32Array | undefined;
  private readonly table = new KeyTable();
  private readonly encode: CellEncoder;
  private number = 0.5;
  private identity = NUMERIC;

  constructor(batch: ColumnBatch, name: string, tolerance: number, ignoresNulls = false) {
    const column = columnNamed(batch, name);
    this.tolerance = tolerance;
    this.ignoresNulls = ignoresNulls;
    this.encode = cellEncoder(batch, name);
    if (column.kind === 'f64' || column.kind === 'i64') {
      const { values, valid } = column;
      const numbers = values instanceof Float64Array ? values : Float64Array.from(values, Number);
      const isNumeric =
        numbers === values
          ? valid
          : Uint8Array.from(numbers, (number, row) => Number(valid?.[row] !== 0 && Number.isSafeInteger(number)));
      this.numbers = numbers;
      const isNull = numbers === values && fieldNamed(batch.fields, name, 'value').words === undefined;
      this.identities = isNumeric && this.identify(isNumeric, isNull);
    } else this.identities = identifyRows(batch, [name], this.table);
    this.nullIdentity = this.table.intern(ENCODED_NULL, 0, 1);
  }

  differs(row: number): boolean {
    const identity = this.identities === undefined ? NUMERIC : this.identities[row];
    if (identity !== this.identity) return identity !== this.nullIdentity || !this.ignoresNulls;
    if (identity !== NUMERIC) return false;
    const a = (this.numbers as Float64Array)[row];
    const b = this.number;
    if (a === b) return false;
    if (!Number.isFinite(a) || !Number.isFinite(b)) return !(Number.isNaN(a) && Number.isNaN(b));
    // 36.7 - 36.6 is a little over 0.1 in binary, and users mean the decimals that they wrote.
    const noise =
      Number.isInteger(a) && Number.isInteger(b) ? 0 : 2 * Number.EPSILON * Math.max(Math.abs(a), Math.abs(b));
    return this.tolerance === 0 || Math.abs(a - b) > this.tolerance + noise;
  }

  /** The first place in `order`, from `from` up to `limit`, whose row is not plainly the same. */
  skipEqual(order: Uint32Array, from: number, limit: number): number {
    const { numbers, number, identities, identity } = this;
    let at = from;
    if (identity !== NUMERIC) while (at < limit && identities?.[order[at]] === identity) at++;
    else if (numbers !== undefined)
      while (at < limit && numbers[order[at]] === number && (identities?.[order[at]] ?? NUMERIC) === NUMERIC) at++;
    return at;
  }

  /** Compares with this row's value from now on. */
  take(row: number): void {
    const identity = this.identities === undefined ? NUMERIC : this.identities[row];
    if (identity === this.nullIdentity) {
      if (this.ignoresNulls) return;
      if (identity !== this.identity) this.lapses++;
    }
    this.identity = identity;
    if (this.numbers !== undefined) this.number = this.numbers[row];
  }

  /** Compares with a value that `save` wrote, or for a new key with null. */
  restore(input: ByteReader | undefined): void {
    if (input === undefined) {
      this.identity = this.nullIdentity;
      return;
    }
    const start = input.at;
    const value = readValue(input);
    if (this.numbers !== undefined && input.data[start] === NUMBER) {
      this.identity = NUMERIC;
      this.number = value as number;
    } else this.identity = this.table.intern(input.view, start, input.at);
  }

  save(out: ByteWriter): void {
    const { arena, bounds } = this.table;
    if (this.identity !== NUMERIC) out.copy(arena.view, bounds[this.identity], bounds[this.identity + 1]);
    else {
      out.byte(NUMBER);
      out.float64(this.number);
    }
  }

  /** With `isNull`, that is all that the other rows can be. */
  private identify(isNumeric: Uint8Array, isNull: boolean): Uint32Array {
    const identities = new Uint32Array(isNumeric.length).fill(NUMERIC);
    const out = new ByteWriter();
    for (let row = 0, identity = -1; row < identities.length; row++) {
      if (isNumeric[row] === 1) continue;
      if (identity < 0 || !isNull) {
        out.length = 0;
        this.encode(out, row);
        identity = this.table.intern(out.view, 0, out.length);
      }
      identities[row] = identity;
    }
    return identities;
  }
}
