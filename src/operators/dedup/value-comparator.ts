import { ByteReader, ByteWriter, viewOf } from '../../base/bytes.js';
import { digitsOf, splitDecimal } from '../../base/decimals.js';
import { type ColumnBatch, columnNamed, fieldNamed, nanosIn, type TextColumn } from '../../columns/batch.js';
import { KeyTable } from '../../columns/key-table.js';
import { type CellEncoder, cellEncoder, identifyRows, validWithoutWords } from '../../columns/keys.js';
import { canonicalDecimal, type DecimalType } from '../../columns/logical-types.js';
import { NULL, NUMBER, readValue, writeValue } from '../../columns/plain-data.js';
import { selectColumns } from '../../columns/reshape.js';
import { TextReader } from '../../columns/row-reader.js';
import { respellColumns } from '../../formats/values/respelling.js';

/**
 * Values are compared by identity: an index into the comparator's table, or this for a plain number. Each unit of a
 * number has an identity above it.
 */
const NUMERIC = 0x20000000;
const ENCODED_NULL = viewOf(Uint8Array.of(NULL));

/** How a number with a unit is stored. No other stored value is an object: JSON is stored as its text. */
type Measure = { readonly value: number; readonly unit: string };

/** Compares decimals of `table` by their digits, since a double would round them. A null or a word is never close. */
function closeDecimals(table: KeyTable, type: DecimalType, tolerance: number): (a: number, b: number) => boolean {
  const maxDifference = splitDecimal(String(tolerance), type.scale)?.whole ?? 0n;
  const cache = new Map<number, bigint | undefined>();
  const digitsAt = (identity: number): bigint | undefined => {
    if (cache.has(identity)) return cache.get(identity);
    const value = readValue(new ByteReader(table.arena.data.subarray(table.bounds[identity])));
    const text = typeof value === 'string' ? canonicalDecimal(value, type) : undefined;
    return cache.set(identity, text === undefined ? undefined : digitsOf(text)).get(identity);
  };
  return (a, b) => {
    const x = digitsAt(a);
    const y = digitsAt(b);
    return x !== undefined && y !== undefined && x - y <= maxDifference && y - x <= maxDifference;
  };
}

export function numbersDiffer(a: number, b: number, tolerance: number): boolean {
  if (a === b) return false;
  if (!Number.isFinite(a) || !Number.isFinite(b)) return !(Number.isNaN(a) && Number.isNaN(b));
  if (tolerance === 0) return true;
  // 36.7 - 36.6 is a little over 0.1 in binary, and users mean the decimals that they wrote.
  const noise =
    Number.isInteger(a) && Number.isInteger(b) ? 0 : 2 * Number.EPSILON * Math.max(Math.abs(a), Math.abs(b));
  return Math.abs(a - b) > tolerance + noise;
}

/** Compares the rows of one value column with a baseline: the value of their key's last kept row. */
export class ValueComparator {
  /** How often the baseline has gone from a value to null. */
  changesToNull = 0;
  private readonly nullIdentity: number;
  private readonly numbers: Float64Array | undefined;
  /** The identity of each row. Absent where all are NUMERIC. */
  private readonly identities: Uint32Array | undefined;
  private readonly table = new KeyTable();
  private readonly units: string[] = [];
  private readonly unitIdentities = new Map<string, number>();
  /** For decimals with a tolerance: whether the values of two identities are within it. */
  private readonly areClose: ((a: number, b: number) => boolean) | undefined;
  private number = 0.5;
  private identity = NUMERIC;

