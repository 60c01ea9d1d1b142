// Converts a value's text for a column. The server would round, cut or misread many values that do not fit.

import type { ByteWriter } from '../../base/bytes.js';
import { exactSpelling, splitDecimal } from '../../base/decimals.js';
import { DAY } from '../../base/time.js';
import type { FieldType, ValueType } from '../../columns/batch.js';
import { shortestFloat } from '../../formats/avro/scalars.js';
import { parseBinary } from '../../formats/parquet/spellings.js';
import { Zone } from '../../formats/values/zone.js';
import { hasDigits, NUMBER, readTime, showsAs, wholeOf } from '../exact-values.js';
import type { ColumnType } from './catalog.js';
import { MAX_NAME_BYTES } from './sql.js';
import { EPOCH, writeBoolean, writeBytes, writeFloat, writeInteger, writeText } from './wire.js';

/** Writes a value in the column's wire format. False if the column cannot hold it. */
export type Converter = (out: ByteWriter, text: string) => boolean;

const UUID = /^(?:[\da-f]{8}(?:-[\da-f]{4}){3}-[\da-f]{12}|[\da-f]{32})$/i;
/** A modifier of a length or a precision counts a header of four bytes too. */
const HEADER = 4;

export const TEXT_TYPES = ['text', 'varchar', 'bpchar'];
export const INTEGER_BYTES: Readonly<Record<string, number | undefined>> = { int2: 2, int4: 4, int8: 8 };
const NUMBER_TYPES = [...Object.keys(INTEGER_BYTES), 'float4', 'float8', 'numeric', 'money'];

export const maxLengthOf = ({ modifier }: ColumnType): number =>
  modifier < 0 ? Number.POSITIVE_INFINITY : modifier - HEADER;

/** The microseconds in the smallest step of a timestamp column. */
export const microsStepOf = ({ modifier }: ColumnType): number => (modifier < 0 ? 1 : 10 ** (6 - modifier));

function converter<T>(parse: (text: string) => T | undefined, write: (out: ByteWriter, value: T) => void): Converter {
  return (out, text) => {
    const value = parse(text);
    if (value !== undefined) write(out, value);
    return value !== undefined;
  };
}

const textIf = (fits: (text: string) => boolean): Converter =>
  converter((text) => (!text.includes('\0') && fits(text) ? text : undefined), writeText);

function toInteger(from: FieldType, bytes: number): Converter {
  const end = 2 ** (8 * bytes - 1);
  const parse = (text: string): number | bigint | undefined => {
    const value = wholeOf(text, from);
    return value !== undefined && value >= -end && value < end ? value : undefined;
  };
  return converter(parse, (out, value) => writeInteger(out, bytes, value));
}

function toFloat(from: FieldType, bytes: number): Converter {
  const parse = (text: string): number | undefined => {
    const stored = bytes === 4 ? Math.fround(Number(text)) : Number(text);
    if (!hasDigits(text)) return stored;
    if (!NUMBER.test(text) || !showsAs(stored, text)) return undefined;
    // The zeros at the end of a whole number count too: 2147483650 would be stored as 2147483648.
    const whole = Math.abs(stored) < 2 ** 24 ? undefined : wholeOf(text, from);
    if (whole === undefined || BigInt(whole) === BigInt(stored)) return stored;
    return exactSpelling(String(bytes === 4 ? shortestFloat(stored) : stored)) === exactSpelling(text)
      ? stored
      : undefined;
  };
  return converter(parse, (out, value) => writeFloat(out, bytes, value));
}

function fitsDecimal(text: string, precision: number, scale: number): boolean {
  const parts = NUMBER.test(text) ? splitDecimal(text, scale) : undefined;
  return parts?.rest === '' && String(parts.whole).replace('-', '').length <= precision;
}

function toNumeric({ modifier }: ColumnType): Converter {
  if (modifier < 0) return textIf((text) => NUMBER.test(text) || !hasDigits(text));
  // The scale has eleven bits, with a sign.
  const [precision, scale] = [(modifier - HEADER) >> 16, ((modifier - HEADER) << 21) >> 21];
  return textIf((text) => text === 'NaN' || fitsDecimal(text, precision, scale));
}

/** A time without a zone is read in `zone`. A column without a zone keeps such a time as it is, and any other in UTC. */
function toTimestamp(type: ColumnType, zone: Zone | undefined): Converter {
  const step = microsStepOf(type);
  const parse = (text: string): bigint | undefined => {
    const time = readTime(text);
    if (!time || /[1-9]/.test(time.fraction.slice(6))) return undefined;
    const micros = Number(time.fraction.slice(0, 6).padEnd(6, '0'));
    const isLocal = Number.isNaN(time.offset);
    const millis = isLocal ? (zone?.instantOf(time.wall) ?? time.wall) : time.wall - time.offset;
    // The instant is NaN for a zone that only the server knows.
    if (micros % step !== 0 || Number.isNaN(millis) || (isLocal && zone?.wasSkipped)) return undefined;
    return BigInt(millis - EPOCH) * 1000n + BigInt(micros);
  };
  return converter(parse, (out, value) => writeInteger(out, 8, value));
}

