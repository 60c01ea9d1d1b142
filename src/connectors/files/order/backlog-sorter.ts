import { sameJson } from '../../../base/json.js';
import { oldestOf } from '../../../base/time.js';
import { columnNamed, emptyBatch, type NumberColumn } from '../../../columns/batch.js';
import { widthOf } from '../../../columns/sparse.js';
import type { Reject } from '../../../contracts/context.js';
import type { SourceBatch, SourceContext, SourceOffsets } from '../../../contracts/source.js';
import { REJECT_BYTES } from '../../../formats/decoding/chunk.js';
import type { Batcher, BatchSlices } from '../../reading/batcher.js';
import type { ChunkSlice, Chunks } from '../../reading/chunk.js';
import type { Pause } from '../../reading/prefetch.js';
import type { ReaderState, SortKey } from '../../reading/reader-state.js';
import type { FileChunk } from '../chunks/file-chunk.js';
import type { FileOffset, FileRange, SegmentRange, StoredPosition } from '../stored-positions.js';
import type { Lookahead } from './lookahead.js';
import { type Segment, Segments } from './segments.js';
import { SortBuffer } from './sort-buffer.js';
import { UnsortedRows } from './sort-rows.js';
import { countAtMost, newestOf } from './times.js';

// Input that goes through the sort is read in steps of at least this many rows, however small the batches are.
const MIN_ROWS_READ = 2 ** 16;
// Rows in memory spill at SPILL_SHARE of a full batch. From then on, RUN_SHARE of one is read for each sorted run.
const FULL_BATCH_ROWS = 2 ** 20;
const SPILL_SHARE = 3 / 4;
const RUN_SHARE = 1 / 2;

export interface BacklogChunk extends FileChunk {
  /** For a chunk that is read a second time. */
  readonly segment?: Segment;
}

export interface FileEntry extends SourceOffsets<FileOffset, ReaderState> {
  readonly ranges: readonly FileRange[];
}

export type FileBatch = Omit<SourceBatch<FileOffset, ReaderState>, 'moved'> & { readonly isLast: boolean };

/**
 * Cuts a backlog into batches in event-time order, with ties in source order.
 *
 * A batch that no unread row precedes is emitted as it was read. Any other goes into a sort buffer, which emits a row
 * once no unread row can precede it. If the buffer has to spill, it emits nothing until the whole backlog is read.
 */
export class BacklogSorter {
  readonly segments: Segments;
  private readonly buffer: SortBuffer;
  private lookahead: Lookahead | undefined;
  /** No unread row is older than this. It is Infinity once the backlog is read. */
  private safeTime = Infinity;
  /** The rejects and gaps that the next batch reports. */
  private rejects: Reject[] = [];
  private rejectedBytes = 0;

  constructor(
    private readonly context: SourceContext<StoredPosition, ReaderState>,
    private readonly batcher: Batcher<BacklogChunk>,
    /** Moves a file's position past a slice, and gives the slice's range. */
    private readonly advance: (slice: ChunkSlice<FileChunk>) => FileRange,
  ) {
    this.segments = new Segments(context.positions, context.readerState?.sort);
    this.buffer = new SortBuffer({
      fields: () => batcher.inferrer.resolvedSchema?.fields ?? [],
      batchBytes: batcher.limits.inputBytes,
      scratch: batcher.scratch,
      folder: context.spillFolder,
    });
  }

  /** The chunks of the unloaded segments must come first. */
  start(chunks: Chunks<BacklogChunk>, lookahead: Lookahead): void {
    this.batcher.start(chunks);
    this.lookahead = lookahead;
    this.safeTime = -Infinity;
  }

  /**
   * The rows of the previous batch stay valid until `pause` has ended. It is told the oldest time that this batch can
   * have, which is -Infinity if more has to be read first.
   */
  async next(pause?: Pause<() => number>): Promise<FileBatch | undefined> {
    const { batcher, buffer, segments } = this;
    for (;;) {
      const limit = Math.min(batcher.batchRows, buffer.batchRows, buffer.hasSpilled ? this.mergeRows : Infinity);
      if (this.canEmit(limit)) {
        await pause?.(() => buffer.oldest);
        return this.emitSorted([this.safeTime, Infinity], limit);
      }
      // A stop ends a sort, which can take long and has nothing to commit until it is done.
      if (this.safeTime === Infinity || (this.context.stopping?.aborted && !segments.isEmpty)) return undefined;
      const mayBypass = segments.isEmpty && (this.rejects.length === 0 || this.timeColumn === undefined);
      const taken = await batcher.take(mayBypass ? limit : this.rowsToRead(limit));
      const newest = taken && mayBypass ? this.newestIn(taken) : Infinity;
      this.safeTime = taken && !taken.isLast ? await this.safeTimeAfter(taken, newest, limit) : Infinity;
      await batcher.fillWindow();
      if (taken && mayBypass && this.safeTime >= newest) {
        await pause?.(() => this.oldestIn(taken));
        return this.emitAsRead(taken, newest);
      }
      for (const slice of taken?.slices ?? []) this.add(slice);
      if (this.canEmit(limit) || !this.isFull) continue;
      await pause?.(() => -Infinity);
      this.spill();
    }
  }

