import { isoText, monotonicTime } from '../base/time.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { BatchClock, EventTime, OffsetLogEntry } from '../checkpoint/records.js';
import type { Environment, Epoch, Warn } from '../contracts/context.js';
import type { EventTimeStats } from '../contracts/operator.js';
import type { BatchBudget, SourceBatch } from '../contracts/source.js';
import { batchClock } from './clock.js';
import type { Pipeline } from './pipeline.js';
import type { QueryPlan } from './plan.js';
import { advance, describeLaggard, NO_EVENT_TIME, rewind } from './watermark.js';

interface PlannerContext {
  readonly plan: QueryPlan;
  readonly environment: Environment;
  readonly checkpoint: Checkpoint;
  readonly pipeline: Pipeline;
  readonly sizer: BatchBudget;
  readonly warn: Warn;
}

/** Decides each batch's clock and watermark, and puts them into an offset log entry, so that a rerun has the same. */
export class BatchPlanner {
  /** New with each start of a task. */
  readonly attempt: string;

  constructor(
    private readonly task: PlannerContext,
    readonly sourceIdentity: readonly string[],
  ) {
    this.attempt = task.environment.randomId().slice(0, 8);
  }

  /** Event time as of the last commit. */
  get eventTime(): EventTime {
    return this.task.checkpoint.last?.eventTime ?? NO_EVENT_TIME;
  }

  /** The clock of a batch that is planned now. */
  clock(): BatchClock {
    return batchClock(this.task.environment.scheduler.now(), this.task.checkpoint.last);
  }

  /** Above 0 if the clock has been set back since the last commit. */
  stepBackTo({ clock }: BatchClock): number {
    return (this.task.checkpoint.last?.clock ?? clock) - clock;
  }

  entryFor(input: SourceBatch, { watermark = this.eventTime.next, drains = false } = {}): OffsetLogEntry {
    const { checkpoint, plan, sizer } = this.task;
    const clock = this.clock();
    const { next } = this.eventTimeAt(clock);
    return {
      batchId: checkpoint.nextBatchId,
      attempt: this.attempt,
      source: this.sourceIdentity,
      ...clock,
      watermark: this.stepBackTo(clock) > 0 ? next : watermark,
      rewinds: next !== this.eventTime.next || undefined,
      drains,
      ranges: input.ranges,
      readerState: input.readerState,
      partitions: input.partitions,
      logged: input.input !== undefined,
      nextTime: input.nextTime,
      storedCommand: plan.storedCommand,
      revision: checkpoint.revision || undefined,
      size: { rows: input.rows.length, memoryBytes: sizer.memoryBytes },
    };
  }

  epochOf(entry: OffsetLogEntry): Epoch {
    const { queryId } = this.task.checkpoint;
    return { queryId, batchId: entry.batchId, attempt: this.attempt, clock: monotonicTime(entry) };
  }

  eventTimeAfter(entry: OffsetLogEntry, stats: EventTimeStats | undefined): EventTime {
    return advance(this.eventTimeAt(entry), entry, this.task.pipeline.watermarkRule, stats);
  }

  warnOfLaggard(clock: BatchClock): void {
    const warning = describeLaggard(this.eventTime, this.task.pipeline.watermarkRule, monotonicTime(clock));
    if (warning) this.task.warn('laggard', warning);
  }

  warnOfStepBack(entry: OffsetLogEntry): void {
    const step = this.stepBackTo(entry);
    if (step <= 0) return;
    this.task.warn(
      'clock',
      `The clock has gone back from ${isoText(entry.clock + step)} to ${isoText(entry.clock)}. What waits for it keeps the time that it had left.` +
        (entry.rewinds ? ' The watermark goes back too, so a window that was closed early can get a second row.' : ''),
    );
  }

  private eventTimeAt(clock: BatchClock): EventTime {
    const step = this.stepBackTo(clock);
    return step > 0 ? rewind(this.eventTime, this.task.pipeline.watermarkRule, step, clock) : this.eventTime;
  }
}
