// Values that Parquet stores in a fixed number of bytes each.

import { bufferOf } from '../../base/bytes.js';
import { digitsOf } from '../../base/decimals.js';
import { DAY, endOfTimeNanos, MAX_EXACT_TIMESTAMP, microsPart, nanosOf } from '../../base/time.js';
import { type Column, type Field, type NumberColumn, nanosIn, type TextColumn } from '../../columns/batch.js';
import { firstRows } from '../../columns/keys.js';
import type { LogicalType } from '../../columns/logical-types.js';
import { TextReader } from '../../columns/row-reader.js';
import type { ParquetType } from './output-types.js';
import { NANOS_IN, parseBinary, parseClock } from './spellings.js';
import { numberBounds, type StoredNumbers } from './statistics.js';
import type { ColumnChunkInfo } from './thrift.js';

const DAY_NANOS = BigInt(DAY) * 1_000_000n;
const JULIAN_1970 = 2_440_588;

interface FixedValues extends Pick<ColumnChunkInfo, 'bounds'> {
  readonly bytes: Buffer;
}

/** The plain encoding of a column with no nulls. */
export function fixedValues(field: Field, type: ParquetType, column: Exclude<Column, { kind: 'bool' }>): FixedValues {
  const { logical } = field;
  if (column.kind === 'text') return parsedValues(column, type, parserOf(logical));
  if (column.kind === 'f64' && type.physical === 'INT96') return { bytes: toInt96(column), bounds: undefined };
  const stored = column.kind === 'i64' ? column.values : storedNumbers(field, type, column);
  // Doubles are faster to compare, but two may be equal although their nanoseconds differ.
  const order = nanosIn(column) && stored instanceof BigInt64Array ? stored : column.values;
  return { bytes: bufferOf(stored), bounds: numberBounds(order, stored) };
}

function storedNumbers({ type, logical }: Field, { physical }: ParquetType, column: NumberColumn): StoredNumbers {
  const { values, nanos } = column;
  if (type === 'double') return physical === 'FLOAT' ? new Float32Array(values) : values;
  if (physical === 'INT32') return new Int32Array(type === 'timestamp' ? values.map((time) => time / DAY) : values);
  if (type !== 'timestamp') return toInt64(values, false);
  const unit = logical?.kind === 'timestamp' ? logical.unit : undefined;
  if (unit === 'ms' && !nanos) return toInt64(values, false);
  const stored = toInt64(values, true);
  for (let row = 0; row < values.length; row++) {
    const more = unit ? (nanos?.[row] ?? 0) : endOfTimeNanos(values[row]);
    if (unit === 'ns') stored[row] = stored[row] * 1000n + BigInt(more);
    else if (more !== 0) stored[row] += BigInt(more / 1000);
    if (unit === 'ms') stored[row] /= 1000n;
  }
  return stored;
}

/** INT96 is the nanoseconds of the day, and then the Julian day. */
function toInt96({ values, nanos }: NumberColumn): Buffer {
  const bytes = Buffer.alloc(12 * values.length);
  values.forEach((time, row) => {
    const exact = nanosOf(time) + BigInt(nanos?.[row] ?? 0);
    const ofDay = ((exact % DAY_NANOS) + DAY_NANOS) % DAY_NANOS;
    bytes.writeBigInt64LE(ofDay, 12 * row);
    bytes.writeInt32LE(Number((exact - ofDay) / DAY_NANOS) + JULIAN_1970, 12 * row + 8);
  });
  return bytes;
}

function parserOf(logical: LogicalType | undefined): (text: string) => bigint {
  switch (logical?.kind) {
    case 'date':
      return (text) => BigInt(Date.parse(text) / DAY);
    case 'time':
      return (text) => BigInt(parseClock(text) / NANOS_IN[logical.unit]);
    case 'uuid':
      return (text) => BigInt(`0x${text.replaceAll('-', '')}`);
    case 'binary':
      return (text) => BigInt(`0x${parseBinary(text).toString('hex')}`);
    default:
      return digitsOf;
  }
}

/** Encodes text that stands for a whole number, by which Parquet also orders it. Each entry is parsed once. */
function parsedValues(
  { values, dictionary }: TextColumn,
  type: ParquetType,
  parse: (text: string) => bigint,
): FixedValues {
  const width = type.width as number;
  const reader = new TextReader(dictionary, 0);
  const entries = Buffer.alloc(dictionary.ends.length * width);
  let extremes: [least: bigint, greatest: bigint] | undefined;
  for (const row of firstRows(values, dictionary.ends.length)) {
    const whole = parse(reader.read(values[row]));
    writeWhole(entries, values[row] * width, type, whole);
    extremes ??= [whole, whole];
    if (whole < extremes[0]) extremes[0] = whole;
    else if (whole > extremes[1]) extremes[1] = whole;
  }
  const bytes = Buffer.alloc(values.length * width);
  for (let row = 0; row < values.length; row++)
    for (let i = 0; i < width; i++) bytes[row * width + i] = entries[values[row] * width + i];
  const bound = (whole: bigint): Buffer => writeWhole(Buffer.alloc(width), 0, type, whole);
  return { bytes, bounds: extremes && [bound(extremes[0]), bound(extremes[1])] };
}

function writeWhole(out: Buffer, at: number, { physical, width = 0 }: ParquetType, whole: bigint): Buffer {
  if (physical === 'INT32') out.writeInt32LE(Number(whole), at);
  else if (physical === 'INT64') out.writeBigInt64LE(BigInt.asIntN(64, whole), at);
  else {
    const hex = BigInt.asUintN(8 * width, whole).toString(16);
    out.write(hex.padStart(2 * width, '0'), at, 'hex');
  }
  return out;
}

/** Converts whole numbers, or timestamps to microseconds. Writing two halves avoids making a bigint of each. */
function toInt64(values: Float64Array, isTime: boolean): BigInt64Array {
  const wide = new BigInt64Array(values.length);
  const halves = new Int32Array(wide.buffer);
  for (let i = 0; i < values.length; i++) {
    const value = values[i];
    if (isTime && Math.abs(value) >= MAX_EXACT_TIMESTAMP)
      wide[i] = BigInt(Math.floor(value)) * 1000n + BigInt(microsPart(value));
    else {
      const whole = isTime ? Math.floor(value) * 1000 + microsPart(value) : value;
      const high = Math.floor(whole / 2 ** 32);
      halves[2 * i] = whole - high * 2 ** 32;
      halves[2 * i + 1] = high;
    }
  }
  return wide;
}
