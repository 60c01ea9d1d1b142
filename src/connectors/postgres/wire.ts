// The binary formats of COPY that the sink writes. The server checks only a value's width, and would take a double's
// bits for a bigint. So a column is only ever sent the format of its own type. Each value follows its length.

import type { ByteWriter } from '../../base/bytes.js';
import { numberText } from '../../base/json.js';
import { DAY, exactIsoText } from '../../base/time.js';
import { shortestFloat } from '../../formats/avro/scalars.js';
import { binaryText } from '../../formats/parquet/spellings.js';

/** Times and dates count from the year 2000. */
export const EPOCH = Date.UTC(2000, 0, 1);

/** Writes the length, and returns where the value goes. Call it before reading `out.view`, which it may replace. */
export function startValue(out: ByteWriter, length: number): number {
  out.reserve(4 + length);
  out.view.setInt32(out.length, length);
  out.length += 4 + length;
  return out.length - length;
}

export function writeNull(out: ByteWriter): void {
  out.reserve(4);
  out.view.setInt32(out.length, -1);
  out.length += 4;
}

export function writeBoolean(out: ByteWriter, value: boolean): void {
  const at = startValue(out, 1);
  out.data[at] = value ? 1 : 0;
}

/** A number has to be a safe integer. It is written in two halves, since a bigint for each value would be slow. */
export function writeInteger(out: ByteWriter, bytes: number, value: number | bigint): void {
  const at = startValue(out, bytes);
  const { view } = out;
  if (bytes === 2) view.setInt16(at, Number(value));
  else if (bytes === 4) view.setInt32(at, Number(value));
  else if (typeof value === 'bigint') view.setBigInt64(at, value);
  else {
    view.setInt32(at, Math.floor(value / 2 ** 32));
    view.setUint32(at + 4, value >>> 0);
  }
}

export function writeFloat(out: ByteWriter, bytes: number, value: number): void {
  const at = startValue(out, bytes);
  if (bytes === 4) out.view.setFloat32(at, value);
  else out.view.setFloat64(at, value);
}

export function writeBytes(out: ByteWriter, bytes: Uint8Array): void {
  const at = startValue(out, bytes.length);
  out.data.set(bytes, at);
}

export function writeText(out: ByteWriter, text: string): void {
  const at = startValue(out, 0);
  out.text(text);
  out.view.setInt32(at - 4, out.length - at);
}

function timeText(bytes: Buffer): string {
  const micros = bytes.readBigInt64BE();
  return exactIsoText(EPOCH + Number(micros / 1000n), Number(micros % 1000n) * 1000);
}

/** Reads a value of each format as exact text. The names are the types', and are stored in receipts. */
export const WIRE_TEXT = {
  bool: (bytes) => String(bytes[0] === 1),
  int2: (bytes) => String(bytes.readInt16BE()),
  int4: (bytes) => String(bytes.readInt32BE()),
  int8: (bytes) => String(bytes.readBigInt64BE()),
  float4: (bytes) => numberText(shortestFloat(bytes.readFloatBE())),
  float8: (bytes) => numberText(bytes.readDoubleBE()),
  timestamptz: timeText,
  timestamp: (bytes) => timeText(bytes).slice(0, -1),
  date: (bytes) => exactIsoText(EPOCH + bytes.readInt32BE() * DAY, 0).slice(0, 10),
  uuid: (bytes) => bytes.toString('hex').replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'),
  bytea: binaryText,
  text: (bytes) => bytes.toString(),
} satisfies Record<string, (bytes: Buffer) => string>;

export type Wire = keyof typeof WIRE_TEXT;

/** Every other type travels as text, and the server casts it. */
export const wireOf = (type: string): Wire => (Object.hasOwn(WIRE_TEXT, type) ? (type as Wire) : 'text');

/** Whether a column of this type reads the format that `wireOf` gives, with no cast. */
export const readsWire = (type: string): boolean =>
  Object.hasOwn(WIRE_TEXT, type) || ['varchar', 'bpchar', 'json', 'enum'].includes(type);
