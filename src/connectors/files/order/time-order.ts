import { type Json, sameJson } from '../../../base/json.js';
import { type ColumnBatch, columnNamed, emptyBatch, type NumberColumn } from '../../../columns/batch.js';
import { rowsWhere } from '../../../columns/reshape.js';
import { widthOf } from '../../../columns/sparse.js';
import type { Reject } from '../../../contracts/context.js';
import type { Range, SourceBatch, SourceContext, SourceOffsets } from '../../../contracts/source.js';
import { REJECT_BYTES } from '../../../formats/decoding/chunk.js';
import type { Batcher, BatchSlices } from '../../reading/batcher.js';
import type { ChunkSlice, Chunks } from '../../reading/chunk.js';
import type { ReaderState, SortKey, SortStep } from '../../reading/reader-state.js';
import type { FileChunk } from '../file-chunks.js';
import type { Horizon } from './horizon.js';
import { type Segment, type SegmentRange, Segments } from './segments.js';
import { SortBuffer } from './sort-buffer.js';
import { compareKeys, countAtMost, SortRows } from './sort-rows.js';

const ALL = Number.POSITIVE_INFINITY;
// Input that goes through the sort is read in no smaller steps, however small the batches are.
const FEWEST_ROWS_READ = 2 ** 16;
// Rows that wait in memory spill at these shares of a full batch. Half of one is also a step of an external sort.
const FULL_BATCH_ROWS = 2 ** 20;
const SPILL_SHARE = 3 / 4;
const RUN_SHARE = 1 / 2;

export interface BacklogChunk extends FileChunk {
  /** For a chunk that is read a second time. */
  readonly segment?: Segment;
}

export type FileBatch = Omit<SourceBatch, 'moved'> & { readonly isLast: boolean };

type Part = ChunkSlice<BacklogChunk>;

/**
 * Cuts a backlog into batches in order of event time, with ties in source order.
 *
 * A batch that nothing unread precedes goes out as it was read. Any other goes into a sort buffer, from which rows
 * leave once nothing unread can precede them. If that buffer has to spill, the whole backlog is read before any do.
 */
export class TimeOrder {
  readonly segments: Segments;
  private readonly buffer: SortBuffer;
  private horizon: Horizon | undefined;
  /** No unread row is older than this. */
  private safeTime = ALL;
  /** Of the segments that the next batch opens. */
  private rejects: Reject[] = [];
  private rejectedBytes = 0;

  constructor(
    private readonly context: SourceContext,
    private readonly batcher: Batcher<BacklogChunk>,
    /** Moves a file's position past a part, and gives the part's range. */
    private readonly rangeOf: (part: Part) => Range,
  ) {
    this.segments = new Segments(context.positions, stepOf(context.readerState));
    this.buffer = new SortBuffer({
      fields: () => batcher.inferrer.resolvedSchema?.fields ?? [],
      batchBytes: batcher.limits.inputBytes,
      scratch: batcher.scratch,
      folder: context.spillFolder,
    });
  }

  /** The event-time column, if it is one of the source. */
  get time(): string | undefined {
    const { schema } = this.context;
    if (schema.keepsOrder) return undefined;
    if (schema.kind === 'inferred') return this.batcher.inferrer.resolvedSchema?.roles.time[0];
    return schema.columns.find(({ name, type }) => name === schema.time && type === 'timestamp')?.name;
  }

  /** The chunks of the segments that are not loaded have to come first. */
  start(chunks: Chunks<BacklogChunk>, horizon: Horizon): void {
    this.batcher.start(chunks);
    this.horizon = horizon;
    this.safeTime = -ALL;
  }

  async next(): Promise<FileBatch | undefined> {
    const { batcher, buffer, segments } = this;
    for (;;) {
      const limit = Math.min(batcher.batchRows, buffer.batchRows, buffer.hasSpilled ? this.mergeRows : ALL);
      if (this.isReady(limit)) return this.release([this.safeTime, ALL], limit);
      // A sort can take long, and has nothing to commit until it ends.
      if (this.safeTime === ALL || (this.context.stopping?.aborted && !segments.isEmpty)) return undefined;
      const isDirect = segments.isEmpty && this.rejects.length === 0;
      const taken = await batcher.take(isDirect ? limit : this.rowsToRead(limit));
      const newest = taken && isDirect ? this.newestOf(taken) : ALL;
      this.safeTime = taken && !taken.isLast ? await this.safeTimeAfter(taken, newest, limit) : ALL;
      await batcher.fillWindow();
      if (taken && isDirect && this.safeTime >= newest) return this.pass(taken, newest);
      for (const part of taken?.slices ?? []) this.add(part);
      if (!this.isReady(limit)) this.spillIfFull();
    }
  }

