// Converts the Parquet values that no column type holds to text, and back.

import { isUtf8 } from 'node:buffer';
import { bufferOf } from '../../base/bytes.js';
import type { TimeUnit } from '../../columns/logical-types.js';

export const NANOS_IN: Record<TimeUnit, number> = { ms: 1e6, us: 1e3, ns: 1 };

const HEX = /^\\x(?:[\da-f]{2})+$/;
const CLOCK = /^(\d\d):([0-5]\d):([0-5]\d)(?:\.(\d{1,9}))?$/;
const DAY_NANOS = 864e11;

const hexText = (bytes: Uint8Array): string => `\\x${bufferOf(bytes).toString('hex')}`;

/** Bytes that are not UTF-8 are written in hex, as PostgreSQL writes them. */
export function textOfBytes(bytes: Uint8Array): string {
  return isUtf8(bytes) ? bufferOf(bytes).toString() : hexText(bytes);
}

/** Text that looks like that hex is written in hex too, so no two values collide. Old writers store text as bytes. */
export function binaryText(bytes: Uint8Array): string {
  const text = textOfBytes(bytes);
  return HEX.test(text) ? hexText(bytes) : text;
}

export function parseBinary(text: string): Buffer {
  return HEX.test(text) ? Buffer.from(text.slice(2), 'hex') : Buffer.from(text);
}

/** Writes a time of day, with three, six or nine decimals if it has any. A count outside a day stays a count. */
export function clockText(count: number | bigint, unit: TimeUnit): string {
  const nanos = Number(count) * NANOS_IN[unit];
  if (nanos < 0 || nanos > DAY_NANOS) return String(count);
  const seconds = Math.floor(nanos / 1e9);
  const clock = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map((part) =>
    String(Math.floor(part)).padStart(2, '0'),
  );
  return `${clock.join(':')}.${String(nanos % 1e9).padStart(9, '0')}`.replace(/\.0{9}$|(?:000){1,2}$/, '');
}

/** Parses a time of day to nanoseconds. Other text gives NaN. */
export function parseClock(text: string): number {
  const [, hours, minutes, seconds, fraction = ''] = CLOCK.exec(text) ?? [];
  const nanos = ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * 1e9 + Number(fraction.padEnd(9, '0'));
  return nanos <= DAY_NANOS ? nanos : Number.NaN;
}
