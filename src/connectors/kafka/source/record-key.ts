import { isUtf8 } from 'node:buffer';
import { fold } from '../../../base/names.js';
import { SCHEMA_HEADERS } from '../../../formats/avro/frame.js';
import { NEWLINE, RETURN, SPACE, TAB } from '../../../formats/constants.js';
import type { RecordCursor } from '../client/wire/record.js';

/** The fewest digits of a binary number of four or eight bytes, if none of its bytes is a control character. */
const MIN_DIGITS = new Map([
  [4, 9],
  [8, 18],
]);

/** Whether a record's key is text, and not Avro or other bytes. Only a text key overrides the value's field. */
export function hasTextKey(record: RecordCursor): boolean {
  const { data, keyStart, keyLength, headersStart } = record;
  let allBits = 0;
  for (let at = keyStart; at < keyStart + keyLength; at++) {
    const byte = data[at];
    if (byte < SPACE && byte !== TAB && byte !== NEWLINE && byte !== RETURN) return false;
    allBits |= byte;
  }
  if (allBits > 0x7f && !isUtf8(record.key as Buffer)) return false;
  return data[headersStart] === 0 || record.header(SCHEMA_HEADERS.key) === null;
}

/**
 * Whether the key is one of the value's numbers, as Java's IntegerSerializer or LongSerializer writes it. Such a key
 * can pass for text: one large number in twenty is four printable characters by chance.
 */
export function isSerializedNumber(
  json: Buffer,
  start: number,
  end: number,
  { data, keyStart, keyLength }: RecordCursor,
): boolean {
  const digits = MIN_DIGITS.get(keyLength);
  if (digits === undefined || !hasDigits(json, start, end, digits)) return false;
  const number = keyLength === 4 ? data.readInt32BE(keyStart) : data.readBigInt64BE(keyStart);
  return json.subarray(start, end).includes(String(number));
}

/** Whether the value has this path by the rules of `FieldFinder`: in any letter case, and inside JSON text too. */
export function hasField(value: unknown, path: string): boolean {
  let object = value;
  try {
    if (typeof value === 'string') object = value.trimStart().startsWith('{') ? JSON.parse(value) : undefined;
  } catch {
    // The decoders take more than JSON.parse does, such as NaN.
    return (value as string).includes(JSON.stringify(path.replace(/.*\./, '')));
  }
  return Object.entries(object ?? {}).some(
    ([name, member]) =>
      fold(name) === fold(path.slice(0, name.length)) &&
      (name.length === path.length || (path[name.length] === '.' && hasField(member, path.slice(name.length + 1)))),
  );
}

function hasDigits(json: Buffer, start: number, end: number, count: number): boolean {
  for (let at = start, run = 0; at < end; at++) {
    run = json[at] >= 0x30 && json[at] <= 0x39 ? run + 1 : 0;
    if (run === count) return true;
  }
  return false;
}
