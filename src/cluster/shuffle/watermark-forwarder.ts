import type { WatermarkStatus, WatermarkWriter } from '../../contracts/sink.js';
import type { WatermarkMessage } from './messages.js';

export interface ForwardingRule {
  /** After this long without rows, the task reports that it is idle. */
  readonly idleAfter: number | undefined;
  readonly hasState: boolean;
  /** Whether a task with state may be idle while it holds no rows, so that it does not hold another topic back. */
  readonly idlesWhenEmpty: boolean;
  /** Whether the watermark of an idle task moves on with the clock, which the next stage works out for itself. */
  readonly followsClock: boolean;
}

/** The members of the shuffle's receipt that let a later run go on. */
export type ForwardedWatermark = {
  /** The newest message. Undefined until there has been something to tell. */
  readonly mark?: WatermarkMessage;
  /** The clock of the last batch that had rows, or else of the first batch. */
  readonly lastInput?: number;
};

/** Works out what a task tells the next stage about its watermark and its idleness. */
export class WatermarkForwarder implements WatermarkWriter {
  constructor(
    private readonly rule: ForwardingRule,
    public forwarded: ForwardedWatermark,
  ) {}

  isDue(status: WatermarkStatus): boolean {
    return this.messageFor(status) !== this.forwarded.mark;
  }

  write(status: WatermarkStatus): void {
    if (status.hadRows) this.forwarded = { ...this.forwarded, lastInput: status.clock };
    const mark = this.messageFor(status);
    this.forwarded = { ...this.forwarded, mark };
  }

  /** Gives the previous message itself for as long as there is nothing new. */
  private messageFor({ watermark: reached, clock, offset, holdsRows }: WatermarkStatus): WatermarkMessage | undefined {
    const { idleAfter = Number.POSITIVE_INFINITY, hasState, idlesWhenEmpty, followsClock } = this.rule;
    const { mark, lastInput = clock } = this.forwarded;
    this.forwarded = { mark, lastInput };
    const sent = mark?.watermark ?? Number.NEGATIVE_INFINITY;
    // A task with state releases rows as its own watermark follows the clock, so the next stage has to wait for that.
    const mayRelease = hasState && (holdsRows || !idlesWhenEmpty) && followsClock && Number.isFinite(reached);
    const isIdle = clock - lastInput >= idleAfter && !mayRelease && offset !== undefined;
    const idleAt = isIdle ? offset : null;
    if (idleAt === (mark?.idleAt ?? null) && ((isIdle && followsClock) || reached <= sent)) return mark;
    const watermark = Math.max(sent, reached);
    return { watermark: Number.isFinite(watermark) ? watermark : null, idleAt };
  }
}
