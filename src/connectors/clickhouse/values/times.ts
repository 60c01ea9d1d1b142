import { exactIsoText } from '../../../base/time.js';
import type { FieldType } from '../../../columns/batch.js';
import { Zone } from '../../../formats/values/zone.js';
import { readTime } from '../../exact-values.js';
import type { Features } from '../features.js';
import { unquote } from '../sql.js';
import type { ColumnType, Converter } from './types.js';

/** A column's first time, and a prefix of its last. The server would clamp any time outside that range. */
function rangeOf({ name, args }: ColumnType, { firstDay, lastDay }: Features): [first: string, last: string] {
  if (name === 'Date') return ['1970-01-01', '2149-06-06'];
  if (name === 'DateTime') return ['1970-01-01', '2106-02-07T06:28:15'];
  // At precisions 8 and 9, the 64 bits of a tick count end the range sooner.
  const last = { 8: '4892-10-06', 9: '2262-04-11T23:47:15' }[args[0]] ?? lastDay;
  const first = args[0] === '9' ? '1677-09-22' : firstDay;
  return [first > firstDay ? first : firstDay, last < lastDay ? last : lastDay];
}

export const isDateType = ({ name }: ColumnType): boolean => /^Date(32|Time|Time64)?$/.test(name);

export function toDate(from: FieldType, type: ColumnType, features: Features): Converter {
  const [first, last] = rangeOf(type, features);
  // ISO times sort as text, and those with a sign before the year sort first.
  const isInRange = (iso: string): boolean => iso >= first && (iso < last || iso.startsWith(last));
  const hasClock = type.name.startsWith('DateTime');
  const decimals = type.name === 'DateTime64' ? Number(type.args[0]) : 0;
  const length = hasClock ? 19 + (decimals && decimals + 1) : 10;
  const fit = (iso: string, utcSuffix: string): string | undefined => {
    // Before 1970 in any zone, an older server subtracts a fraction that it should add.
    const kept = features.parsesExactly || iso >= (utcSuffix ? '1970' : '1970-01-02') ? length : Math.min(19, length);
    if (!isInRange(iso) || /[1-9]/.test(iso.slice(kept))) return undefined;
    return `"${iso.slice(0, length)}${hasClock ? utcSuffix : ''}"`;
  };
  if (from === 'timestamp') return (text) => fit(text.slice(0, -1), 'Z');

  const zone = new Zone(unquote(type.args.find((arg) => arg.startsWith("'")) ?? features.zone));
  return (text) => {
    const time = readTime(text);
    if (!time) return undefined;
    const isoAt = (millis: number): string => `${exactIsoText(millis, 0).slice(0, 19)}.${time.fraction || '0'}`;
    if (!hasClock) return fit(isoAt(time.wall), '');
    if (!Number.isNaN(time.offset)) return fit(isoAt(time.wall - time.offset), 'Z');
    // The server reads the time in the column's zone, and would move a time that the clocks skipped there.
    const instant = zone.name === 'UTC' ? time.wall : zone.instantOf(time.wall);
    // The instant is NaN for a zone that only the server knows.
    if (zone.wasSkipped || (Math.abs(instant - time.wall) > 0 && !isInRange(isoAt(instant)))) return undefined;
    return fit(isoAt(time.wall), '');
  };
}

/** For `Time` and `Time64`, which hold a time of day or a duration. */
export function toClock({ args }: ColumnType): Converter {
  const decimals = Number(args[0] ?? 0);
  return (text) => {
    const [, sign, hours, rest, fraction = ''] = /^(-?)(\d{1,3})(:[0-5]\d:[0-5]\d)(?:\.(\d+))?$/.exec(text) ?? [];
    if (hours === undefined || /[1-9]/.test(fraction.slice(decimals))) return undefined;
    return `"${sign}${hours.padStart(2, '0')}${rest}${decimals ? `.${fraction.padEnd(decimals, '0').slice(0, decimals)}` : ''}"`;
  };
}