function parseDate(text: string): number | undefined {
  const time = readTime(text);
  return time && time.wall % DAY === 0 && !/[1-9]/.test(time.fraction) ? (time.wall - EPOCH) / DAY : undefined;
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

/** jsonb keeps its strings as text, which can hold neither NUL nor half a surrogate pair. */
function fitsJsonb(json: string): boolean {
  if (!/\\u(?:0000|d[89a-f])/i.test(json)) return true;
  const rest = json.replace(/\\ud[89ab][\da-f]{2}\\ud[c-f][\da-f]{2}|\\[^u]/gi, '');
  return !/\\u(?:0000|d[89a-f])/i.test(rest);
}

function toJson(from: FieldType, { name }: ColumnType): Converter {
  const isChecked = from === 'json' || from === 'timestamp';
  const convert = textIf((text) => (isChecked || isJson(text)) && (name === 'json' || fitsJsonb(text)));
  return from === 'timestamp' ? (out, text) => convert(out, `"${text}"`) : convert;
}

function toScalar(from: FieldType, type: ColumnType, zone: string): Converter {
  switch (type.name) {
    case 'bool':
      return converter(
        (text) => (/^(?:true|false|[tf10])$/i.test(text) ? /^[t1]/i.test(text) : undefined),
        writeBoolean,
      );
    case 'int2':
    case 'int4':
    case 'int8':
      return toInteger(from, INTEGER_BYTES[type.name] as number);
    case 'float4':
    case 'float8':
      return toFloat(from, type.name === 'float4' ? 4 : 8);
    case 'numeric':
      return toNumeric(type);
    case 'money':
      return textIf((text) => fitsDecimal(text, 19, 2));
    case 'timestamp':
      return toTimestamp(type, undefined);
    case 'timestamptz':
      return toTimestamp(type, /^(?:Etc\/)?(?:UTC|GMT)$/.test(zone) ? undefined : new Zone(zone));
    case 'date':
      return converter(parseDate, (out, days) => writeInteger(out, 4, days));
    case 'uuid':
      return converter(
        (text) => (UUID.test(text) ? Buffer.from(text.replaceAll('-', ''), 'hex') : undefined),
        writeBytes,
      );
    case 'bytea':
      return converter(parseBinary, writeBytes);
    case 'enum': {
      const labels = new Set(type.labels);
      return textIf((text) => labels.has(text));
    }
    case 'name':
      return textIf((text) => Buffer.byteLength(text) <= MAX_NAME_BYTES);
    case 'char':
      return textIf((text) => Buffer.byteLength(text) <= 1);
    case 'time':
    case 'timetz':
    case 'interval':
      return textIf((text) => !/\.\d{6}0*[1-9]|\bnow\b/i.test(text));
    default:
      return textIf(() => true);
  }
}

/** Undefined if the column takes no value of the field's type. `zone` is the session's. */
export function converterFor({ type: from }: ValueType, type: ColumnType, zone: string): Converter | undefined {
  const isNumber = NUMBER_TYPES.includes(type.name);
  if (TEXT_TYPES.includes(type.name)) {
    const limit = maxLengthOf(type);
    return textIf((text) => text.length <= limit || (text.length <= 2 * limit && [...text].length <= limit));
  }
  if (type.name === 'json' || type.name === 'jsonb') return toJson(from, type);
  if (from === 'timestamp' && (isNumber || /^(?:bool|uuid|time|timetz|interval)$/.test(type.name))) return undefined;
  const convert = toScalar(from, type, zone);
  if (from === 'boolean' && isNumber) return toNumberOfBoolean(toScalar('int', type, zone));
  return from === 'json' ? (out, text) => convert(out, text[0] === '"' ? JSON.parse(text) : text) : convert;
}

const toNumberOfBoolean =
  (convert: Converter): Converter =>
  (out, text) =>
    convert(out, text === 'true' ? '1' : '0');

const NATURAL_TYPES: Record<FieldType, string> = {
  string: 'text',
  json: 'jsonb',
  boolean: 'boolean',
  int: 'bigint',
  bigint: 'bigint',
  double: 'double precision',
  timestamp: 'timestamptz',
};

/** The column type that holds a field's values. */
export function naturalType({ type, logical }: ValueType): string {
  switch (logical?.kind) {
    case 'decimal':
      return `numeric(${logical.precision}, ${logical.scale})`;
    case 'timestamp':
      return logical.unit === 'day' ? 'date' : logical.isLocal ? 'timestamp' : 'timestamptz';
    case 'binary':
      return 'bytea';
    case 'date':
    case 'uuid':
      return logical.kind;
    default:
      return NATURAL_TYPES[type];
  }
}