  async replay(
    { ranges, readerState }: FileEntry,
    reread: (planned: readonly (FileRange | Segment)[]) => Chunks<BacklogChunk>,
  ): Promise<FileBatch> {
    const { batcher, buffer, segments } = this;
    const step = readerState.sort;
    if (!step) {
      const { slices: _, ...batch } = await batcher.replay(reread(ranges), readerState);
      return { ...batch, ranges, rejects: [...batch.rejects, ...this.rejects.splice(0)] };
    }
    this.safeTime = -Infinity;
    // The buffer is kept while consecutive batches are replayed, since each finds most of its rows there.
    if (!sameJson(step.before, segments.progress)) {
      buffer.clear();
      segments.reset(step.before);
    }
    const planned = ranges.map((range) => segments.register(range as SegmentRange));
    batcher.start(reread(planned.filter((segment) => !segment.isLoaded)), readerState);
    for (let taken = await batcher.take(this.runRows); taken; taken = await batcher.take(this.runRows)) {
      for (const slice of taken.slices) this.add(slice);
      if (this.isFull) this.spill();
    }
    return { ...this.emitSorted(step.last, Infinity), ranges };
  }

  /** Records input that has gone since it was first read. */
  skip(gap: Reject, segment: Segment | undefined): void {
    if (segment && !this.segments.isNew(segment)) this.segments.remove(segment);
    this.rejects.push(gap);
  }

  close(): void {
    this.buffer.clear();
  }

  /** The input column to sort by, if there is one. */
  get timeColumn(): string | undefined {
    const { schema } = this.context;
    if (schema.keepsOrder) return undefined;
    if (schema.kind === 'inferred') return this.batcher.inferrer.resolvedSchema?.roles.time[0];
    return schema.columns.find(({ name, type }) => name === schema.time && type === 'timestamp')?.name;
  }

  /** A merged batch is smaller, since a merge holds each row thrice: in its block, beside the other runs, and sorted. */
  private get mergeRows(): number {
    return Math.ceil(SPILL_SHARE * FULL_BATCH_ROWS * this.batcher.limits.rowShare);
  }

  private get runRows(): number {
    return Math.ceil(RUN_SHARE * FULL_BATCH_ROWS * this.batcher.limits.rowShare);
  }

  /** At least as many rows are read as wait in memory, so that sorting those again costs no more than the reading. */
  private rowsToRead(limit: number): number {
    return this.buffer.hasSpilled ? this.runRows : Math.max(limit, MIN_ROWS_READ, this.buffer.length);
  }

  private minRowsToEmit(limit: number): number {
    return Math.min(limit, this.runRows) / 2;
  }

  private canEmit(limit: number): boolean {
    const { buffer, safeTime } = this;
    if (safeTime === Infinity) return !this.segments.isEmpty || this.rejects.length > 0;
    if (this.rejectedBytes > this.batcher.limits.rejectedBytes) return true;
    return safeTime > -Infinity && buffer.countUpTo(safeTime) >= this.minRowsToEmit(limit);
  }

  private get isFull(): boolean {
    const { buffer } = this;
    const { inputBytes, rowShare } = this.batcher.limits;
    const share = Math.max(buffer.rowsInMemory / (FULL_BATCH_ROWS * rowShare), buffer.bytesInMemory / inputBytes);
    return share >= (buffer.hasSpilled ? RUN_SHARE / 2 : SPILL_SHARE);
  }

  private spill(): void {
    this.buffer.spill();
    this.safeTime = -Infinity;
  }

