import { DAY } from '../../base/time.js';

/** The number that a spreadsheet gives to 1 January 1970. */
export const SPREADSHEET_1970 = 25_569;

export const MONTH_NAMES =
  'January February March April May June July August September October November December'.split(' ');

/** A time as it was written. */
export interface WallTime {
  /** Whole milliseconds, as if the clock showed UTC. */
  millis: number;
  micros: number;
  /** The offset from UTC in milliseconds. NaN if the text names no zone. */
  offset: number;
}

/** The epoch milliseconds at which a date starts, or NaN if the calendar lacks it. */
export function dateMillis(year: number, month: number, day: number): number {
  const date = new Date(0);
  const millis = date.setUTCFullYear(year, month - 1, day);
  return date.getUTCMonth() === month - 1 && date.getUTCDate() === day ? millis : Number.NaN;
}

/** 24:00:00 and a leap second run over into what follows. */
export function clockMillis(hour: number, minute: number, second: number): number {
  const millis = ((hour * 60 + minute) * 60 + second) * 1000;
  return minute < 60 && second <= 60 && millis <= DAY ? millis : Number.NaN;
}
