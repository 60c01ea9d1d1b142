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

export const START: Spot = { offset: 0, line: 0 };

/** How far a file has been read, and how to know it again under any name. */
export type FilePosition = Spot & {
  readonly path: string;
  /** Its first bytes, and the last that were read. */
  readonly head: Print;
  readonly mark: Print;
  /** The checksum of as much of the head as is a power of two long, by which the head is looked up. */
  readonly lead?: string;
  /** Where a header fills most of the head: a stretch of the first rows, and its CRC, which tell such files apart. */
  readonly opening?: readonly [start: number, end: number, crc: number];
  readonly rows?: RowDigest;
  /** The file's stamp, once its end has been reached. */
  readonly stamp?: string;
  /** Where its text ended then, if that end was unfinished: half a line, NULs, or gzip that was cut short. */
  readonly unfinishedAt?: number;
  /** Whether it has ended in the middle of a line, and then grown. Its writer flushes by block. */
  readonly flushesBlocks?: boolean;
  /** The stamp that it had when it was last seen under a new name. */
  readonly renamedAt?: string;
  /** The start of a last line that had no line break: `retry` if it was rejected, and `lastLine` if it was a row. */
  readonly retry?: Spot;
  readonly lastLine?: Spot;
  readonly gone?: boolean;
  /** Whether another file has had its path since it went. The same content at that path is then new input. */
  readonly replaced?: boolean;
};

/** Tells the rows that were read, whatever stands above and below them. */
export type RowDigest = {
  /** The bytes and the lines above the rows. */
  readonly start: readonly [offset: number, line: number];
  /** The end of the last row, if blank or rejected lines were read after it. */
  readonly end?: Spot;
  /** A CRC-32 of the text from start to end. In Parquet, a sum over the values of the columns that were read. */
  readonly sum: number;
  /** A checksum of the names of those columns, or of the header of CSV. */
  readonly columns?: string;
  /** In text, four hex digits for each of the first lines. */
  readonly prints?: string;
};

/** The print of the last bytes of `bytes`, which end at offset `end`. */
export function printOf(bytes: Uint8Array, end: number): Print {
  const last = bytes.subarray(-PRINT_BYTES);
  return [end - last.length, end, checksum(last)];
}

/** What a position keeps of a file's first bytes. */
export function headOf(bytes: Uint8Array): Pick<FilePosition, 'head' | 'lead'> {
  const leadBytes = 2 ** (31 - Math.clz32(bytes.length || 1));
  const head = printOf(bytes, bytes.length);
  return { head, lead: leadBytes === bytes.length ? head[2] : checksum(bytes.subarray(0, leadBytes)) };
}

export async function markAt(file: InputFile, end: number): Promise<Print> {
  return printOf(await file.peek(Math.max(0, end - PRINT_BYTES), end), end);
}

async function bears(file: InputFile, [start, end, sum]: Print): Promise<boolean> {
  return checksum(await file.peek(start, end)) === sum;
}

/** Whether a file is the one that was read up to `position`, perhaps with more after that. */
export async function continues(file: InputFile, position: Pick<FilePosition, 'head' | 'mark'>): Promise<boolean> {
  return (await bears(file, position.head)) && bears(file, position.mark);
}
