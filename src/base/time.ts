/** A timestamp is epoch milliseconds whose fraction keeps microseconds. */
export const MAX_TIMESTAMP = 8.64e15;
export const NEVER = Number.POSITIVE_INFINITY;
export const HOUR = 3_600_000;
export const DAY = 24 * HOUR;

/** Up to this timestamp, a count of microseconds is a safe integer. */
export const MAX_EXACT_TIMESTAMP = 9e12;

/** Uses a single division, so that one instant gives one double however it was spelt. */
export function timestampOf(millis: number, micros: number): number {
  return Math.abs(millis) < MAX_EXACT_TIMESTAMP ? (millis * 1000 + micros) / 1000 : millis + micros / 1000;
}

export function timestampOfMicros(micros: bigint): number {
  return timestampOf(Number(micros / 1000n), Number(micros % 1000n));
}

export function timestampOfNanos(nanos: bigint): number {
  return timestampOfMicros(nanos / 1000n - (nanos % 1000n < 0n ? 1n : 0n));
}

/** The microseconds past the whole millisecond: from 0 to 1000, the latter where rounding carries. */
export function microsPart(timestamp: number): number {
  return Math.round((timestamp - Math.floor(timestamp)) * 1000);
}

export function roundToMicros(timestamp: number): number {
  return timestampOf(Math.floor(timestamp), microsPart(timestamp));
}

const MINUTE = 60_000;
let lastMinute = { start: 0, text: '1970-01-01T00:00:' };

/** Caches the text of the minute, since neighbouring times mostly share it and a Date is slow. */
function wholeMillisText(millis: number): string {
  const start = Math.floor(millis / MINUTE) * MINUTE;
  if (start !== lastMinute.start) lastMinute = { start, text: new Date(start).toISOString().slice(0, -7) };
  const digits = String(100_000 + millis - start);
  return `${lastMinute.text}${digits.slice(1, 3)}.${digits.slice(3)}`;
}

const YEAR_10000 = 253_402_300_800_000;

/**
 * The usual "end of time" is 9999-12-31 23:59:59.999999, whose nearest double is in the year 10000. This gives the
 * nanoseconds that bring it back.
 */
export function endOfTimeNanos(timestamp: number): number {
  return timestamp === YEAR_10000 ? -1000 : 0;
}

/** ISO 8601 in UTC, with six decimals only where the time has microseconds. */
export function isoText(timestamp: number): string {
  return exactIsoText(timestamp, endOfTimeNanos(timestamp));
}

/** Like `isoText`, for the time `nanos` after `timestamp`. It may take nine decimals. */
export function exactIsoText(timestamp: number, nanos: number): string {
  const past = microsPart(timestamp) * 1000 + nanos;
  const carried = Math.floor(past / 1e6);
  const rest = past - carried * 1e6;
  const text = wholeMillisText(Math.floor(timestamp) + carried);
  if (rest === 0) return `${text}Z`;
  return `${text}${rest % 1000 === 0 ? String(rest / 1000).padStart(3, '0') : String(rest).padStart(6, '0')}Z`;
}

/** The nanoseconds since 1970 that a timestamp stands for. */
export function nanosOf(timestamp: number): bigint {
  return BigInt(Math.floor(timestamp)) * 1_000_000n + BigInt(microsPart(timestamp) * 1000);
}

/** The processing time that timeouts are measured by. It follows the clock, but never runs backwards. */
export function monotonicTime({ clock, setBack = 0 }: { readonly clock: number; readonly setBack?: number }): number {
  return clock + setBack;
}

/** The newest time up to `limit`, the number of rows past that limit, and the first such row. */
export function surveyTimes(times: Float64Array, limit: number): { newest: number; future: number; example: number } {
  let newest = Number.NEGATIVE_INFINITY;
  let future = 0;
  let example = 0;
  for (let row = times.length - 1; row >= 0; row--) {
    if (times[row] > limit) {
      future++;
      example = row;
    } else if (times[row] > newest) newest = times[row];
  }
  return { newest, future, example };
}

export function oldestOf(times: Float64Array): number {
  let oldest = NEVER;
  for (let i = 0; i < times.length; i++) if (times[i] < oldest) oldest = times[i];
  return oldest;
}
