import { isUtf8 } from 'node:buffer';
import type { ByteWriter } from '../../base/bytes.js';
import { CLOSE_OBJECT, OPEN_OBJECT, SPACE } from '../../formats/constants.js';
import { skipBom } from '../../formats/encoding.js';
import { isSpace } from '../../formats/json/bounds.js';
import { writeString } from '../reading/write-string.js';
import type { MessageCursor } from './messages.js';

/** The column of a payload that is no JSON object. */
export const VALUE = 'value';

const JSON_SCALAR = /^(?:-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null)$/;

/** Whether bytes are UTF-8 with no control character but white space. */
export function isText(data: Buffer, start: number, end: number): boolean {
  let allBits = 0;
  for (let at = start; at < end; at++) {
    if (data[at] < SPACE && !isSpace(data[at])) return false;
    allBits |= data[at];
  }
  return allBits < 0x80 || isUtf8(data.subarray(start, end));
}

/** Writes a payload as a JSON object, which the decoder has yet to check. If it cannot be one, gives the reason. */
export function writePayload(out: ByteWriter, message: MessageCursor): string | undefined {
  const { data, view } = message;
  let end = message.payloadEnd;
  let start = Math.min(end, skipBom(data, message.payloadStart));
  // Firmware in C often sends the NUL that ends its string.
  if (end - start > 1 && data[end - 1] === 0) end--;
  while (start < end && isSpace(data[start])) start++;
  while (start < end && isSpace(data[end - 1])) end--;
  if (start === end) return 'its payload is empty';
  if (data[start] === OPEN_OBJECT && data[end - 1] === CLOSE_OBJECT) return void out.copy(view, start, end);
  if (!isText(data, start, end)) return 'its payload is neither JSON nor text, and needs the option decode';
  if (data[start] === OPEN_OBJECT) return 'it is not valid JSON: it is cut short';
  out.text(`{"${VALUE}":`);
  if (isJsonValue(data.toString('utf8', start, end))) out.copy(view, start, end);
  else writeString(out, data, view, start, end);
  out.byte(CLOSE_OBJECT);
  return undefined;
}

/** A valid value is copied and not parsed, so that a number keeps all its digits. */
function isJsonValue(text: string): boolean {
  if (text[0] !== '"' && text[0] !== '[') return JSON_SCALAR.test(text);
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
