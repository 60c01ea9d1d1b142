import { MillraceError } from '../../../base/errors.js';
import { chunkBytesOf, type DecodedChunk, type DecodeSpec } from '../../../formats/decoding/chunk.js';
import { decodeChunk } from '../../../formats/decoding/decode.js';
import { frameRecords } from '../../../formats/decoding/framing.js';
import { newlineOf } from '../../../formats/decoding/records.js';
import type { Dialect, SniffedFormat } from '../../../formats/dialect.js';
import type { SniffHints } from '../../../formats/inference/format-options.js';
import { fill } from '../../reading/byte-stream.js';
import { CHUNK_BYTES } from '../../reading/chunk-cutter.js';
import { layoutOf } from '../file-layout.js';
import { InputFile } from '../input-file.js';
import { spansOf } from '../parquet-chunks.js';
import { START } from '../position.js';
import { leastOf, timesIn } from './lookahead.js';

const WINDOW_BYTES = 2048;
const UNKNOWN = Number.NEGATIVE_INFINITY;

export interface UnreadFile {
  readonly path: string;
  readonly size: number;
  /** Where its unread part starts. */
  readonly offset: number;
}

/** The oldest time around a place in a file. It is -Infinity where that cannot be told. */
export interface Sample {
  readonly file: number;
  readonly offset: number;
  readonly oldest: number;
}

type Found = Omit<Sample, 'file'>;

/** A stretch of text of the size of a piece, whose bytes are read only where they are asked for. */
interface Stretch {
  readonly offset: number;
  readonly size: number;
  bytes(from: number, to: number): Promise<Buffer>;
}

/** Reads the times at both ends of each piece of a file. */
export class Sampler {
  private readonly spec: DecodeSpec;
  /** The layout of the last file and the bytes that show it, since working one out costs more than the samples. */
  private last: { readonly layout: SniffedFormat; readonly lead: Buffer } | undefined;
  private buffer: Buffer | undefined;

  constructor(
    spec: DecodeSpec,
    time: string,
    private readonly hintsFor: (path: string) => SniffHints,
  ) {
    const columns = spec.columns.filter(({ name }) => name === time);
    this.spec = { ...spec, columns, infersColumns: false, nestedPaths: [], requiredNames: [] };
  }

  async *sample({ path, offset }: UnreadFile): AsyncGenerator<Found> {
    const file = InputFile.open(path);
    try {
      if (file) yield* file.kind === 'parquet' ? this.sampleParquet(file, offset) : this.sampleText(file, offset);
    } catch (error) {
      // What to do about a file that cannot be read is decided when its turn comes.
      if (!(error instanceof MillraceError)) throw error;
    } finally {
      await file?.close();
    }
  }

  private async *sampleParquet(file: InputFile, from: number): AsyncGenerator<Found> {
    for (const span of await spansOf(file, this.hintsFor(file.listed.path), from)) {
      // Statistics cover a whole row group, of which earlier rows may have been read.
      const known = from > 0 && span.start === from ? undefined : span.oldest(this.spec.columns[0]);
      yield { offset: span.start, oldest: known ?? leastOf(timesIn(await (await span.load())(this.spec), 0)) };
    }
  }

  private async *sampleText(file: InputFile, from: number): AsyncGenerator<Found> {
    const { dialect, start } = await this.layoutOf(file);
    const first = Math.max(from, start);
    // InfluxDB's tables each run over the whole span of time, and a sample cannot tell which header it is under.
    if (dialect.format === 'csv' && dialect.annotated) return yield { offset: Infinity, oldest: UNKNOWN };
    for await (const stretch of this.stretchesOf(file, first)) {
      const { offset, size } = stretch;
      const opening = await this.timesAt(stretch, 'start', dialect, offset === first);
      const closing = size > WINDOW_BYTES ? await this.timesAt(stretch, 'end', dialect, offset === first) : opening;
      const oldest = opening ? leastOf(opening) : UNKNOWN;
      yield { offset, oldest };
      // Where times fall, the oldest row may be anywhere between the two ends.
      const falls = !closing || (closing.length > 0 && closing.every((time) => time < oldest));
      yield { offset: offset + size - 1, oldest: falls ? UNKNOWN : leastOf(closing) };
    }
  }

  private async layoutOf(file: InputFile): Promise<SniffedFormat> {
    const { last } = this;
    const hints = this.hintsFor(file.listed.path);
    if (last?.lead.equals(await file.bytes(0, last.lead.length)))
      return { ...last.layout, dialect: { ...last.layout.dialect, constants: hints.constants } };
    const { head, layout } = await layoutOf(file, START, hints);
    // The first name tells rows of JSON from a document that wraps them.
    const leadBytes = layout.dialect.format === 'csv' ? layout.start : head.indexOf(':', layout.start) + 1;
    this.last =
      leadBytes > 0 && leadBytes <= head.length
        ? { layout, lead: Buffer.from(head.subarray(0, leadBytes)) }
        : undefined;
    return layout;
  }

  private async *stretchesOf(file: InputFile, from: number): AsyncGenerator<Stretch> {
    for (let offset = from; file.isUnpacked && offset < file.size; offset += CHUNK_BYTES) {
      const size = Math.min(CHUNK_BYTES, file.size - offset);
      yield { offset, size, bytes: (start, end) => file.bytes(offset + start, offset + end) };
    }
    if (file.isUnpacked) return;
    // Packed text has to be unpacked from its start, though none of it is decoded but the samples.
    const stream = file.stream(from);
    this.buffer ??= Buffer.allocUnsafeSlow(CHUNK_BYTES);
    const { buffer } = this;
    try {
      for (let offset = from; ; offset += CHUNK_BYTES) {
        const { length: size } = await fill(stream, buffer);
        if (size > 0) yield { offset, size, bytes: async (start, end) => buffer.subarray(start, end) };
        if (size < CHUNK_BYTES) return;
      }
    } finally {
      await stream.close();
    }
  }

  /** The times of the rows at one end of a stretch. Undefined if it may have rows, but none was found. */
  private async timesAt(
    stretch: Stretch,
    end: 'start' | 'end',
    dialect: Dialect,
    startsWithRecord: boolean,
  ): Promise<Float64Array | undefined> {
    const { size } = stretch;
    for (let length = Math.min(size, WINDOW_BYTES); ; length = Math.min(size, 16 * length)) {
      const from = end === 'start' ? 0 : size - length;
      const bytes = await stretch.bytes(from, from + length);
      const isAligned = from === 0 && startsWithRecord;
      const decoded = this.decode(isAligned ? bytes : bytes.subarray(recordStart(bytes, dialect)), dialect);
      const times = timesIn(decoded, 0).filter((time) => time < Number.POSITIVE_INFINITY);
      if (times.length > 0) return times;
      if (length === size) return isAligned || size <= WINDOW_BYTES ? times : undefined;
    }
  }

  private decode(bytes: Buffer, dialect: Dialect): DecodedChunk {
    const piece = chunkBytesOf(bytes, dialect);
    piece.buffer.fill(0, bytes.length);
    return decodeChunk({ ...piece, ...frameRecords(piece, false) }, this.spec);
  }
}

/** A guess at where the first record starts. After a wrong one, records are rejected or lack the time. */
function recordStart(bytes: Buffer, dialect: Dialect): number {
  if (dialect.format === 'json' && dialect.framing === 'values')
    return /(?<=\}\s{0,8},?\s{0,64})\{/.exec(bytes.toString('latin1'))?.index ?? bytes.length;
  return bytes.indexOf(newlineOf(dialect)) + 1 || bytes.length;
}