  constructor(
    rows: ColumnBatch,
    name: string,
    private readonly tolerance: number,
    private readonly ignoresNulls = false,
  ) {
    const field = fieldNamed(rows.fields, name, 'value');
    const { words, units, logical } = field;
    const batch = respellColumns(selectColumns(rows, [name, words]));
    const column = columnNamed(batch, name);
    if (column.kind === 'f64' || column.kind === 'i64') {
      const { values } = column;
      const valid = validWithoutWords(batch, field);
      const numbers = values instanceof Float64Array ? values : Float64Array.from(values, Number);
      // A time with more digits than its double is compared by identity, as text is.
      const nanos = tolerance === 0 ? nanosIn(column) : undefined;
      const isExact = numbers === values && !nanos;
      const isNumeric = isExact
        ? valid
        : Uint8Array.from(numbers, (number, row) =>
            Number(valid?.[row] !== 0 && (nanos ? nanos[row] === 0 : Number.isSafeInteger(number))),
          );
      this.numbers = numbers;
      const identities =
        isNumeric && this.identify(isNumeric, cellEncoder(batch, name, valid), isExact && words === undefined);
      this.identities =
        units === undefined ? identities : this.identifyUnits(columnNamed(rows, units) as TextColumn, identities);
    } else this.identities = identifyRows(batch, [name], this.table);
    if (logical?.kind === 'decimal' && tolerance > 0) this.areClose = closeDecimals(this.table, logical, tolerance);
    this.nullIdentity = this.table.intern(ENCODED_NULL, 0, 1);
  }

  differs(row: number): boolean {
    const identity = this.identities === undefined ? NUMERIC : this.identities[row];
    if (identity !== this.identity)
      return identity === this.nullIdentity ? !this.ignoresNulls : !this.areClose?.(identity, this.identity);
    if (identity < NUMERIC) return false;
    return numbersDiffer((this.numbers as Float64Array)[row], this.number, this.tolerance);
  }

  /** The first index in `order`, from `from` up to `limit`, whose row is not exactly the baseline. */
  skipEqual(order: Uint32Array, from: number, limit: number): number {
    const { numbers, number, identities, identity } = this;
    let at = from;
    if (identity < NUMERIC) while (at < limit && identities?.[order[at]] === identity) at++;
    else if (numbers !== undefined)
      while (at < limit && numbers[order[at]] === number && (identities?.[order[at]] ?? NUMERIC) === identity) at++;
    return at;
  }

  setBaseline(row: number): void {
    const identity = this.identities === undefined ? NUMERIC : this.identities[row];
    if (identity === this.nullIdentity) {
      if (this.ignoresNulls) return;
      if (identity !== this.identity) this.changesToNull++;
    }
    this.identity = identity;
    if (this.numbers !== undefined) this.number = this.numbers[row];
  }

  /** Reads a baseline that `save` wrote. A new key's baseline is null. */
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
    } else if (typeof value === 'object' && value !== null) {
      this.identity = this.identityOf((value as Measure).unit);
      this.number = (value as Measure).value;
    } else this.identity = this.table.intern(input.view, start, input.at);
  }

  save(out: ByteWriter): void {
    const { arena, bounds } = this.table;
    if (this.identity < NUMERIC) out.copy(arena.view, bounds[this.identity], bounds[this.identity + 1]);
    else if (this.identity > NUMERIC)
      writeValue(out, { value: this.number, unit: this.units[this.identity - NUMERIC - 1] });
    else {
      out.byte(NUMBER);
      out.float64(this.number);
    }
  }

  private identityOf(unit: string): number {
    if (!this.unitIdentities.has(unit)) this.unitIdentities.set(unit, NUMERIC + this.units.push(unit));
    return this.unitIdentities.get(unit) as number;
  }

  /** Numbers of different units get different identities, so that they are never compared. */
  private identifyUnits({ values, valid, dictionary }: TextColumn, given: Uint32Array | undefined): Uint32Array {
    const identities = given ?? new Uint32Array(values.length).fill(NUMERIC);
    const reader = new TextReader(dictionary, values.length);
    for (let row = 0; row < values.length; row++)
      if (valid?.[row] !== 0 && identities[row] === NUMERIC)
        identities[row] = this.identityOf(reader.read(values[row]));
    return identities;
  }

  /** Interns the rows that are not numeric. If `othersAreNull`, only the first of them has to be encoded. */
  private identify(isNumeric: Uint8Array, encode: CellEncoder, othersAreNull: boolean): Uint32Array {
    const identities = new Uint32Array(isNumeric.length).fill(NUMERIC);
    const out = new ByteWriter();
    for (let row = 0, identity = -1; row < identities.length; row++) {
      if (isNumeric[row] === 1) continue;
      if (identity < 0 || !othersAreNull) {
        out.length = 0;
        encode(out, row);
        identity = this.table.intern(out.view, 0, out.length);
      }
      identities[row] = identity;
    }
    return identities;
  }
}
