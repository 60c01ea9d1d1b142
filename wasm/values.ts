import { EMPTY } from '../src/formats/constants';
import { endOf, kindOf, startOf } from './memory';

const POWERS = memory.data<f64>([
  1, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18,
]);
const NO_DATE = i64.MIN_VALUE;

function digitAt(at: usize): u32 {
  return u32(load<u8>(at)) - 0x30;
}

/** The result is exact, because the digits and the power of ten both are, and one division rounds once. */
function plainNumber(start: usize, end: usize, mark: i32): f64 {
  const first = load<u8>(start) === 0x2d ? start + 1 : start;
  if (end - first > 19) return f64.NaN;
  let digits: u64 = 0;
  let markAt = end;
  for (let at = first; at < end; at++) {
    if (digitAt(at) <= 9) digits = digits * 10 + digitAt(at);
    else if (i32(load<u8>(at)) === mark && markAt === end && at + 1 < end) markAt = at;
    else return f64.NaN;
  }
  if (markAt <= first || digits >= u64(1) << 53 || (digitAt(first) === 0 && markAt > first + 1)) return f64.NaN;
  const size = markAt === end ? f64(i64(digits)) : f64(i64(digits)) / load<f64>(POWERS + 8 * (end - markAt - 1));
  return first === start ? size : -size;
}

/** Like `plainNumber` for up to eight bytes and no sign, without a loop. Any other number gives NaN. */
function shortNumber(start: usize, length: i32, mark: i32): f64 {
  const bytes = load<u64>(start);
  const markAt = min(length, ctz(i8x16.bitmask(i8x16.eq(i64x2.splat(bytes), i8x16.splat(i8(mark)))) | 0x100));
  const hasMark = i32(markAt < length);
  if (markAt === 0 || markAt === length - 1 || ((bytes & 0xff) === 0x30 && markAt > 1)) return f64.NaN;
  // The digits after the mark move down over it, and then all move to the top, which puts zeros before them.
  const before = ~u64(0) >>> u64(64 - 8 * markAt);
  let digits =
    (((bytes & before) | ((bytes >>> 8) & ~before)) ^ 0x3030303030303030) << u64(64 - 8 * (length - hasMark));
  if (((digits | (digits + 0x0606060606060606)) & 0xf0f0f0f0f0f0f0f0) !== 0) return f64.NaN;
  digits = (digits * 10 + (digits >>> 8)) & 0x00ff00ff00ff00ff;
  digits = (digits * 100 + (digits >>> 16)) & 0x0000ffff0000ffff;
  return f64(i32(digits & 0xffff) * 10_000 + i32(digits >>> 32)) / load<f64>(POWERS + 8 * (length - markAt - hasMark));
}

/** Reads numbers like -12.5, with `mark` for the point. Any other cell gives NaN. Returns the number of NaNs. */
export function readPlainNumbers(cells: usize, count: i32, values: usize, mark: i32): i32 {
  let others = 0;
  for (let record = 0; record < count; record++) {
    let value = f64.NaN;
    if (inline.always(kindOf(cells, count, record)) > EMPTY) {
      const start = startOf(cells, record);
      const end = endOf(cells, count, record);
      if (end - start - 1 < 8) value = inline.always(shortNumber(start, i32(end - start), mark));
      if (isNaN(value)) value = plainNumber(start, end, mark);
    }
    store<f64>(values + 8 * record, value);
    others += i32(isNaN(value));
  }
  return others;
}

/** Reads two digits. Anything else gives a number that is too large for any part of a time. */
function pairAt(at: usize): u32 {
  return digitAt(at) <= 9 && digitAt(at + 1) <= 9 ? digitAt(at) * 10 + digitAt(at + 1) : 100_000;
}

