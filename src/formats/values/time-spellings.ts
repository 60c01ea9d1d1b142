import { HOUR } from '../../base/time.js';
import { clockMillis, dateMillis, MONTH_NAMES, type WallTime } from './calendar.js';

const MONTHS = MONTH_NAMES.map((name) => name.toLowerCase());

// Hours from UTC. CST, IST and BST are left out, since each names several zones.
const ZONE_NAMES = new Map(
  Object.entries({ z: 0, ut: 0, utc: 0, gmt: 0, wet: 0, west: 1, cet: 1, cest: 2, eet: 2, eest: 3, jst: 9 }).concat(
    Object.entries({ est: -5, edt: -4, cdt: -5, mst: -7, mdt: -6, pst: -8, pdt: -7 }),
  ),
);

const CLOCK = String.raw`(?<hour>\d\d?)(?:[:.](?<minute>\d\d)(?:[:.](?<second>\d\d)(?:[.,:](?<fraction>\d+))?)?|(?= ?[ap]\.?m))(?: ?(?<half>[ap])\.?m\.?)?`;
const PACKED_CLOCK = String.raw`(?<hour>\d\d):?(?<minute>\d\d)(?::?(?<second>\d\d)(?:[.,](?<fraction>\d+))?)?`;
// Go writes a name after the offset, and then may add a reading of its monotonic clock.
const AFTER_OFFSET = String.raw`(?<=[+-]\d\d:?\d\d) (?:(?<later>[a-z]{3,5})|[a-z]+/[\w/+-]+|[+-]\d+)(?: m=[+-][\d.]+)?`;
const ZONE = String.raw`(?: ?(?<zone>[a-z]{1,5})?(?: ?(?<offset>[+-]\d\d?(?::?\d\d)?))?(?: utc|${AFTER_OFFSET}| ?\(.*\)|(?<=\d\d:\d\d|z)\[.*\])?)`;
const TIME = `(?:(?:t|[ _:]|, | at | - )${CLOCK}${ZONE})?`;
const WEEKDAY = '(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?';
const DAY_NUMBER = String.raw`(?<day>\d\d?)(?:st|nd|rd|th)?`;
const NAME = String.raw`(?<name>[a-z]{3,9})\.?`;

const SPELLINGS = [
  String.raw`(?<year>\d{4})[-/.](?<month>\d\d?)[-/.](?<day>\d\d?)${TIME}`,
  String.raw`(?<year>\d{4})(?<month>\d\d)(?<day>\d\d)(?:[t _-]?${PACKED_CLOCK}${ZONE})?`,
  String.raw`(?<year>\d{4})[-/. ](?<month>\d\d?)[-/. ](?<day>\d\d?)[t _]${PACKED_CLOCK}${ZONE}`,
  // This spelling comes from joining columns that each have one part of the time.
  String.raw`(?<year>\d{4}) (?<month>\d\d?) (?<day>\d\d?)(?: (?<hour>\d\d?)(?: (?<minute>\d\d?)(?: (?<second>\d\d?)(?:[.,](?<fraction>\d+))?)?)?)?`,
  String.raw`(?<day>\d\d?)\. ?(?<month>\d\d?)\. ?(?<year>\d{4})${TIME}`,
  String.raw`${WEEKDAY}(?<first>\d\d?)[-/.](?<other>\d\d?)[-/.](?<year>\d{4}|\d\d)${TIME}`,
  String.raw`${WEEKDAY}${DAY_NUMBER}\.?[-/ ]?${NAME},?[-/ ]?(?<year>\d{4}|\d\d)${TIME}`,
  String.raw`${WEEKDAY}${NAME}[- ]${DAY_NUMBER},?[- ](?<year>\d{4})${TIME}`,
  String.raw`${WEEKDAY}${NAME} ${DAY_NUMBER} ${CLOCK}${ZONE} (?<year>\d{4})`,
  String.raw`(?<year>\d{4})[-/ ]${NAME}[-/ ](?<day>\d\d?)${TIME}`,
].map((pattern) => new RegExp(`^${pattern}$`));

/** The readings of a time. They differ only for a date like 03/04/2024, and one that gives no date is absent. */
export interface TimeCandidates {
  readonly dayFirst?: WallTime;
  readonly monthFirst?: WallTime;
  /** Whether it is also unclear which number is the year, as in 03/04/05. */
  readonly shortYear?: boolean;
}

type TimeGroups = Partial<Record<string, string>>;

/** Parses the usual spellings of a date, with or without a time. */
export function parseUsualTime(cell: string): TimeCandidates {
  if (cell.length > 100) return {};
  const text = cell.trim().toLowerCase().replace(/\s+/g, ' ');
  for (const spelling of SPELLINGS) {
    const parts: TimeGroups | undefined = spelling.exec(text)?.groups;
    if (!parts) continue;
    if (parts.first === undefined) {
      const { name } = parts;
      const month = name ? MONTHS.findIndex((full) => full.startsWith(name)) + 1 : Number(parts.month);
      const time = wallTime(parts, month, Number(parts.day));
      return { dayFirst: time, monthFirst: time };
    }
    const first = Number(parts.first);
    const other = Number(parts.other);
    const dayFirst = wallTime(parts, other, first);
    const monthFirst = first === other ? dayFirst : wallTime(parts, first, other);
    return { dayFirst, monthFirst, shortYear: parts.year?.length === 2 };
  }
  return {};
}

export function looksLikeTime(cell: string): boolean {
  const { dayFirst, monthFirst } = parseUsualTime(cell);
  return (dayFirst ?? monthFirst) !== undefined;
}

function wallTime(parts: TimeGroups, month: number, day: number): WallTime | undefined {
  const written = Number(parts.year);
  const year = parts.year?.length === 2 ? written + (written < 70 ? 2000 : 1900) : written;
  let hour = Number(parts.hour ?? 0);
  if (parts.half) hour = hour > 12 ? Number.NaN : (hour % 12) + (parts.half === 'p' ? 12 : 0);
  const micros = microsOf(parts.fraction ?? '');
  const millis = dateMillis(year, month, day) + clockMillis(hour, Number(parts.minute ?? 0), Number(parts.second ?? 0));
  const offset = offsetOf(parts);
  if (Number.isNaN(millis) || offset === undefined) return undefined;
  return { millis: millis + Math.floor(micros / 1000), micros: micros % 1000, offset };
}

export function microsOf(fraction: string): number {
  return Number(fraction.slice(0, 6).padEnd(6, '0'));
}

/** NaN for a local time. An offset resolves an unknown or ambiguous zone name, but must not contradict a name. */
function offsetOf({ later, zone = later, offset }: TimeGroups): number | undefined {
  const named = zone === undefined ? Number.NaN : ZONE_NAMES.get(zone);
  if (offset === undefined) return named === undefined ? undefined : named * HOUR;
  const [, hours, minutes] =
    /^.(\d\d?):?(\d\d)?$/.exec(offset.length === 4 ? offset.replace(/\d/, '0$&') : offset) ?? [];
  // In a POSIX name like MSK-3 the sign is the other way round, so such a name is not read.
  if ((named === undefined && minutes === undefined) || !(Number(hours) < 24 && Number(minutes ?? 0) < 60))
    return undefined;
  const millis = (Number(hours) * 60 + Number(minutes ?? 0)) * (offset[0] === '-' ? -60_000 : 60_000);
  return named && named * HOUR !== millis ? undefined : millis;
}
