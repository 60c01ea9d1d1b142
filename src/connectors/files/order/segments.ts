import type { Json } from '../../../base/json.js';
import type { RowOrigin } from '../../../columns/batch.js';
import type { Reject } from '../../../contracts/context.js';
import type { Positions, Range } from '../../../contracts/source.js';
import type { DstState } from '../../../formats/values/repeated-hour.js';
import type { SortKey, SortProgress, SortStep } from '../../reading/reader-state.js';
import type { FilePosition, Spot } from '../position.js';
import { compareKeys, type SortRows } from './sort-rows.js';

// A file's split is its name, so none has a slash.
const PREFIX = 'segment/';
// A row's sequence number is its segment's number, and then its own in that. A Parquet row group has at most so many.
const SEGMENT_ROWS = 2 ** 28;

/** What it takes, beside its range, to get the same rows from a segment again. */
export type SegmentMark = { readonly id: number; readonly rejected: number; readonly passages?: DstState };

/** A stretch of one file that has been read, and whose rows leave in order of time, over any number of batches. */
export type SegmentRange = {
  readonly split: string;
  readonly from: Spot & { readonly segment: SegmentMark };
  readonly to: FilePosition;
};

export const NO_PROGRESS: SortProgress = { opened: 0, cuts: [] };

export function isSegmentSplit(split: string): boolean {
  return split.startsWith(PREFIX);
}

function shorten({ split, from, to: { path, offset, line, head, mark, stamp, rows } }: SegmentRange): SegmentRange {
  const digest = rows && { start: rows.start, end: rows.end, sum: rows.sum, columns: rows.columns };
  return { split, from, to: { path, offset, line, head, mark, stamp, rows: digest } };
}

export class Segment {
  readonly id: number;
  /** The file's name, for messages. */
  source: string;
  /** Whether the checkpoint lists it. */
  isStored = false;
  /** Whether its rows are in the sort buffer. */
  isLoaded = false;
  rowsRead = 0;
  rowsLeft = 0;
  rejectsRead = 0;
  private short: SegmentRange | undefined;

  constructor(readonly range: SegmentRange) {
    this.id = range.from.segment.id;
    this.source = range.to.path;
  }

  /** Enough to find it again. A plan may list thousands, and only the first that lists it moves a position. */
  get shortRange(): SegmentRange {
    this.short ??= shorten(this.range);
    return this.short;
  }

  get nextSequence(): number {
    return this.id * SEGMENT_ROWS + this.rowsRead;
  }
}

/**
 * The segments that still have rows to give. A file's position has passed them, so the checkpoint lists them among the
 * positions, and after a restart they are read again, without the rows that have left.
 */
export class Segments {
  /** As of the last batch. */
  progress: SortProgress;
  private readonly byId = new Map<number, Segment>();
  /** The segments that the next batch is the first to know of. */
  private opened: Segment[] = [];
  private changes = new Map<string, Json>();

  constructor(positions: Positions, step: SortStep | undefined) {
    for (const [split, range] of positions) if (isSegmentSplit(split)) this.add(range as SegmentRange).isStored = true;
    this.progress = this.byId.size > 0 && step ? step.after : NO_PROGRESS;
  }

  get isEmpty(): boolean {
    return this.byId.size === 0;
  }

  /** In the order in which they were read. */
  get unloaded(): Segment[] {
    return [...this.byId.values()].filter((segment) => !segment.isLoaded).sort((a, b) => a.id - b.id);
  }

  /** For a range that is read for the first time. */
  open({ split, from, to }: Range, mark: Omit<SegmentMark, 'id'>): Segment {
    const segment = { id: this.progress.opened + this.opened.length, ...mark };
    return this.planned({ split, from: { ...(from as Spot), segment }, to: to as FilePosition });
  }

  /** The segment of a range of the next batch. */
  planned(range: SegmentRange): Segment {
    const segment = this.byId.get(range.from.segment.id) ?? this.add(range);
    if (this.isNew(segment)) this.opened.push(segment);
    return segment;
  }

  isNew({ id }: Segment): boolean {
    return id >= this.progress.opened;
  }

  /**
   * Those of its rejected rows that no batch has had. A changed job can reject rows that were waiting, and since
   * nothing tells which those are, all are then reported again.
   */
  unreported(segment: Segment, rejects: readonly Reject[]): readonly Reject[] {
    segment.rejectsRead += rejects.length;
    return this.isNew(segment) || segment.rejectsRead > segment.range.from.segment.rejected ? rejects : [];
  }

  /** The key up to which its rows have left. */
  cutOf({ id }: Segment): SortKey | undefined {
    return this.progress.cuts.find(([opened]) => id < opened)?.[1];
  }

  /** Starts over from another batch than the last. */
  reset(progress: SortProgress): void {
    this.byId.clear();
    this.progress = progress;
  }

  remove(segment: Segment): void {
    this.byId.delete(segment.id);
    if (segment.isStored) this.changes.set(PREFIX + segment.id, null);
  }

  /** Notes that a batch takes these rows, which are all up to the key `last`. Returns what its plan has to hold. */
  advance(rows: SortRows | undefined, last: SortKey | undefined, endsBacklog: boolean): SortedBatch {
    const before = this.progress;
    const opened = before.opened + this.opened.length;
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
    const ranges = used.map((each) => (this.isNew(each) ? each.range : each.shortRange));
    for (const segment of endsBacklog ? this.byId.values() : used) this.store(segment);
    let sources: Map<number, string> | undefined;
    this.opened = [];
    this.progress = this.isEmpty ? NO_PROGRESS : after;
    return {
      step: { before, after, last },
      ranges,
      originOf: (row) => {
        const { sequences, lines } = rows as SortRows;
        sources ??= new Map(used.map(({ id, source }) => [id, source]));
        return { source: sources.get(segmentOf(sequences[row])) as string, line: lines[row] };
      },
    };
  }

  takeChanges(): Positions {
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
    if (!segment.isStored) this.changes.set(PREFIX + segment.id, segment.shortRange);
    segment.isStored = true;
  }
}

interface SortedBatch {
  readonly step: SortStep;
  readonly ranges: readonly SegmentRange[];
  originOf(row: number): RowOrigin;
}

function segmentOf(sequence: number): number {
  return (sequence * (1 / SEGMENT_ROWS)) | 0;
}

function countBySegment(sequences: Float64Array, segments: number): Uint32Array {
  const counts = new Uint32Array(segments);
  for (let row = 0; row < sequences.length; row++) counts[segmentOf(sequences[row])]++;
  return counts;
}
