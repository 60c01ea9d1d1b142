import { isIPv4, isIPv6 } from 'node:net';
import type { FieldType } from '../../../columns/batch.js';
import type { Features } from '../features.js';
import { unquote } from '../sql.js';
import { isNumberType, toNumber } from './numbers.js';
import { isDateType, toClock, toDate } from './times.js';
import type { ColumnType, Converter } from './types.js';

const BOOLEAN = /^(true|false|1|0)$/i;
const UUID = /^([\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}|[\da-f]{32})$/i;

export const quoted = (text: string): string => JSON.stringify(text);

const quotedIf =
  (fits: (text: string) => boolean): Converter =>
  (text) =>
    fits(text) ? quoted(text) : undefined;

/** Takes a member's name, or else its number, as the server does. */
function toEnum({ args }: ColumnType): Converter {
  const members = args.map((member) => member.split(/ = (?=-?\d+$)/));
  const names = new Map(members.map(([name, number]) => [number, quoted(unquote(name))]));
  for (const [name] of members) names.set(unquote(name), quoted(unquote(name)));
  return (text) => names.get(text);
}

/** The server pads shorter text with zero bytes, which would hide zero bytes at the text's own end. */
export function fitsWidth(length: number, endsInZero: boolean, width: number): boolean {
  return length === width || (length < width && !endsInZero);
}

/** Undefined if `type` is not a scalar type. */
export function toScalar(from: FieldType, type: ColumnType, features: Features): Converter | undefined {
  if (isNumberType(type)) return toNumber(from, type, features);
  if (isDateType(type)) return toDate(from, type, features);
  switch (type.name) {
    case 'String':
      return quoted;
    case 'FixedString':
      return quotedIf((text) => fitsWidth(Buffer.byteLength(text), text.endsWith('\0'), Number(type.args[0])));
    case 'Bool':
      return (text) => (BOOLEAN.test(text) ? text.toLowerCase() : undefined);
    case 'UUID':
      return quotedIf((text) => UUID.test(text));
    case 'IPv4':
      return quotedIf(isIPv4);
    case 'IPv6':
      return (text) =>
        isIPv4(text) ? `"::ffff:${text}"` : isIPv6(text) && !text.includes('%') ? `"${text}"` : undefined;
    case 'Enum8':
    case 'Enum16':
      return toEnum(type);
    case 'Time':
    case 'Time64':
      return toClock(type);
    default:
      return undefined;
  }
}