  /** `reread` gives the chunks of ranges, each with its segment if it has one. */
  async replay(
    { ranges, readerState }: SourceOffsets<Json, ReaderState>,
    reread: (segments: readonly Segment[] | undefined) => Chunks<BacklogChunk>,
  ): Promise<FileBatch> {
    const { batcher, buffer, segments } = this;
    const step = stepOf(readerState);
    if (!step) {
      const { slices: _, ...batch } = await batcher.replay(reread(undefined), readerState);
      return { ...batch, ranges };
    }
    this.safeTime = -ALL;
    // One batch after another finds most of its rows in the buffer.
    if (!sameJson(step.before, segments.progress)) {
      buffer.clear();
      segments.reset(step.before);
    }
    const planned = ranges.map((range) => segments.planned(range as SegmentRange));
    batcher.start(reread(planned.filter((segment) => !segment.isLoaded)), readerState);
    for (let taken = await batcher.take(this.runRows); taken; taken = await batcher.take(this.runRows)) {
      for (const part of taken.slices) this.add(part);
      this.spillIfFull();
    }
    return { ...this.release(step.last, ALL), ranges };
  }

  /** Records input that has gone since it was first read. */
  skip(segment: Segment, gap: Reject): void {
    if (!this.segments.isNew(segment)) this.segments.remove(segment);
    this.rejects.push(gap);
  }

  close(): void {
    this.buffer.clear();
  }

  /** A merge holds each row three times: in its block, beside the other runs' rows, and in order. */
  private get mergeRows(): number {
    return Math.ceil(SPILL_SHARE * FULL_BATCH_ROWS * this.batcher.limits.rowShare);
  }

  private get runRows(): number {
    return Math.ceil(RUN_SHARE * FULL_BATCH_ROWS * this.batcher.limits.rowShare);
  }

  /** At least as many as wait, so that sorting those again costs no more than the reading. */
  private rowsToRead(limit: number): number {
    return this.buffer.hasSpilled ? this.runRows : Math.max(limit, FEWEST_ROWS_READ, this.buffer.length);
  }

  private isReady(limit: number): boolean {
    const { buffer, safeTime } = this;
    if (safeTime === ALL) return !this.segments.isEmpty || this.rejects.length > 0;
    if (this.rejectedBytes > this.batcher.limits.rejectedBytes) return true;
    return safeTime > -ALL && buffer.countUpTo(safeTime) >= this.fewestRows(limit);
  }

  /** Rows wait in the buffer until so many can leave. */
  private fewestRows(limit: number): number {
    return Math.min(limit, this.runRows) / 2;
  }

  private spillIfFull(): void {
    const { buffer } = this;
    const { inputBytes, rowShare } = this.batcher.limits;
    const share = Math.max(buffer.rowsInMemory / (FULL_BATCH_ROWS * rowShare), buffer.bytesInMemory / inputBytes);
    if (share < (buffer.hasSpilled ? RUN_SHARE / 2 : SPILL_SHARE)) return;
    buffer.spill();
    this.safeTime = -ALL;
  }

  /** `newest` is the time that would let all of `taken` leave at once. */
  private async safeTimeAfter({ slices }: BatchSlices<BacklogChunk>, newest: number, limit: number): Promise<number> {
    const { time, buffer } = this;
    const horizon = this.horizon as Horizon;
    if (time === undefined) return Number.MAX_VALUE;
    // Samples are too few to say when rows may leave input that is this far out of order.
    if (buffer.hasSpilled || slices.at(-1)?.chunk.segment) return -ALL;
    const near = Math.min(Number.MAX_VALUE, await horizon.oldestNear(time));
    const countNear = (): number =>
      timesOfParts(slices, time).reduce((sum, { values }) => sum + countAtMost(values, near), buffer.countUpTo(near));
    if (near < newest && countNear() < this.fewestRows(limit)) return -ALL;
    // A sample's oldest row is seldom the oldest there is, so samples only tell whether rows may leave, and not which.
    const far = await horizon.oldestFar(time);
    return far >= Math.min(near, newest) ? Math.min(near, far) : -ALL;
  }

