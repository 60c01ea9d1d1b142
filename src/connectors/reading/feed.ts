import type { Json } from '../../base/json.js';
import type { Shape, SourceBatch, SourceContext, SourcePlan } from '../../contracts/source.js';
import type { Dialect } from '../../formats/dialect.js';
import { pieceOf } from '../../formats/piece.js';
import { Batcher, type Gathered } from './batcher.js';
import { PieceCutter, type TextPiece } from './pieces.js';
import type { Chunk, Chunks } from './read-ahead.js';

export interface FeedChunk extends Chunk, Pick<TextPiece, 'bytes'> {
  readonly dialect: Dialect;
}

type Start = { readonly line: number; readonly dialect: Dialect };

/** Batches input that cannot be read twice. Each batch carries its bytes, for the checkpoint to log with its plan. */
export class Feed {
  readonly batcher: Batcher<FeedChunk>;
  readonly cutter = new PieceCutter(false);
  private readonly name: string;

  constructor(name: string, context: SourceContext, nullValues?: readonly string[]) {
    this.name = name;
    this.batcher = new Batcher(context, nullValues);
  }

  get shape(): Shape | undefined {
    return this.batcher.learner.shape;
  }

  /** It is never released, since its bytes are still to be logged. */
  chunkOf({ size, weight, decode, bytes }: TextPiece, dialect: Dialect, line: number | undefined): FeedChunk {
    return { split: this.name, source: this.name, line, size, weight, decode, bytes, dialect };
  }

  chunkOfBytes(bytes: Uint8Array, dialect: Dialect, line: number | undefined): FeedChunk {
    return this.chunkOf(this.cutter.hold(pieceOf(bytes, dialect)), dialect, line);
  }

  start(chunks: Chunks<FeedChunk>): void {
    this.batcher.start(chunks);
  }

  async next(): Promise<SourceBatch | undefined> {
    for (;;) {
      const gathered = await this.batcher.next();
      if (!gathered || gathered.rows.length + gathered.rejects.length > 0) return gathered && this.toBatch(gathered);
    }
  }

  async replay({ ranges, memory, input = [] }: SourcePlan): Promise<SourceBatch> {
    const { line, dialect } = ranges[0].from as Start;
    const chunks = input.map((bytes, i) => this.chunkOfBytes(bytes, dialect, i === 0 ? line : undefined));
    return this.toBatch(await this.batcher.replay(chunks.values(), memory));
  }

  async close(): Promise<void> {
    await this.batcher.close();
    await this.cutter.pool.close();
  }

  private toBatch({ parts, ...gathered }: Gathered<FeedChunk>): SourceBatch {
    const [first, last] = [parts[0], parts[parts.length - 1]];
    const from: Start = { line: first.line + first.decoded.lines[first.from], dialect: first.chunk.dialect };
    const to: Json = { line: last.line + last.decoded.lines[last.to] };
    const input = parts.map(({ chunk, decoded, from: start, to: end }) =>
      chunk.bytes().subarray(decoded.starts[start], decoded.starts[end]),
    );
    return { ...gathered, ranges: [{ split: this.name, from, to }], moved: new Map(), input };
  }
}
