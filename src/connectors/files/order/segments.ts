import type { RowOrigin } from '../../../columns/batch.js';
import type { Reject } from '../../../contracts/context.js';
import type { Positions } from '../../../contracts/source.js';
import type { SortKey, SortProgress, SortStep } from '../../reading/reader-state.js';
import {
  type FileRange,
  SEGMENT_PREFIX,
  type SegmentInfo,
  type SegmentRange,
  type StoredPosition,
} from '../stored-positions.js';
import { compareKeys, type SortRows } from './sort-rows.js';

// A row's sequence number is its segment's id times this, plus its number in the segment. No row group has more rows.
const SEGMENT_ROWS = 2 ** 28;
const NO_PROGRESS: SortProgress = { opened: 0, cuts: [] };

/** A range of one file that has been read, and whose rows are emitted in event-time order over any number of batches. */
export class Segment {
  readonly id: number;
  /** The file's name, for messages. */
  source: string;
  /** Whether the checkpoint lists the segment. */
  isStored = false;
  /** Whether the segment's rows are in the sort buffer. */
  isLoaded = false;
  rowsRead = 0;
  rowsLeft = 0;
  rejectsRead = 0;
  private short: SegmentRange | undefined;

  constructor(readonly range: SegmentRange) {
    this.id = range.from.segment.id;
    this.source = range.to.path;
  }

  /** Just enough to find the range again. An entry may list thousands, and only the first listing moves a position. */
  get shortRange(): SegmentRange {
    if (this.short) return this.short;
    const { split, from, to } = this.range;
    const { path, offset, line, head, mark, stamp, constants } = to;
    const rows = to.rows && { start: to.rows.start, end: to.rows.end, sum: to.rows.sum, columns: to.rows.columns };
    this.short = { split, from, to: { path, offset, line, head, mark, stamp, rows, constants } };
    return this.short;
  }

  get nextSequence(): number {
    return this.id * SEGMENT_ROWS + this.rowsRead;
  }
}

/**
 * The segments that still have rows to emit. Their files' positions have passed them, so the checkpoint lists them
 * among the positions. After a restart they are read again, and the rows that were emitted are dropped.
 */
export class Segments {
  /** The progress after the last batch. */
  progress: SortProgress;
  private readonly byId = new Map<number, Segment>();
  /** The number of segments that the next batch is the first to list. */
  private newCount = 0;
  private changes = new Map<string, SegmentRange | null>();

  constructor(positions: Positions<StoredPosition>, step: SortStep | undefined) {
    for (const position of positions.values()) if ('split' in position) this.add(position).isStored = true;
    this.progress = this.byId.size > 0 && step ? step.after : NO_PROGRESS;
  }

  get isEmpty(): boolean {
    return this.byId.size === 0;
  }

  get unloaded(): Segment[] {
    return [...this.byId.values()].filter((segment) => !segment.isLoaded).sort((a, b) => a.id - b.id);
  }

  /** Makes a segment of a range that is read for the first time. */
  open({ split, from, to }: FileRange, info: Omit<SegmentInfo, 'id'>): Segment {
    const segment = { id: this.progress.opened + this.newCount, ...info };
    return this.register({ split, from: { ...from, segment }, to });
  }

  /** Gives the segment of a range of the next batch. */
  register(range: SegmentRange): Segment {
    const segment = this.byId.get(range.from.segment.id) ?? this.add(range);
    if (this.isNew(segment)) this.newCount++;
    return segment;
  }

  isNew({ id }: Segment): boolean {
    return id >= this.progress.opened;
  }

  /**
   * The rejects of a segment that no batch has reported. A changed job can reject rows that were waiting, and since
   * nothing tells which those are, all are then reported again.
   */
  unreported(segment: Segment, rejects: readonly Reject[]): readonly Reject[] {
    segment.rejectsRead += rejects.length;
    return this.isNew(segment) || segment.rejectsRead > segment.range.from.segment.rejected ? rejects : [];
  }

  emittedUpTo({ id }: Segment): SortKey | undefined {
    return this.progress.cuts.find(([opened]) => id < opened)?.[1];
  }

  /** Starts over, to replay a batch that does not follow the last one. */
  reset(progress: SortProgress): void {
    this.byId.clear();
    this.progress = progress;
  }

  remove(segment: Segment): void {
    this.byId.delete(segment.id);
    if (segment.isStored) this.changes.set(SEGMENT_PREFIX + segment.id, null);
  }

  /** Records that a batch emits `rows`, which are all up to the key `last`. Returns what its entry has to hold. */
  advance(
    rows: SortRows | undefined,
    last: SortKey | undefined,
    endsBacklog: boolean,
  ): { step: SortStep; ranges: SegmentRange[]; originOf(row: number): RowOrigin } {
    const before = this.progress;
    const opened = before.opened + this.newCount;
    const later = before.cuts.filter(([, key]) => !last || compareKeys(key, last) > 0);
    const after: SortProgress = { opened, cuts: last ? [...later, [opened, last]] : later };
    const counts = countBySegment(rows?.sequences ?? new Float64Array(0), opened);
    const used: Segment[] = [];
    for (let id = 0; id < opened; id++) {
      const segment = counts[id] > 0 || id >= before.opened ? this.byId.get(id) : undefined;
      if (!segment) continue;
      segment.rowsLeft -= counts[id];
      used.push(segment);
    }
    const ranges = used.map((segment) => (this.isNew(segment) ? segment.range : segment.shortRange));
    for (const segment of endsBacklog ? this.byId.values() : used) this.store(segment);
    let sources: Map<number, string> | undefined;
    this.newCount = 0;
    this.progress = this.isEmpty ? NO_PROGRESS : after;
    return {
      step: { before, after, last },
      ranges,
      originOf: (row) => {
        const { sequences, lines } = rows as SortRows;
        sources ??= new Map(used.map(({ id, source }) => [id, source]));
        return { source: sources.get(segmentIdOf(sequences[row])) as string, line: lines[row] };
      },
    };
  }

  takeChanges(): Positions<SegmentRange | null> {
    const { changes } = this;
    this.changes = new Map();
    return changes;
  }

  private add(range: SegmentRange): Segment {
    const segment = new Segment(range);
    this.byId.set(segment.id, segment);
    return segment;
  }

  private store(segment: Segment): void {
    if (segment.rowsLeft === 0) return this.remove(segment);
    if (!segment.isStored) this.changes.set(SEGMENT_PREFIX + segment.id, segment.shortRange);
    segment.isStored = true;
  }
}

function segmentIdOf(sequence: number): number {
  return (sequence * (1 / SEGMENT_ROWS)) | 0;
}

function countBySegment(sequences: Float64Array, segments: number): Uint32Array {
  const counts = new Uint32Array(segments);
  for (let row = 0; row < sequences.length; row++) counts[segmentIdOf(sequences[row])]++;
  return counts;
}
