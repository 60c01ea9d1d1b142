import { DAY } from '../../base/time.js';

/** A time as it was written. */
export interface WallTime {
  /** Whole milliseconds, as if the clock showed UTC. */
  millis: number;
  micros: number;
  /** In milliseconds. NaN where the text names no zone. */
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

/** Two digits, or a number so far below zero that any sum with it is too. */
function pair(data: Uint8Array, at: number): number {
  const tens = data[at] - 0x30;
  const ones = data[at + 1] - 0x30;
  return tens >>> 0 <= 9 && ones >>> 0 <= 9 ? tens * 10 + ones : -1e6;
}

/** Reads `2024-01-31T12:00:00`, with any fraction and offset, straight from bytes. */
export class IsoReader implements WallTime {
  millis = 0.5;
  micros = 0;
  offset = 0.5;
  // Neighbouring rows share their date, so the last one is kept, as its ten bytes.
  private dateHead = 0;
  private dateMiddle = 0;
  private dateTail = 0;
  private date = Number.NaN;

  read(data: Uint8Array, view: DataView, start: number, end: number): boolean {
    if (end - start < 19 || data[start + 13] !== 0x3a || data[start + 16] !== 0x3a) return false;
    if (data[start + 10] !== 0x54 && data[start + 10] !== 0x20) return false;
    const head = view.getInt32(start, true);
    const middle = view.getInt32(start + 4, true);
    const tail = view.getUint16(start + 8, true);
    if (head !== this.dateHead || middle !== this.dateMiddle || tail !== this.dateTail) {
      this.dateHead = head;
      this.dateMiddle = middle;
      this.dateTail = tail;
      this.date = isoDate(data, start);
    }
    const hour = pair(data, start + 11);
    const minute = pair(data, start + 14);
    const second = pair(data, start + 17);
    if (hour >>> 0 > 23 || minute >>> 0 > 59 || second >>> 0 > 59 || Number.isNaN(this.date)) return false;
    let at = start + 19;
    let micros = 0;
    if (at + 1 < end && data[at] === 0x2e) {
      for (at++; at < end && (data[at] - 0x30) >>> 0 <= 9; at++)
        if (at < start + 26) micros += (data[at] - 0x30) * PLACES[at - start - 20];
    }
    const millis = (micros / 1000) | 0;
    this.millis = this.date + ((hour * 60 + minute) * 60 + second) * 1000 + millis;
    this.micros = micros - millis * 1000;
    return this.readOffset(data, at, end);
  }

  private readOffset(data: Uint8Array, at: number, end: number): boolean {
    if (at === end) this.offset = Number.NaN;
    else if (at + 1 === end && data[at] === 0x5a) this.offset = 0;
    else {
      if (at + 6 !== end || data[at + 3] !== 0x3a || (data[at] !== 0x2b && data[at] !== 0x2d)) return false;
      const hours = pair(data, at + 1);
      const minutes = pair(data, at + 4);
      if (hours >>> 0 > 23 || minutes >>> 0 > 59) return false;
      this.offset = (hours * 60 + minutes) * (data[at] === 0x2b ? 60_000 : -60_000);
    }
    return true;
  }
}

const PLACES = Int32Array.of(100_000, 10_000, 1000, 100, 10, 1);

function isoDate(data: Uint8Array, start: number): number {
  const year = pair(data, start) * 100 + pair(data, start + 2);
  if (year < 0 || data[start + 4] !== 0x2d || data[start + 7] !== 0x2d) return Number.NaN;
  return dateMillis(year, pair(data, start + 5), pair(data, start + 8));
}
