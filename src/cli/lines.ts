import { printable } from '../base/text.js';
import { writeAll } from '../connectors/direct-sinks.js';

const CHUNK_CHARACTERS = 1 << 16;

/** Prints a line for each item, and returns their number. */
export async function printLines<T>(
  items: Iterable<T> | AsyncIterable<T>,
  lineOf: (item: T) => string,
): Promise<number> {
  let text = '';
  let count = 0;
  for await (const item of items) {
    // In JSON, the escapes that keep a terminal safe change nothing.
    text += `${printable(lineOf(item))}\n`;
    count++;
    if (text.length < CHUNK_CHARACTERS) continue;
    await writeAll(process.stdout, [text]);
    text = '';
  }
  await writeAll(process.stdout, [text]);
  return count;
}
