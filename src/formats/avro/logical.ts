import type { ByteWriter } from '../../base/bytes.js';
import { decimalText, isLongDecimal } from '../../base/decimals.js';
import { DAY } from '../../base/time.js';
import { QUOTE } from '../constants.js';
import { invalidAvro, type Transcoder } from './cursor.js';
import { type WriteBytes, writeAscii, writeBase64 } from './scalars.js';
import type { Attributes } from './schema.js';

// The years 0 to 9999, which are those that the time reader takes.
const FIRST_DAY = -719_528;
const LAST_DAY = 2_932_896;
const DAY_SECONDS = DAY / 1000;
const FRACTION_DIGITS = { millis: 3, micros: 6, nanos: 9 };
// Turning bytes into digits takes more than linear time.
const MAX_PRECISION = 1000;
const MAX_DECIMAL_BYTES = 512;

/** Spells a day's date after an opening quote. The last day is cached, since the next value mostly shares it. */
function cachedDateText(): (day: number) => string {
  let lastDay = Number.NaN;
  let text = '';
  return (day) => {
    if (day !== lastDay) [lastDay, text] = [day, `"${new Date(day * DAY).toISOString().slice(0, 10)}`];
    return text;
  };
}

/** Writes a time that is out of range in words, since a bare count would be read as a time in another unit. */
function writeFarTime(count: number | bigint, unit: string, out: ByteWriter): void {
  writeAscii(`"${count} ${unit} since 1970"`, out);
}

function writePart(separator: string, value: number, digits: number, out: ByteWriter): void {
  out.reserve(digits + 1);
  const { data, length } = out;
  data[length] = separator.charCodeAt(0);
  for (let i = digits, rest = value | 0; i > 0; i--, rest = (rest / 10) | 0) data[length + i] = 0x30 + (rest % 10);
  out.length += digits + 1;
}

export function dateTranscoder(): Transcoder {
  const dateText = cachedDateText();
  return (from, out) => {
    const day = from.int();
    if (day < FIRST_DAY || day > LAST_DAY) return writeFarTime(day, 'days', out);
    writeAscii(dateText(day), out);
    out.byte(QUOTE);
  };
}

/** Undefined if the logical type of this long is no timestamp. */
export function timestampTranscoder({ logicalType }: Attributes): Transcoder | undefined {
  const match = typeof logicalType === 'string' && /^(local-)?timestamp-(millis|micros|nanos)$/.exec(logicalType);
  if (!match) return undefined;
  const unit = match[2] as keyof typeof FRACTION_DIGITS;
  const digits = FRACTION_DIGITS[unit];
  const perSecond = 10 ** digits;
  const bigPerSecond = BigInt(perSecond);
  const ending = match[1] ? '"' : 'Z"';
  const dateText = cachedDateText();
  return (from, out) => {
    const count = from.long();
    const rest = typeof count === 'number' ? count % perSecond : Number(count % bigPerSecond);
    const whole = typeof count === 'number' ? (count - rest) / perSecond : Number(count / bigPerSecond);
    // Before 1970 too, the fraction counts forwards from its second.
    const seconds = rest < 0 ? whole - 1 : whole;
    const day = Math.floor(seconds / DAY_SECONDS);
    if (day < FIRST_DAY || day > LAST_DAY) return writeFarTime(count, unit, out);
    const second = seconds - day * DAY_SECONDS;
    writeAscii(dateText(day), out);
    writePart('T', second / 3600, 2, out);
    writePart(':', (second % 3600) / 60, 2, out);
    writePart(':', second % 60, 2, out);
    writePart('.', rest < 0 ? rest + perSecond : rest, digits, out);
    writeAscii(ending, out);
  };
}

function decimalWriter(scale: number): WriteBytes {
  return (from, size, out) => {
    const start = from.skip(size);
    if (size === 0 || size > MAX_DECIMAL_BYTES) throw invalidAvro(`a decimal has ${size} bytes`);
    const unscaled =
      size <= 6
        ? from.data.readIntBE(start, size)
        : BigInt.asIntN(8 * size, BigInt(`0x${from.data.toString('hex', start, from.at)}`));
    const text = decimalText(unscaled, scale);
    // As a number, an inferred column would round it, and two amounts could become one.
    writeAscii(isLongDecimal(text) ? `"${text}"` : text, out);
  };
}

const writeUuid: WriteBytes = (from, size, out) => {
  const hex = from.data.toString('hex', from.skip(size), from.at);
  writeAscii(hex.replace(/^(.{8})(.{4})(.{4})(.{4})(.*)/, '"$1-$2-$3-$4-$5"'), out);
};

function isWithin(value: unknown, min: number, max: number): value is number {
  return typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max;
}

/** For bytes and fixed. As the specification asks, a logical type that is unknown or invalid is ignored. */
export function bytesWriter({ type, logicalType, precision, scale = 0, size }: Attributes): WriteBytes {
  if (logicalType === 'decimal' && isWithin(precision, 1, MAX_PRECISION) && isWithin(scale, 0, precision))
    return decimalWriter(scale);
  return logicalType === 'uuid' && type === 'fixed' && size === 16 ? writeUuid : writeBase64;
}
