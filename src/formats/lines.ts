const BLOCK_CHARACTERS = 1 << 18;

/** Joins lines into buffers that are worth a write, and never too long for a string. */
export function* joinLines(count: number, lineOf: (index: number) => string): Generator<Uint8Array> {
  let text = '';
  for (let index = 0; index < count; index++) {
    text += `${lineOf(index)}\n`;
    if (text.length < BLOCK_CHARACTERS && index + 1 < count) continue;
    yield Buffer.from(text);
    text = '';
  }
}

/** The offset of the next line break, or `length` if there is none. */
export function lineEnd(data: Uint8Array, from: number, length: number, newline: number): number {
  let at = from;
  while (at < length && data[at] !== newline) at++;
  return at;
}
