import type { Outage } from '../../base/retry.js';
import type { BatchReport } from '../../contracts/context.js';
import type { Step } from '../../contracts/progress.js';
import type { Levels, StepMillis, TaskStatus } from './status.js';
import { countRows, noCounts, noSteps } from './tallies.js';

/** The upper bounds of the histogram of batch times, in milliseconds. */
export const DURATION_BOUNDS = [5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000, 60_000];

/** What is known of one task, from its recovery to its close. */
export class TaskRecord {
  readonly counts = noCounts();
  /** Over its whole life, so with the looks for input that found none. */
  readonly stepMillis = noSteps();
  readonly durations = { within: DURATION_BOUNDS.map(() => 0), sum: 0 };
  warnings = 0;
  last: { readonly batchId: number; readonly at: number; readonly levels: Levels } | undefined;
  step: TaskStatus['step'] = 'recover';
  /** Its last sign of progress. */
  since: number;
  /** The server that it has waited for during this step. */
  absent: { readonly server: string; readonly since: number; readonly lastSaid: number } | undefined;
  private batchSteps = noSteps();

  constructor(
    readonly name: string | undefined,
    now: number,
  ) {
    this.since = now;
  }

  enter(step: Step, now: number): void {
    this.endStep(now);
    this.step = step;
    // A round that found nothing is no part of the next batch.
    if (step === 'idle') this.batchSteps = noSteps();
  }

  /** Gives the time that each step of the batch took. */
  finishBatch({ progress, backlog, stateBytes }: BatchReport, now: number): StepMillis {
    const { batchId, heldRows, stateRows, watermark, durationMs } = progress;
    this.endStep(now);
    countRows(this.counts, progress);
    this.counts.batches++;
    this.durations.sum += durationMs;
    for (const [i, bound] of DURATION_BOUNDS.entries()) if (durationMs <= bound) this.durations.within[i]++;
    // Progress follows Spark, whose watermark is 0 until there is one. A batch without input leaves the backlog be.
    const levels = {
      heldRows,
      stateRows,
      stateBytes,
      watermark: watermark || null,
      backlog: backlog ?? this.last?.levels.backlog ?? null,
    };
    this.last = { batchId, at: now, levels };
    const steps = this.batchSteps;
    this.batchSteps = noSteps();
    return steps;
  }

  noteWarning(outage: Outage | undefined, now: number): void {
    this.warnings++;
    if (outage?.fault) this.absent = { server: outage.server, since: this.absent?.since ?? now, lastSaid: now };
    else if (outage) this.absent = undefined;
  }

  private endStep(now: number): void {
    if (this.step !== 'idle' && this.step !== 'recover') {
      const millis = Math.max(0, now - this.since);
      this.stepMillis[this.step] += millis;
      this.batchSteps[this.step] += millis;
    }
    this.since = now;
    this.absent = undefined;
  }
}
