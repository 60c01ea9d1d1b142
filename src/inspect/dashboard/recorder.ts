import type { SchedulerLike } from 'rxjs';
import { messageOf } from '../../base/errors.js';
import type { Outage } from '../../base/retry.js';
import { originText } from '../../columns/batch.js';
import type { BatchReport, Monitor } from '../../contracts/context.js';
import type { Progress } from '../../contracts/progress.js';
import type { QueryPlan } from '../../engine/plan.js';
import { type HealthRule, whyStuck } from './health.js';
import { type Levels, type Moment, type Note, type SetAside, STEPS, type Status, type StepMillis } from './status.js';
import { combineLevels, countRows, excerpt, noCounts, noSteps, remember } from './tallies.js';
import { TaskRecord } from './task-record.js';

const MOST_MOMENTS = 120;
const MOST_NOTES = 20;
const ROW_LENGTH = 300;
const MESSAGE_LENGTH = 1000;
// Batches closer than this share a moment, so that the history of a fast query still covers a minute.
const MOMENT_MILLIS = 500;

type Described = Pick<QueryPlan, 'name' | 'group' | 'trigger'>;

/** Listens to the tasks of a query, and keeps a fixed amount of what it hears. */
export class Recorder {
  private readonly startedAt: number;
  private readonly open = new Map<string | undefined, TaskRecord>();
  private readonly counts = noCounts();
  private readonly history: Moment[] = [];
  private readonly rejects: SetAside[] = [];
  private readonly warnings: Note[] = [];
  private hasWatermark = false;
  private outcome: Pick<Status, 'phase' | 'trouble'> | undefined;

  constructor(
    readonly plan: Described,
    private readonly rule: HealthRule,
    private readonly scheduler: SchedulerLike,
  ) {
    this.startedAt = scheduler.now();
  }

  readonly monitor: Monitor = (name) => {
    const task = new TaskRecord(name, this.scheduler.now());
    this.open.set(name, task);
    return {
      step: (step) => task.enter(step, this.scheduler.now()),
      batch: (report) => this.noteBatch(task, report),
      warning: (message, outage) => this.noteWarning(task, message, outage),
      close: () => {
        // A lone task stays, for the page's last figures. In a group, a successor may already have the name.
        if (name !== undefined && this.open.get(name) === task) this.open.delete(name);
      },
    };
  };

  get tasks(): TaskRecord[] {
    return [...this.open.values()];
  }

  /** Totals go by the query's own progress: where a group shuffles rows, the tasks of each stage count them anew. */
  count(progress: Progress): void {
    countRows(this.counts, progress);
    const moment = this.history.at(-1);
    if (moment) countRows(moment.counts, progress);
  }

  end(failure: { error: unknown } | undefined): void {
    const trouble = failure ? messageOf(failure.error).slice(0, MESSAGE_LENGTH) : null;
    this.outcome = { phase: failure ? 'failed' : 'ended', trouble };
  }

  whyStuck(task: TaskRecord): string | undefined {
    return this.outcome ? undefined : whyStuck(task, this.rule, this.scheduler.now());
  }

  health(): Pick<Status, 'phase' | 'trouble'> {
    if (this.outcome) return this.outcome;
    const { tasks } = this;
    const troubles = tasks.flatMap((task) => this.whyStuck(task) ?? []);
    if (troubles.length > 0) return { phase: 'stuck', trouble: troubles.slice(0, MOST_NOTES).join('\n') };
    const isRecovering = tasks.length > 0 ? tasks.every(({ step }) => step === 'recover') : !this.plan.group;
    return { phase: isRecovering ? 'recovering' : 'running', trouble: null };
  }

  status(): Status {
    const { plan, startedAt, hasWatermark, counts, history, rejects, warnings } = this;
    return {
      name: plan.name ?? null,
      group: plan.group ?? null,
      trigger: plan.trigger,
      hasWatermark,
      startedAt,
      now: this.scheduler.now(),
      ...this.health(),
      counts,
      levels: this.levels() ?? (this.outcome ? (history.at(-1)?.levels ?? null) : null),
      tasks: this.tasks.map((task) => ({
        name: task.name ?? null,
        step: task.step,
        stuck: this.whyStuck(task) ?? null,
        batchId: task.last?.batchId ?? null,
        counts: task.counts,
        levels: task.last?.levels ?? null,
      })),
      history,
      rejects,
      warnings,
    };
  }

  private levels(): Levels | null {
    return combineLevels(this.tasks.flatMap((task) => task.last?.levels ?? []));
  }

  private noteBatch(task: TaskRecord, report: BatchReport): void {
    const { progress } = report;
    const at = this.scheduler.now();
    this.extendHistory(at, task.finishBatch(report, at));
    this.counts.batches++;
    this.hasWatermark ||= progress.watermark !== null;
    const newest = report.rejects.slice(-MOST_NOTES).map(({ kind, reason, bareReason, origin, raw, values }) => ({
      at,
      task: task.name ?? null,
      batchId: progress.batchId,
      late: kind === 'late',
      message: excerpt(bareReason ?? reason, ROW_LENGTH),
      place: origin ? excerpt(originText(origin), MESSAGE_LENGTH) : null,
      text: excerpt(raw ?? values ?? '', ROW_LENGTH),
    }));
    remember(this.rejects, newest, MOST_NOTES);
  }

  private extendHistory(at: number, steps: StepMillis): void {
    const levels = this.levels();
    if (!levels) return;
    let moment = this.history.at(-1);
    if (!moment || Math.abs(at - moment.at) >= MOMENT_MILLIS) {
      moment = { at, counts: noCounts(), steps: noSteps(), levels };
      remember(this.history, [moment], MOST_MOMENTS);
    }
    moment.counts.batches++;
    for (const step of STEPS) moment.steps[step] += steps[step];
    moment.levels = levels;
  }

  private noteWarning(task: TaskRecord, warning: string, outage: Outage | undefined): void {
    const at = this.scheduler.now();
    const message = excerpt(warning.replaceAll('\n', ' '), MESSAGE_LENGTH);
    task.noteWarning(outage, at);
    remember(this.warnings, [{ at, task: task.name ?? null, message }], MOST_NOTES);
  }
}
