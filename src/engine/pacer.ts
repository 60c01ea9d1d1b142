import type { Lead, SourceRef } from '../checkpoint/records.js';
import type { SourceBatch } from '../contracts/source.js';
import { NO_WATERMARK } from './event-time.js';
import type { OpenSource } from './open-source.js';
import type { BatchPlanner } from './planner.js';
import type { SourceActivity } from './watermark.js';
import type { EventTimes, Watermarks } from './watermarks.js';

// A commit lists at most this many batches of a lead. Older ones are merged.
const MAX_LEAD_ENTRIES = 16;

/**
 * Keeps sources that meet in a join or a window level in event time. The rows of a source that is ahead can only wait
 * in state, so it is paused once it is about a batch ahead. Its input then waits where it is, and costs nothing.
 */
export class Pacer {
  constructor(
    private readonly sources: readonly OpenSource[],
    private readonly watermarks: Watermarks,
    private readonly planner: BatchPlanner,
    private readonly refOf: (source: OpenSource) => SourceRef,
  ) {}

  reachedBy(source: OpenSource, times = this.planner.eventTimes): number {
    const activity: SourceActivity = { ...this.refOf(source), ranges: [], isUnread: source.hasMore };
    return this.watermarks.reachedBy(activity, times, this.planner.clock());
  }

  /** A run that is to read all input waits only for sources that have some. Input that is pushed cannot wait. */
  isPaused(source: OpenSource, waitsForQuiet: boolean): boolean {
    const peers = this.peersOf(source);
    if (peers.length === 0) return this.isAheadInMerge(source);
    const lead = source.stored?.lead;
    if (!lead) return false;
    const isAhead = (time: number, share: number): boolean =>
      this.reachedBy(source) > time && shareAhead(lead, time) >= share;
    // Two backlogs stay closest if the one that is half a batch ahead skips a turn.
    return peers.some((peer) =>
      peer.hasMore
        ? isAhead(this.reachedBy(peer), 0.5)
        : waitsForQuiet && isAhead(this.reachedBy(peer) + this.watermarks.pairingDistance, 1),
    );
  }

  /** The lead to commit, once the source has given `batch`, of at most `maxRows`, and event time has come to `times`. */
  leadAfter(source: OpenSource, batch: SourceBatch, maxRows: number, times: EventTimes): Lead | undefined {
    const slowest = Math.min(...this.peersOf(source).map((peer) => this.reachedBy(peer, times)));
    const reached = this.reachedBy(source, times);
    const share = batch.isLast === false ? 1 : batch.rows.length / maxRows;
    const added: Lead = share > 0 && Number.isFinite(reached) && !source.isPushed ? [[reached, share]] : [];
    const lead = since([...(source.stored?.lead ?? []), ...added], slowest);
    return lead.length > 0 ? shortenLead(lead, MAX_LEAD_ENTRIES) : undefined;
  }

  /** Without watermarks, only the backlog that is furthest behind is read. */
  private isAheadInMerge({ plan, readUpTo = NO_WATERMARK }: OpenSource): boolean {
    return this.sources.some(
      (other) =>
        other.hasMore && plan.mergesWith?.includes(other.plan.name) && (other.readUpTo ?? NO_WATERMARK) < readUpTo,
    );
  }

  private peersOf({ ref }: OpenSource): OpenSource[] {
    const ids = this.watermarks.peersOf(ref.id);
    return this.sources.filter((other) => ids.includes(other.ref.id));
  }
}

/** If there is an entry too many, the two smallest neighbours become one, which counts for a little longer than it need. */
export function shortenLead(lead: Lead, maxEntries: number): Lead {
  if (lead.length <= maxEntries) return lead;
  const sums = lead.slice(1).map(([, next], i) => lead[i][1] + next);
  const at = sums.indexOf(Math.min(...sums));
  return lead.toSpliced(at, 2, [lead[at + 1][0], sums[at]]);
}

/** The batches that end after `time`, behind an empty one that says where the first of them starts. */
function since(lead: Lead, time: number): Lead {
  const before = lead.findLastIndex(([watermark]) => watermark <= time);
  return before < 0 ? lead : [[lead[before][0], 0], ...lead.slice(before + 1)];
}

/** A batch that spans `time` counts by the part of its span that is later. */
function shareAhead(lead: Lead, time: number): number {
  return since(lead, time).reduce((sum, [end, share], i, all) => {
    const start = all[i - 1]?.[0] ?? time;
    return sum + (start < time ? (share * (end - time)) / (end - start) : share);
  }, 0);
}
