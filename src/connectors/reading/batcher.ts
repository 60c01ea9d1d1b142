import type { Json } from '../../base/json.js';
import { type ColumnBatch, type Place, placeText } from '../../columns/batch.js';
import { concatBatches, sliceRows, takeRows } from '../../columns/reshape.js';
import { Scratch } from '../../columns/scratch.js';
import type { Reject } from '../../contracts/context.js';
import type { SourceContext } from '../../contracts/source.js';
import { Learner } from '../../formats/learner.js';
import { type Decoded, weightOf } from '../../formats/piece.js';
import { type Passages, settleRepeatedHour } from '../../formats/repeated-hour.js';
import { failureOf, type Part, partOf, placeOf, placesOf, type Taking, takeRecords, withoutCutFile } from './parts.js';
import { type Chunk, type Chunks, type Decoding, PAUSE, ReadAhead } from './read-ahead.js';

// Long, wide or rejected rows end a batch early, so that its memory stays bounded.
const MAX_BATCH_BYTES = 256 * 2 ** 20;
const MAX_BATCH_CELLS = 2 ** 25;
const MAX_BATCH_REJECTS = 32 * 2 ** 20;
// How far past a batch to look for a column or a date that would settle the schema.
const MAX_EVIDENCE_BYTES = 64 * 2 ** 20;

export interface Gathered<C> {
  /** They may hold no record, and still move a position. */
  readonly parts: readonly Part<C>[];
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
  readonly memory: Json;
  readonly last: boolean;
}

type Memory = { readonly learnt?: Json; readonly passages?: Passages };

/** Cuts a stream of chunks into batches of typed rows. */
export class Batcher<C extends Chunk> {
  readonly learner: Learner;
  private readonly context: SourceContext;
  private readonly scratch = new Scratch();
  private passages: Passages;
  private ahead: ReadAhead<C> | undefined;
  private limit = 0;
  private line = 0;

  constructor(context: SourceContext, nullValues: readonly string[] = []) {
    const { learnt, passages = {} } = (context.memory ?? {}) as Memory;
    this.context = context;
    this.learner = new Learner(context.schema, nullValues, context.warn);
    this.learner.restore(learnt);
    this.passages = passages;
  }

  /** Whether `next` gave nothing because the chunks have ended, and not because they pause. */
  get isExhausted(): boolean {
    return this.ahead?.hasEnded ?? true;
  }

  start(chunks: Chunks<C>, limit = this.context.batchRows): void {
    // The tasks of a group keep the decoders busy between them.
    this.ahead = new ReadAhead(chunks, () => this.learner.plan, this.context.task === undefined ? 1 : 1 / 8);
    this.limit = limit;
  }

  /** All of `chunks` as one batch, by the schema that it had when it was planned. */
  async replay(chunks: Chunks<C>, planned: Json): Promise<Gathered<C>> {
    this.learner.restore((planned as Memory).learnt);
    this.start(chunks, Number.POSITIVE_INFINITY);
    return (await this.next()) ?? { parts: [], rows: this.join([]), rejects: [], memory: planned, last: true };
  }

  async next(): Promise<Gathered<C> | undefined> {
    const { ahead } = this;
    const takings = ahead ? await this.gatherKnown(ahead) : [];
    if (!ahead || takings.length === 0) return undefined;
    const parts = takings.map(partOf);
    const { rows, rejects } = this.assemble(takings);
    const used = takings.filter(({ decoded, to }) => to === decoded.count);
    for (const { item } of used) item.release();
    ahead.expect(used.reduce((sum, { item }) => sum + (item.chunk.weight ?? item.size), 0));
    ahead.drop(used.length);
    const last = ahead.queue[0] !== PAUSE && (await ahead.isExhausted());
    return { parts, rows, rejects, memory: { learnt: this.learner.learnt, passages: this.passages }, last };
  }

  /** Reading needs this thread, so the window is filled before a batch takes it. Else the decoders would sit idle. */
  async fillWindow(): Promise<void> {
    await this.ahead?.filled();
  }

  async close(): Promise<void> {
    await this.ahead?.close();
  }

  private async gather(ahead: ReadAhead<C>): Promise<Taking<C>[]> {
    const takings: Taking<C>[] = [];
    const bounded = Number.isFinite(this.limit);
    let records = 0;
    let bytes = 0;
    let rejected = 0;
    const unknown = new Set<string>();
    if ((await ahead.at(0)) === PAUSE) {
      ahead.drop(1);
      return takings;
    }
    while (records < this.limit) {
      const item = await ahead.at(takings.length);
      if (item === undefined || item === PAUSE) break;
      const decoded = await this.resultOf(item);
      const to = Math.min(decoded.count, item.taken + this.limit - records);
      bytes += item.size * ((to - item.taken) / (decoded.count || 1));
      records += to - item.taken;
      for (let i = item.rejectsTaken; decoded.rejects[i]?.record < to; i++) rejected += weightOf(decoded.rejects[i]);
      for (const name of decoded.profiles.keys()) unknown.add(name);
      const cells = records * (this.learner.plan.columns.length + unknown.size);
      const tooLarge =
        bounded &&
        takings.length > 0 &&
        (bytes > MAX_BATCH_BYTES || cells > MAX_BATCH_CELLS || rejected > MAX_BATCH_REJECTS);
      if (!tooLarge) takings.push({ item, decoded, to });
      if (tooLarge || to < decoded.count) return withoutCutFile(takings, item.chunk.split);
      if (!this.learner.leavesOpen(decoded, (await item.result).plan)) item.release();
    }
    const following = records === this.limit ? await ahead.at(takings.length).catch(() => undefined) : undefined;
    const goesOn = following !== undefined && following !== PAUSE && following.chunk.size > 0;
    return goesOn ? withoutCutFile(takings, following.chunk.split) : takings;
  }

