import type { Lead } from '../../checkpoint/records.js';
import { NO_WATERMARK } from '../../engine/event-time.js';
import { shortenLead } from '../../engine/pacer.js';

// Each entry and each commit lists the lead of every sender.
const MAX_LEAD_ENTRIES = 4;

/** Stored in the reader's state: the last watermark that was read from a sender, and the rows taken ahead of the others. */
export type SenderPace = { readonly watermark: number | null; readonly lead: Lead };

/**
 * Keeps the senders of one shuffle level in event time, as the engine's `Pacer` does with sources. The rows of a sender
 * that is ahead could only wait in state, so it is paused once it leads by its share of a batch.
 *
 * The slowest sender that is awaited is never paused, and no sender waits for a receiver, so pausing cannot deadlock.
 */
export class SenderPacer {
  private readonly paces: SenderPace[];
  /** The least watermark of the senders that are awaited. Infinite if there is none. */
  private slowest = Number.POSITIVE_INFINITY;

  constructor(
    senders: number,
    private readonly isAwaited: (sender: number) => boolean,
    stored: readonly SenderPace[] = [],
  ) {
    this.paces = Array.from({ length: senders }, (_, sender) => stored[sender] ?? { watermark: null, lead: [] });
  }

  get stored(): readonly SenderPace[] {
    return [...this.paces];
  }

  get lacksWatermark(): boolean {
    return this.paces.some(({ watermark }) => watermark === null);
  }

  /** Call this whenever a watermark or the awaited senders may have changed. */
  findSlowest(): void {
    this.slowest = this.paces.reduce(
      (least, { watermark }, sender) => (this.isAwaited(sender) ? Math.min(least, watermark ?? NO_WATERMARK) : least),
      Number.POSITIVE_INFINITY,
    );
  }

  isPaused(sender: number): boolean {
    const { lead } = this.paces[sender];
    return lead.reduce((sum, [reached, share]) => (reached > this.slowest ? sum + share : sum), 0) >= 1;
  }

  addWatermark(sender: number, watermark: number | null): void {
    this.paces[sender] = { ...this.paces[sender], watermark };
  }

  /** The watermark that covers these rows comes after them, so they count under the one before. */
  addRows(sender: number, shareOfBatch: number): void {
    const { watermark, lead: before } = this.paces[sender];
    const added: Lead = watermark === null ? [] : [[watermark, shareOfBatch * this.paces.length]];
    const lead = [...before, ...added].filter(([reached]) => reached > this.slowest);
    this.paces[sender] = { watermark, lead: shortenLead(lead, MAX_LEAD_ENTRIES) };
  }
}
