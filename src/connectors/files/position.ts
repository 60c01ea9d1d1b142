import { checksum } from '../../base/hash.js';
import type { CsvHeader } from '../../formats/dialect.js';
import type { InputFile } from './input-file.js';

export const PRINT_BYTES = 4096;

/** A stretch of a file, and the checksum of its bytes. */
type Print = readonly [start: number, end: number, checksum: string];

/** A place in a file: bytes and lines for text, rows for Parquet. */
export type Spot = {
  readonly offset: number;
  readonly line: number;
  /** Whether it is the end of a line that had no line break, and that was read as a row. */
  readonly torn?: boolean;
  /** The header that the rows from here on go by, in a file of several tables. */
  readonly header?: CsvHeader;
  /** The path of the array that it is in, in a JSON document that wraps its rows. */
  readonly rowsAt?: string;
};

/** How far a file has been read, and how to know it again under any name. */
export type FilePosition = Spot & {
  readonly path: string;
  /** Its first bytes, and the last that were read. */
  readonly head: Print;
  readonly mark: Print;
  /** The checksum of as much of the head as is a power of two long, by which the head is looked up. */
  readonly lead?: string;
  /** The file's stamp, once all of it has been read. */
  readonly stamp?: string;
  /** The start of a last line that had no line break and was rejected. If it grows, it is read again. */
  readonly retry?: Spot;
  readonly gone?: boolean;
};

/** The print of the last bytes of `bytes`, which end at offset `end`. */
export function printOf(bytes: Uint8Array, end: number): Print {
  const last = bytes.subarray(-PRINT_BYTES);
  return [end - last.length, end, checksum(last)];
}

/** What a position keeps of a file's first bytes. */
export function headOf(bytes: Uint8Array): Pick<FilePosition, 'head' | 'lead'> {
  const leadBytes = 2 ** (31 - Math.clz32(bytes.length || 1));
  return { head: printOf(bytes, bytes.length), lead: checksum(bytes.subarray(0, leadBytes)) };
}

export async function bears(file: InputFile, [start, end, sum]: Print): Promise<boolean> {
  return checksum(await file.bytes(start, end)) === sum;
}

/** Whether a file is the one that was read up to `position`, perhaps with more after that. */
export async function continues(file: InputFile, position: FilePosition): Promise<boolean> {
  return (await bears(file, position.head)) && bears(file, position.mark);
}
