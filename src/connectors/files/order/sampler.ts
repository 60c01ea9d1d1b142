import { MillraceError } from '../../../base/errors.js';
import { oldestOf } from '../../../base/time.js';
import { chunkBytesOf, type DecodeSpec } from '../../../formats/decoding/chunk.js';
import { decodeChunk } from '../../../formats/decoding/decode.js';
import { frameRecords } from '../../../formats/decoding/framing.js';
import { newlineOf } from '../../../formats/decoding/records.js';
import type { Dialect, SniffedFormat } from '../../../formats/dialect.js';
import { fill } from '../../reading/byte-stream.js';
import { CHUNK_BYTES } from '../../reading/chunk-cutter.js';
import type { ReadContext } from '../chunks/file-chunk.js';
import { layoutOf } from '../chunks/file-layout.js';
import { InputFile } from '../chunks/input-file.js';
import { spansOf } from '../chunks/parquet-chunks.js';
import { timesIn } from './times.js';

const SAMPLE_BYTES = 2048;
const UNKNOWN = Number.NEGATIVE_INFINITY;

/** The oldest event time around an offset of a file. It is -Infinity if that cannot be told. */
export interface Sample {
  readonly offset: number;
  readonly oldest: number;
}

/** CHUNK_BYTES of a file's text, cut at any byte. Only the bytes that are asked for are read. */
interface TextBlock {
  readonly offset: number;
  readonly size: number;
  bytes(from: number, to: number): Promise<Buffer>;
}

/** Reads the event times at both ends of each block of text, and the oldest time of each Parquet row group. */
export class Sampler {
  private readonly spec: DecodeSpec;
  /** The previous file's layout and the first bytes that show it. Working out a layout costs more than the samples. */
  private previous: { readonly layout: SniffedFormat; readonly prefix: Buffer } | undefined;
  private buffer: Buffer | undefined;

  constructor(
    timeColumn: string,
    private readonly context: ReadContext,
  ) {
    const spec = context.currentSpec();
    const columns = spec.columns.filter(({ name }) => name === timeColumn);
    this.spec = { ...spec, columns, infersColumns: false, nestedPaths: [], requiredNames: [] };
  }

  async *sample(path: string, from: number): AsyncGenerator<Sample> {
    const file = InputFile.open(path);
    try {
      if (file) yield* file.kind === 'parquet' ? this.sampleParquet(file, from) : this.sampleText(file, from);
    } catch (error) {
      // `FileTailer` decides what to do about an unreadable file, when its turn comes.
      if (!(error instanceof MillraceError)) throw error;
    } finally {
      await file?.close();
    }
  }

  private async *sampleParquet(file: InputFile, from: number): AsyncGenerator<Sample> {
    for (const span of await spansOf(file, this.context, from)) {
      // Statistics cover a whole row group, of which the first rows may have been read already.
      const oldest = from > 0 && span.start === from ? undefined : span.oldest(this.spec.columns[0]);
      yield { offset: span.start, oldest: oldest ?? oldestOf(timesIn(await (await span.load())(this.spec), 0)) };
    }
  }

  private async *sampleText(file: InputFile, from: number): AsyncGenerator<Sample> {
    const { dialect, start } = await this.layoutOf(file);
    const first = Math.max(from, start);
    // InfluxDB's tables each run over the whole span of time, and a sample cannot tell which header it is under.
    if (dialect.format === 'csv' && dialect.annotated) return yield { offset: Infinity, oldest: UNKNOWN };
    for await (const block of this.blocksOf(file, first)) {
      const { offset, size } = block;
      const atStart = await timesAt(block, 'start', offset === first, dialect, this.spec);
      const atEnd = size > SAMPLE_BYTES ? await timesAt(block, 'end', offset === first, dialect, this.spec) : atStart;
      const oldest = atStart ? oldestOf(atStart) : UNKNOWN;
      yield { offset, oldest };
      // If times fall through the block, its oldest row may be anywhere between the two ends.
      const falls = !atEnd || (atEnd.length > 0 && atEnd.every((time) => time < oldest));
      yield { offset: offset + size - 1, oldest: falls ? UNKNOWN : oldestOf(atEnd) };
    }
  }

  private async layoutOf(file: InputFile): Promise<SniffedFormat> {
    const { previous } = this;
    const hints = this.context.hintsFor(file);
    if (previous?.prefix.equals(await file.bytes(0, previous.prefix.length)))
      return { ...previous.layout, dialect: { ...previous.layout.dialect, constants: hints.constants } };
    const { head, layout } = await layoutOf(file, hints);
    // In JSON, the first member's name tells rows from a document that wraps them.
    const length = layout.dialect.format === 'csv' ? layout.start : head.indexOf(':', layout.start) + 1;
    const hasPrefix = length > 0 && length <= head.length;
    this.previous = hasPrefix ? { layout, prefix: Buffer.from(head.subarray(0, length)) } : undefined;
    return layout;
  }

  private async *blocksOf(file: InputFile, from: number): AsyncGenerator<TextBlock> {
    for (let offset = from; file.isSeekable && offset < file.size; offset += CHUNK_BYTES) {
      const size = Math.min(CHUNK_BYTES, file.size - offset);
      yield { offset, size, bytes: (start, end) => file.bytes(offset + start, offset + end) };
    }
    if (file.isSeekable) return;
    // Gzip and UTF-16 have to be unpacked whole, though only the samples are decoded.
    const stream = file.stream(from);
    this.buffer ??= Buffer.allocUnsafeSlow(CHUNK_BYTES);
    const { buffer } = this;
    for (let offset = from; ; offset += CHUNK_BYTES) {
      const { length: size } = await fill(stream, buffer);
      if (size > 0) yield { offset, size, bytes: async (start, end) => buffer.subarray(start, end) };
      if (size < CHUNK_BYTES) return;
    }
  }
}

/** The times of the rows at one end of a block. Undefined if the block may have rows, but none was found. */
async function timesAt(
  block: TextBlock,
  end: 'start' | 'end',
  startsWithRecord: boolean,
  dialect: Dialect,
  spec: DecodeSpec,
): Promise<Float64Array | undefined> {
  const { size } = block;
  for (let length = Math.min(size, SAMPLE_BYTES); ; length = Math.min(size, 16 * length)) {
    const from = end === 'start' ? 0 : size - length;
    const bytes = await block.bytes(from, from + length);
    const isAligned = from === 0 && startsWithRecord;
    const copy = chunkBytesOf(isAligned ? bytes : bytes.subarray(guessRecordStart(bytes, dialect)), dialect);
    copy.buffer.fill(0, copy.length);
    const decoded = decodeChunk({ ...copy, ...frameRecords(copy, false) }, spec);
    const times = timesIn(decoded, 0).filter((time) => time < Infinity);
    if (times.length > 0) return times;
    if (length === size) return isAligned || size <= SAMPLE_BYTES ? times : undefined;
  }
}

/** A wrong guess does no harm: the records are then rejected, or lack the time. */
function guessRecordStart(bytes: Buffer, dialect: Dialect): number {
  if (dialect.format === 'json' && dialect.framing === 'values')
    return /(?<=\}\s{0,8},?\s{0,64})\{/.exec(bytes.toString('latin1'))?.index ?? bytes.length;
  return bytes.indexOf(newlineOf(dialect)) + 1 || bytes.length;
}