/** The days from 1970 to a date like 2024-01-31. Years count from March, which puts the leap day last. */
function daysAt(at: usize): i64 {
  const year = pairAt(at) * 100 + pairAt(at + 2);
  const month = pairAt(at + 5);
  const day = pairAt(at + 8);
  if (year > 9999 || month - 1 > 11 || load<u8>(at, 4) !== 0x2d || load<u8>(at, 7) !== 0x2d) return NO_DATE;
  const isLeap = year % 4 === 0 && (year % 100 !== 0 || year % 400 === 0);
  if (day - 1 >= (month === 2 ? 28 + u32(isLeap) : 30 + ((month + (month >> 3)) & 1))) return NO_DATE;
  const years = year + 400 - u32(month < 3);
  const inYear = (153 * ((month + 9) % 12) + 2) / 5 + day - 1;
  return i64(years * 365 + years / 4 - years / 100 + years / 400 + inYear) - 865_565;
}

// Neighbouring rows share their date, so the last one is kept.
let dateHead: u64 = 0;
let dateTail: u16 = 0;
let dateDays: i64 = NO_DATE;
let isLocal = false;

/** The seconds of a time like 12:00:00, or -1. Its eight bytes are checked and read as one number. */
function secondsAt(at: usize): i32 {
  const digits = load<u64>(at) ^ 0x30303a30303a3030;
  // A digit above 9 carries into the high half of its byte, and a colon must have left nothing.
  if (((digits | (digits + 0x0606000606000606)) & 0xf0f0fff0f0fff0f0) !== 0) return -1;
  const pairs = digits * 10 + (digits >>> 8);
  const hour = i32(pairs) & 0xff;
  const minute = i32(pairs >>> 24) & 0xff;
  const second = i32(pairs >>> 48) & 0xff;
  return hour > 23 || minute > 59 || second > 59 ? -1 : (hour * 60 + minute) * 60 + second;
}

function isoTime(start: usize, end: usize): f64 {
  if (end - start < 19 || (load<u8>(start, 10) !== 0x54 && load<u8>(start, 10) !== 0x20)) return f64.NaN;
  if (load<u64>(start) !== dateHead || load<u16>(start, 8) !== dateTail) {
    dateHead = load<u64>(start);
    dateTail = load<u16>(start, 8);
    dateDays = daysAt(start);
  }
  const inDay = inline.always(secondsAt(start + 11));
  if (inDay < 0 || dateDays === NO_DATE) return f64.NaN;
  let at = start + 19;
  let micros: u32 = 0;
  if (at + 1 < end && load<u8>(at) === 0x2e && digitAt(at + 1) <= 9) {
    let weight: u32 = 100_000;
    // Milliseconds are the usual fraction.
    if (at + 3 < end && digitAt(at + 2) <= 9 && digitAt(at + 3) <= 9) {
      micros = digitAt(at + 1) * 100_000 + digitAt(at + 2) * 10_000 + digitAt(at + 3) * 1000;
      weight = 100;
      at += 3;
    }
    for (at++; at < end && digitAt(at) <= 9; at++, weight /= 10) micros += digitAt(at) * weight;
  }
  let seconds = dateDays * 86_400 + i64(inDay);
  isLocal = at === end;
  if (at + 6 === end && load<u8>(at, 3) === 0x3a && (load<u8>(at) === 0x2b || load<u8>(at) === 0x2d)) {
    if (pairAt(at + 1) > 23 || pairAt(at + 4) > 59) return f64.NaN;
    seconds += i64(pairAt(at + 1) * 60 + pairAt(at + 4)) * (load<u8>(at) === 0x2b ? -60 : 60);
  } else if (!isLocal && (at + 1 !== end || load<u8>(at) !== 0x5a)) return f64.NaN;
  // Past this bound, microseconds are no longer exact, and the general path rounds them.
  return abs(seconds) < 9_000_000_000 ? f64(seconds * 1_000_000 + micros) / 1000 : f64.NaN;
}

/**
 * Reads times like 2024-01-31T12:00:00, with any fraction and offset. A time without an offset is read as UTC, and
 * flagged in `local`. Any other cell gives NaN. Returns the number of NaNs.
 */
export function readIsoTimes(cells: usize, count: i32, values: usize, local: usize): i32 {
  let others = 0;
  for (let record = 0; record < count; record++) {
    const value =
      kindOf(cells, count, record) > EMPTY
        ? inline.always(isoTime(startOf(cells, record), endOf(cells, count, record)))
        : f64.NaN;
    store<f64>(values + 8 * record, value);
    store<bool>(local + record, isLocal);
    others += i32(isNaN(value));
  }
  return others;
}
