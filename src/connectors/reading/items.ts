// An item is what a program hands to a source: an object, JSON text or its bytes. Each becomes one line of JSON.
import type { ByteWriter } from '../../base/bytes.js';
import { stringifyExactly } from '../../base/json.js';
import { MAX_NESTING, MAX_RECORD_BYTES } from '../../base/limits.js';
import { describe } from '../../base/text.js';
import type { JsonDialect } from '../../formats/dialect.js';

// Items are written past the nesting limit, so that the decoder rejects a deep one and gives the reason.
const MAX_LEVELS = 4 * MAX_NESTING;

export const ITEM_LINES: JsonDialect = { format: 'json', framing: 'lines' };

/**
 * Writes an item as exactly one line. It is written at once, so that later changes to the object do not count.
 * Gives false, and writes nothing, if the line would be longer than a record may be.
 */
export function writeItem(out: ByteWriter, item: unknown): boolean {
  const start = out.length;
  try {
    if (item instanceof Uint8Array) out.bytes(item);
    else out.text(typeof item === 'string' ? item : (stringifyExactly(item, String, MAX_LEVELS) ?? describe(item)));
  } catch {
    out.text(JSON.stringify(describe(item)));
  }
  if (out.length - start > MAX_RECORD_BYTES) {
    out.length = start;
    return false;
  }
  let isBlank = true;
  for (let at = start; at < out.length; at++) {
    // A line break becomes a carriage return, which is likewise space between JSON values and an error inside one.
    if (out.data[at] === 0x0a) out.data[at] = 0x0d;
    else if (out.data[at] > 0x20 && (at > start + 2 || out.data[start] !== 0xef)) isBlank = false;
  }
  out.text(isBlank ? '""\n' : '\n');
  return true;
}