  private newestOf({ slices, isLast }: BatchSlices<BacklogChunk>): number {
    const { time } = this;
    if (time === undefined || isLast) return -ALL;
    return timesOfParts(slices, time).reduce((newest, column) => Math.max(newest, greatestOf(column)), -ALL);
  }

  private pass(taken: BatchSlices<BacklogChunk>, newest: number): FileBatch {
    const { slices, ...batch } = this.batcher.join(taken);
    const ranges = new Map<string, Range>();
    for (const range of slices.map(this.rangeOf))
      ranges.set(range.split, { ...range, from: ranges.get(range.split)?.from ?? range.from });
    const nextTime = this.safeTime === newest && newest > -ALL ? newest : undefined;
    return { ...batch, ranges: [...ranges.values()], nextTime };
  }

  private add(part: Part): void {
    const { segments } = this;
    const { rows, rejects, dstState: passages, chunk, lineOf } = part;
    const segment = chunk.segment ?? segments.open(this.rangeOf(part), { rejected: rejects.length, passages });
    segment.isLoaded = true;
    segment.source = chunk.source;
    for (const reject of segments.unreported(segment, rejects)) {
      this.rejects.push(reject);
      this.rejectedBytes += REJECT_BYTES + reject.reason.length + (reject.raw?.length ?? 0);
    }
    if (rows.length === 0) return;
    const numbering = { first: segment.nextSequence, lineOf };
    const all = SortRows.of(rows, this.time as string, numbering, this.buffer.roomForOrigins(rows.length));
    const left = after(all, segments.cutOf(segment));
    segment.rowsRead += rows.length;
    segment.rowsLeft += left.length;
    const bytes = Math.max(part.inputBytes, 8 * rows.length * widthOf(rows.fields));
    this.buffer.add(left, (bytes * left.length) / rows.length);
  }

  /** A batch of at most `limit` rows, and none after the key `upTo`. */
  private release(upTo: SortKey | undefined, limit: number): FileBatch {
    const { batcher, buffer, rejects } = this;
    const taken = upTo && upTo[0] > -ALL ? buffer.take(upTo, limit) : undefined;
    const last = limit === ALL ? upTo : taken?.keyAt(taken.length - 1);
    const isLast = this.safeTime === ALL && buffer.length === 0;
    const { step, ranges, originOf } = this.segments.advance(taken, last, isLast);
    const fields = batcher.inferrer.resolvedSchema?.fields ?? [];
    const rows: ColumnBatch = taken ? { ...taken.rows, originOf } : emptyBatch(fields);
    this.rejects = [];
    this.rejectedBytes = 0;
    return {
      rows,
      rejects,
      ranges,
      readerState: { ...batcher.readerState, sort: step },
      isLast,
      nextTime: last?.[0] === Math.min(this.safeTime, buffer.oldest) ? last[0] : undefined,
      waitingRows: buffer.length,
    };
  }
}

function stepOf(readerState: Json | undefined): SortStep | undefined {
  return (readerState as { sort?: SortStep } | null | undefined)?.sort;
}

function after(rows: SortRows, cut: SortKey | undefined): SortRows {
  return cut ? rows.take(rowsWhere(rows.length, (row) => compareKeys(rows.keyAt(row), cut) > 0)) : rows;
}

function timesOfParts(slices: readonly Part[], time: string): NumberColumn[] {
  return slices.flatMap(({ rows }) => (rows.length > 0 ? [columnNamed(rows, time) as NumberColumn] : []));
}

function greatestOf({ values, valid }: NumberColumn): number {
  let greatest = -ALL;
  for (let row = 0; row < values.length; row++)
    if (values[row] > greatest && valid?.[row] !== 0) greatest = values[row];
  return greatest;
}
