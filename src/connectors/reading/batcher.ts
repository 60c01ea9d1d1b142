import type { Json } from '../../base/json.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { concatBatches } from '../../columns/reshape.js';
import { Scratch } from '../../columns/scratch.js';
import { widthOf } from '../../columns/sparse.js';
import type { Reject } from '../../contracts/context.js';
import type { SourceContext } from '../../contracts/source.js';
import { type DecodedChunk, rejectHeapBytes } from '../../formats/decoding/chunk.js';
import { SchemaInferrer } from '../../formats/inference/schema-inferrer.js';
import { type DstState, RepeatedHour } from '../../formats/values/repeated-hour.js';
import { type BatchLimits, batchLimitsFor } from './batch-limits.js';
import { inputOf, type Taking, withoutCutFile } from './parts.js';
import { type Chunk, type Chunks, type Decoding, PAUSE, ReadAhead } from './read-ahead.js';
import { type RowPart, toRowPart } from './row-parts.js';

/** A batch's parts, which are not yet joined. They may hold no record, and still move a position. */
export interface Taken<C> {
  readonly parts: readonly RowPart<C>[];
  /** Whether the chunks have nothing more. */
  readonly last: boolean;
}

export interface DecodedBatch<C> extends Taken<C> {
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
  readonly readerState: Json;
}

type ReaderState = { readonly learnt?: Json; readonly passages?: DstState };

/** Cuts a stream of chunks into batches of typed rows. */
export class Batcher<C extends Chunk> {
  readonly inferrer: SchemaInferrer;
  readonly limits: BatchLimits;
  readonly scratch = new Scratch();
  private readonly repeatedHour: RepeatedHour;
  private ahead: ReadAhead<C> | undefined;
  private line = 0;

  constructor(
    private readonly context: SourceContext,
    nullValues: readonly string[] = [],
  ) {
    const { learnt, passages } = (context.readerState ?? {}) as ReaderState;
    this.limits = batchLimitsFor(context);
    this.inferrer = new SchemaInferrer(context.schema, nullValues, context.warn);
    this.inferrer.restore(learnt);
    this.repeatedHour = new RepeatedHour(passages);
  }

  /** Whether `next` gave nothing because the chunks have ended, and not because they pause. */
  get isExhausted(): boolean {
    return this.ahead?.hasEnded ?? true;
  }

  /** The most rows in the next batch. */
  get batchRows(): number {
    return this.context.budget?.rows ?? this.context.batchRows;
  }

  /** What has been learnt so far, as a plan or a commit keeps it. */
  get readerState(): { readonly learnt: Json; readonly passages: DstState } {
    return { learnt: this.inferrer.inferred, passages: this.repeatedHour.snapshot() };
  }

  start(chunks: Chunks<C>): void {
    this.ahead = new ReadAhead(chunks, () => this.inferrer.spec, this.limits.windowShare);
  }

  /** Starts on the chunks of a planned batch, by the schema that it had when it was planned. */
  restart(chunks: Chunks<C>, planned: Json): void {
    this.inferrer.restore((planned as ReaderState).learnt);
    this.start(chunks);
  }

  /** All of a planned batch's `chunks` as one batch. */
  async replay(chunks: Chunks<C>, planned: Json): Promise<DecodedBatch<C>> {
    this.restart(chunks, planned);
    const taken = await this.take(Number.POSITIVE_INFINITY);
    return taken ? this.join(taken) : { ...this.join({ parts: [], last: true }), readerState: planned };
  }

  async next(): Promise<DecodedBatch<C> | undefined> {
    const taken = await this.take(this.batchRows);
    return taken && this.join(taken);
  }

  /** The next `limit` records, or fewer where they are large. */
  async take(limit: number): Promise<Taken<C> | undefined> {
    const { ahead, inferrer, repeatedHour, context } = this;
    const takings = ahead ? await this.gatherKnown(ahead, limit) : [];
    if (!ahead || takings.length === 0) return undefined;
    const parts = takings.map((taking) => toRowPart(taking, inferrer, repeatedHour, context.warn));
    const used = takings.filter(({ decoded, to }) => to === decoded.count);
    for (const { item } of used) item.release();
    ahead.expect(used.reduce((sum, { item }) => sum + item.size, 0));
    ahead.drop(used.length);
    return { parts, last: ahead.queue[0] !== PAUSE && (await ahead.isExhausted()) };
  }

  /** It voids the rows of the batch before. */
  join(taken: Taken<C>): DecodedBatch<C> {
    const { scratch, inferrer } = this;
    scratch.reset();
    const parts = taken.parts.map((part) => part.rows);
    const rows = concatBatches(inferrer.resolvedSchema?.fields ?? [], parts, scratch.allocate);
    return { ...taken, rows, rejects: taken.parts.flatMap((part) => part.rejects), readerState: this.readerState };
  }

