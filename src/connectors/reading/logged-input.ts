import { type Json, sameJson } from '../../base/json.js';
import type { ResolvedSchema, SourceBatch, SourceContext, SourceOffsets } from '../../contracts/source.js';
import { dialectAt } from '../../formats/decoding/framing.js';
import type { Dialect } from '../../formats/dialect.js';
import { Batcher, type DecodedBatch } from './batcher.js';
import { PieceCutter, type TextPiece, wholePiece } from './pieces.js';
import type { Chunk, Chunks } from './read-ahead.js';

export interface FeedChunk extends Chunk, Pick<TextPiece, 'bytes' | 'dialect' | 'nonRowRanges' | 'skippedLines'> {}

/** How to read one part of a batch's logged input. */
type PartStart = { readonly line?: number; readonly dialect: Dialect; readonly skippedLines?: number };

/** `parts` is there only where they do not simply follow each other, as they do not across a header. */
type Start = PartStart & { readonly parts?: readonly PartStart[] };

/** Batches input that cannot be read twice. Each batch carries its bytes, for the checkpoint to log with its plan. */
export class LoggedInput {
  readonly batcher: Batcher<FeedChunk>;
  readonly cutter = new PieceCutter(false);

  constructor(
    private readonly name: string,
    context: SourceContext,
    nullValues?: readonly string[],
  ) {
    this.batcher = new Batcher(context, nullValues);
  }

  get resolvedSchema(): ResolvedSchema | undefined {
    return this.batcher.inferrer.resolvedSchema;
  }

  /** It is never released, since its bytes are still to be logged. */
  chunkOf(piece: TextPiece, dialect: Dialect, line: number | undefined): FeedChunk {
    const { size, decode, bytes, nonRowRanges, skippedLines } = piece;
    return { split: this.name, source: this.name, line, size, decode, bytes, dialect, nonRowRanges, skippedLines };
  }

  chunkOfBytes(bytes: Uint8Array, dialect: Dialect, line: number | undefined, skippedLines?: number): FeedChunk {
    return this.chunkOf(this.cutter.hold({ ...wholePiece(bytes, dialect), skippedLines }), dialect, line);
  }

  start(chunks: Chunks<FeedChunk>): void {
    this.batcher.start(chunks);
  }

  async next(): Promise<SourceBatch | undefined> {
    for (;;) {
      const decodedBatch = await this.batcher.next();
      if (!decodedBatch || decodedBatch.rows.length + decodedBatch.rejects.length > 0)
        return decodedBatch && this.toBatch(decodedBatch);
    }
  }

  async replay({ ranges, readerState, input = [] }: SourceOffsets): Promise<SourceBatch> {
    const from = ranges[0].from as Start;
    const chunks = input.map((bytes, i) => {
      const { line, dialect, skippedLines } = from.parts?.[i] ?? (i === 0 ? from : { dialect: from.dialect });
      return this.chunkOfBytes(bytes, dialect, line, skippedLines);
    });
    return this.toBatch(await this.batcher.replay(chunks.values(), readerState));
  }

  async close(): Promise<void> {
    await this.batcher.close();
    await this.cutter.pool.close();
  }

  private toBatch({ parts, ...decodedBatch }: DecodedBatch<FeedChunk>): SourceBatch {
    const starts = parts.map(({ chunk, decoded, from, line }) => ({
      line: line + decoded.lines[from],
      dialect: dialectAt(chunk, decoded.starts[from]),
      skippedLines: chunk.skippedLines,
    }));
    const ends = parts.map(({ decoded, to, line }) => line + decoded.lines[to]);
    const [first] = starts;
    const follow = starts.every(
      ({ line, dialect, skippedLines }, i) =>
        line === (ends[i - 1] ?? line) && skippedLines === undefined && sameJson(dialect, first.dialect),
    );
    const from: Start = { line: first.line, dialect: first.dialect, parts: follow ? undefined : starts };
    const to: Json = { line: ends[ends.length - 1] };
    const input = parts.map(({ chunk, decoded, from: start, to: end }) =>
      chunk.bytes().subarray(decoded.starts[start], decoded.starts[end]),
    );
    return { ...decodedBatch, ranges: [{ split: this.name, from, to }], moved: new Map(), input };
  }
}