  /** Items are first seen here in order, which is how each learns its line from the one before. */
  private async resultOf(item: Decoding<C>): Promise<Decoded> {
    const decoded = await item.awaitResult();
    if (item.line === undefined) item.line = this.line;
    this.line = item.line + decoded.lines[decoded.count];
    if (decoded.failure) throw failureOf(item, decoded);
    this.ahead?.divide(item, decoded);
    return decoded;
  }

  /** Extends the plan, and decodes again by it, until it covers the batch. */
  private async gatherKnown(ahead: ReadAhead<C>): Promise<Taking<C>[]> {
    const { learner } = this;
    for (;;) {
      const takings = await this.gather(ahead);
      if (takings.length === 0) return takings;
      const { items, pieces } = await this.gatherEvidence(ahead, takings);
      const placeIn = (piece: number, record?: number): string =>
        record === undefined ? items[piece].chunk.source : placeText(placeOf(items[piece], pieces[piece], record));
      if (!learner.learn(pieces, placeIn)) return takings;
      for (const item of ahead.queue)
        if (item !== PAUSE)
          item.revise(learner.plan, (decoded, by) => learner.leavesOpen(decoded, by) || this.outgrew(item, decoded));
    }
  }

  /** Whether the new columns make an item alone too large for a batch. Decoding it again divides it. */
  private outgrew(item: Decoding<C>, { count }: Decoded): boolean {
    return !item.isReleased && item.taken === 0 && count * this.learner.plan.columns.length > MAX_BATCH_CELLS;
  }

  /** The batch's own pieces, and as many after them as it takes to settle what they leave open. */
  private async gatherEvidence(
    ahead: ReadAhead<C>,
    takings: readonly Taking<C>[],
  ): Promise<{ items: Decoding<C>[]; pieces: Decoded[] }> {
    const items = takings.map(({ item }) => item);
    const pieces = takings.map(({ decoded }) => decoded);
    for (let bytes = 0; bytes < MAX_EVIDENCE_BYTES && this.learner.wantsMore(pieces); ) {
      const item = await ahead.at(items.length);
      if (item === undefined || item === PAUSE) break;
      items.push(item);
      pieces.push(await this.resultOf(item));
      bytes += Math.max(item.chunk.weight ?? item.chunk.size, 2 ** 16);
    }
    return { items, pieces };
  }

  private assemble(takings: readonly Taking<C>[]): Pick<Gathered<C>, 'rows' | 'rejects'> {
    const rejects: Reject[] = [];
    const repeats = new Map<string, Map<number, number>>();
    let length = 0;
    const parts = takings.map((taking) => {
      const { item, decoded } = taking;
      const from = item.taken;
      const kept = takeRecords(taking, rejects);
      for (const [topic, { record, message }] of from === 0 ? decoded.warnings : []) {
        this.context.warn(topic, `${placeText(placeOf(item, decoded, record))}: ${message}`);
      }
      const all = {
        ...this.learner.toBatch(decoded, item.chunk.source),
        placeOf: placesOf(item.chunk.source, item.line ?? 0, decoded.lines),
      };
      const own = sliceRows(all, from, taking.to);
      const rows = kept ? takeRows(own, kept) : own;
      for (const [column, shifts] of decoded.repeats) {
        const byRow = repeats.get(column) ?? new Map<number, number>();
        for (let row = 0; row < rows.length; row++) {
          const shift = shifts.get(from + (kept ? kept[row] : row));
          if (shift !== undefined) repeats.set(column, byRow.set(length + row, shift));
        }
      }
      length += rows.length;
      return rows;
    });
    const rows = this.join(parts);
    for (const [column, shifts] of repeats) this.settleHour(rows, column, shifts);
    return { rows, rejects };
  }

  private join(parts: readonly ColumnBatch[]): ColumnBatch {
    this.scratch.reset();
    return concatBatches(this.learner.shape?.fields ?? [], parts, this.scratch.allocate);
  }

  private settleHour(rows: ColumnBatch, column: string, shifts: ReadonlyMap<number, number>): void {
    const [first] = [...shifts].find(([, shift]) => shift > 0) ?? [];
    this.passages = settleRepeatedHour(rows, column, this.learner.shape?.roles.key ?? [], shifts, this.passages);
    if (first === undefined) return;
    this.context.warn(
      'repeated-hour',
      `${placeText(rows.placeOf?.(first) as Place)}: this time happened twice, as the clocks went back. The order of each key's rows decides which is meant.`,
    );
  }
}