  /** `newest` is the safe time that would let all the slices be emitted at once. */
  private async safeTimeAfter({ slices }: BatchSlices<BacklogChunk>, newest: number, limit: number): Promise<number> {
    const { timeColumn, buffer, lookahead } = this;
    if (timeColumn === undefined) return Number.MAX_VALUE;
    // Samples are too few to vouch for input that is this far out of order, and do not cover reloaded segments.
    if (!lookahead || buffer.hasSpilled || slices.at(-1)?.chunk.segment) return -Infinity;
    const near = Math.min(Number.MAX_VALUE, await lookahead.oldestNear(timeColumn));
    const countSafe = (): number =>
      columnsOf(slices, timeColumn).reduce(
        (sum, { values }) => sum + countAtMost(values, near),
        buffer.countUpTo(near),
      );
    if (near < newest && countSafe() < this.minRowsToEmit(limit)) return -Infinity;
    // A sample seldom has the oldest row there is, so samples only tell whether rows may be emitted, and not which.
    const far = await lookahead.oldestFar(timeColumn);
    return far >= Math.min(near, newest) ? Math.min(near, far) : -Infinity;
  }

  private newestIn({ slices, isLast }: BatchSlices<BacklogChunk>): number {
    const { timeColumn } = this;
    if (timeColumn === undefined || isLast) return -Infinity;
    return columnsOf(slices, timeColumn).reduce((newest, times) => Math.max(newest, newestOf(times)), -Infinity);
  }

  private oldestIn({ slices }: BatchSlices<BacklogChunk>): number {
    const columns = columnsOf(slices, this.timeColumn as string);
    return columns.reduce((oldest, { values }) => Math.min(oldest, oldestOf(values)), Infinity);
  }

  private emitAsRead(taken: BatchSlices<BacklogChunk>, newest: number): FileBatch {
    const { slices, ...batch } = this.batcher.join(taken);
    const ranges = new Map<string, FileRange>();
    for (const range of slices.map(this.advance))
      ranges.set(range.split, { ...range, from: ranges.get(range.split)?.from ?? range.from });
    const nextTime = this.safeTime === newest && newest > -Infinity ? newest : undefined;
    return { ...batch, rejects: batch.rejects.concat(this.rejects.splice(0)), ranges: [...ranges.values()], nextTime };
  }

  private add(slice: ChunkSlice<BacklogChunk>): void {
    const { segments, buffer } = this;
    const { rows, rejects, dstState: passages, chunk, lineOf } = slice;
    const segment = chunk.segment ?? segments.open(this.advance(slice), { rejected: rejects.length, passages });
    segment.isLoaded = true;
    segment.source = chunk.source;
    for (const reject of segments.unreported(segment, rejects)) {
      this.rejects.push(reject);
      this.rejectedBytes += REJECT_BYTES + reject.reason.length + (reject.raw?.length ?? 0);
    }
    if (rows.length === 0) return;
    const first = segment.nextSequence;
    const all = new UnsortedRows(rows, this.timeColumn as string, (row) => first + row, lineOf);
    const emitted = segments.emittedUpTo(segment);
    const left = emitted ? all.after(emitted) : all;
    segment.rowsRead += rows.length;
    segment.rowsLeft += left.length;
    const bytes = Math.max(slice.inputBytes, 8 * rows.length * widthOf(rows.fields));
    buffer.add(left, (bytes * left.length) / rows.length, slice.release);
  }

  /** Emits at most `limit` rows from the buffer, and none after the key `upTo`. */
  private emitSorted(upTo: SortKey | undefined, limit: number): FileBatch {
    const { batcher, buffer, rejects } = this;
    const taken = upTo && upTo[0] > -Infinity ? buffer.take(upTo, limit) : undefined;
    const last = limit === Infinity ? upTo : taken?.keyAt(taken.length - 1);
    const isLast = this.safeTime === Infinity && buffer.length === 0;
    const { step, ranges, originOf } = this.segments.advance(taken, last, isLast);
    this.rejects = [];
    this.rejectedBytes = 0;
    return {
      rows: taken ? { ...taken.rows, originOf } : emptyBatch(batcher.inferrer.resolvedSchema?.fields ?? []),
      rejects,
      ranges,
      readerState: { ...batcher.readerState, sort: step },
      isLast,
      nextTime: last?.[0] === Math.min(this.safeTime, buffer.oldest) ? last[0] : undefined,
      waitingRows: buffer.length,
    };
  }
}

function columnsOf(slices: readonly ChunkSlice[], name: string): NumberColumn[] {
  return slices.flatMap(({ rows }) => (rows.length > 0 ? [columnNamed(rows, name) as NumberColumn] : []));
}
