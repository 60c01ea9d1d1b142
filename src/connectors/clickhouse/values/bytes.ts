// The server takes raw bytes between JSON's quotes, and has no escape for bytes that are not UTF-8. Until a block is
// encoded, a lone surrogate stands for each such byte, since no other value can contain one.

import { parseBinary } from '../../../formats/parquet/spellings.js';
import { fitsWidth, quoted } from './scalars.js';
import type { ColumnType, Converter } from './types.js';

const SURROGATES = 0xdc00;

/** Converts a binary field for a `String` or `FixedString` column. */
export function toBytes({ args: [width] }: ColumnType): Converter {
  return (text) => {
    const bytes = parseBinary(text);
    if (width !== undefined && !fitsWidth(bytes.length, bytes.at(-1) === 0, Number(width))) return undefined;
    return quoted(bytes.toString('latin1')).replace(/[\x80-\xff]/g, (byte) =>
      String.fromCharCode(SURROGATES + byte.charCodeAt(0)),
    );
  };
}

export function encodeWithBytes(text: string): Buffer {
  const block = Buffer.allocUnsafe(Buffer.byteLength(text));
  let length = 0;
  // Latin-1 keeps the low byte of each character.
  for (const [i, part] of text.split(/(\p{Cs}+)/u).entries())
    length += block.write(part, length, i % 2 === 0 ? 'utf8' : 'latin1');
  return block.subarray(0, length);
}