  /** The item at `index` of those that are still to be taken, once it is decoded. Indexes have to come in order. */
  async peek(index: number): Promise<{ item: Decoding<C>; decoded: DecodedChunk } | undefined> {
    const item = await this.ahead?.at(index);
    return item === undefined || item === PAUSE ? undefined : { item, decoded: await this.resultOf(item) };
  }

  /** Reading needs this thread, so the window is filled before a batch takes it. Else the decoders would sit idle. */
  async fillWindow(): Promise<void> {
    await this.ahead?.filled();
  }

  async close(): Promise<void> {
    await this.ahead?.close();
  }

  private async gather(ahead: ReadAhead<C>, limit: number): Promise<Taking<C>[]> {
    const takings: Taking<C>[] = [];
    const bounded = Number.isFinite(limit);
    let records = 0;
    let bytes = 0;
    let rejected = 0;
    const unknown = new Set<string>();
    if ((await ahead.at(0)) === PAUSE) {
      ahead.drop(1);
      return takings;
    }
    while (records < limit) {
      const item = await ahead.at(takings.length);
      if (item === undefined || item === PAUSE) break;
      const decoded = await this.resultOf(item);
      const width = widthOf(this.inferrer.spec.columns);
      // A piece of sparse rows may alone be more than a batch.
      const most = bounded && decoded.filled.size > 0 ? Math.ceil(this.limits.cells / width) : decoded.count;
      const to = Math.min(decoded.count, item.taken + Math.min(most, limit - records));
      bytes += inputOf({ item, decoded, to });
      records += to - item.taken;
      for (let i = item.rejectsTaken; decoded.rejects[i]?.record < to; i++)
        rejected += rejectHeapBytes(decoded.rejects[i]);
      for (const name of decoded.profiles.keys()) unknown.add(name);
      const cells = records * (width + unknown.size);
      const tooLarge =
        bounded &&
        takings.length > 0 &&
        (bytes > this.limits.inputBytes || cells > this.limits.cells || rejected > this.limits.rejectedBytes);
      if (!tooLarge) takings.push({ item, decoded, to });
      if (tooLarge || to < decoded.count) return withoutCutFile(takings, item.chunk.split);
      if (!this.inferrer.needsInference(decoded, (await item.result).spec)) item.release();
    }
    const following = records === limit ? await ahead.at(takings.length).catch(() => undefined) : undefined;
    const goesOn = following !== undefined && following !== PAUSE && following.chunk.size > 0;
    return goesOn ? withoutCutFile(takings, following.chunk.split) : takings;
  }

  /** Items are first seen here in order, which is how each learns its line from the one before. */
  private async resultOf(item: Decoding<C>): Promise<DecodedChunk> {
    const decoded = await item.awaitResult();
    if (item.line === undefined) item.line = this.line;
    this.line = item.line + decoded.lines[decoded.count];
    this.ahead?.divide(item, decoded);
    return decoded;
  }

  /** Extends the plan, and decodes again by it, until it covers the batch. */
  private async gatherKnown(ahead: ReadAhead<C>, limit: number): Promise<Taking<C>[]> {
    const { inferrer } = this;
    for (;;) {
      const takings = await this.gather(ahead, limit);
      if (takings.length === 0) return takings;
      const { items, pieces } = await this.gatherEvidence(ahead, takings);
      if (!inferrer.infer(pieces, (piece) => items[piece].chunk.source)) return takings;
      // An item that an earlier batch has begun keeps its records and its rejects, which that batch has counted.
      for (const item of ahead.queue)
        if (item !== PAUSE && item.taken === 0)
          item.revise(
            inferrer.spec,
            (decoded, by) => inferrer.needsInference(decoded, by) || this.outgrew(item, decoded),
          );
    }
  }

  /** Whether the new columns make an item alone too large for a batch. Decoding it again divides it. */
  private outgrew(item: Decoding<C>, { count }: DecodedChunk): boolean {
    return !item.isReleased && count * widthOf(this.inferrer.spec.columns) > this.limits.cells;
  }

  /** The batch's own pieces, and as many after them as it takes to settle what they leave open. */
  private async gatherEvidence(
    ahead: ReadAhead<C>,
    takings: readonly Taking<C>[],
  ): Promise<{ items: Decoding<C>[]; pieces: DecodedChunk[] }> {
    const items = takings.map(({ item }) => item);
    const pieces = takings.map(({ decoded }) => decoded);
    for (let bytes = 0; bytes < this.limits.lookaheadBytes && this.inferrer.needsMoreInput(pieces); ) {
      const item = await ahead.at(items.length);
      if (item === undefined || item === PAUSE) break;
      items.push(item);
      pieces.push(await this.resultOf(item));
      bytes += Math.max(item.chunk.size, 2 ** 16);
    }
    return { items, pieces };
  }
}
