import type { SchedulerLike } from 'rxjs';
import { messageOf } from '../../base/errors.js';
import type { Outage } from '../../base/retry.js';
import { originText } from '../../columns/batch.js';
import type { BatchReport, Monitor } from '../../contracts/context.js';
import type { Progress } from '../../contracts/progress.js';
import type { QueryPlan } from '../../engine/plan.js';
import { type Levels, type Notice, type RejectedRow, type Sample, STEPS, type Status, type StepMillis } from './api.js';
import { graphsByStage } from './graph-counter.js';
import { type HealthRule, whyStuck } from './health.js';
import { excerpt } from './key-report.js';
import { countRows, TaskMetrics, zeroCounts, zeroSteps } from './task-metrics.js';

const MAX_SAMPLES = 120;
const MAX_NOTICES = 20;
const ROW_LENGTH = 300;
const MESSAGE_LENGTH = 1000;
// Batches closer than this share a sample, so that the history of a fast query still covers a minute.
const SAMPLE_MILLIS = 500;

/** Monitors the tasks of a query, for the page, /metrics and /healthz. The memory that it takes is bounded. */
export class Recorder {
  private readonly startedAt: number;
  private readonly tasksByName = new Map<string | undefined, TaskMetrics>();
  private readonly counts = zeroCounts();
  private readonly history: Sample[] = [];
  private readonly rejects: RejectedRow[] = [];
  private readonly warnings: Notice[] = [];
  private hasWatermark = false;
  private isBranched: boolean;
  private outcome: Pick<Status, 'phase' | 'trouble'> | undefined;

  constructor(
    readonly plan: Pick<QueryPlan, 'name' | 'group' | 'trigger' | 'sources' | 'outputs'>,
    private readonly rule: HealthRule,
    private readonly scheduler: SchedulerLike,
  ) {
    this.startedAt = scheduler.now();
    // Other joins and forks show with the first batch. In a group, a join may run only in other processes.
    const { sources, outputs, group } = plan;
    const mayJoin = sources.some(({ isTable }) => isTable) || (group !== undefined && sources.length > 1);
    this.isBranched = outputs.length > 1 || mayJoin;
  }

  readonly monitor: Monitor = (name) => {
    const task = new TaskMetrics(name, this.scheduler.now());
    this.tasksByName.set(name, task);
    return {
      step: (step) => task.beginStep(step, this.scheduler.now()),
      batch: (report) => this.noteBatch(task, report),
      warning: (message, outage) => this.noteWarning(task, message, outage),
      close: () => {
        // A single query's task stays, for the page's last figures. In a group, a new run of the task may have the name by now.
        if (name !== undefined && this.tasksByName.get(name) === task) this.tasksByName.delete(name);
      },
    };
  };

  get tasks(): TaskMetrics[] {
    return [...this.tasksByName.values()];
  }

  /** The totals come from the query's progress, since a sum over tasks would count a shuffled row once for each stage. */
  count(progress: Progress): void {
    countRows(this.counts, progress);
    const sample = this.history.at(-1);
    if (sample) countRows(sample.counts, progress);
  }

  end(failure: { error: unknown } | undefined): void {
    const trouble = failure ? messageOf(failure.error).slice(0, MESSAGE_LENGTH) : null;
    this.outcome = { phase: failure ? 'failed' : 'ended', trouble };
  }

  whyStuck(task: TaskMetrics): string | undefined {
    return this.outcome ? undefined : whyStuck(task, this.rule, this.scheduler.now());
  }

  health(): Pick<Status, 'phase' | 'trouble'> {
    if (this.outcome) return this.outcome;
    const { tasks } = this;
    const troubles = tasks.flatMap((task) => this.whyStuck(task) ?? []);
    if (troubles.length > 0) return { phase: 'stuck', trouble: troubles.slice(0, MAX_NOTICES).join('\n') };
    const isRecovering = tasks.length > 0 ? tasks.every(({ step }) => step === 'recover') : !this.plan.group;
    return { phase: isRecovering ? 'recovering' : 'running', trouble: null };
  }

  status(): Status {
    const { plan, startedAt, hasWatermark, isBranched, counts, history, rejects, warnings } = this;
    return {
      name: plan.name ?? null,
      group: plan.group ?? null,
      trigger: plan.trigger,
      hasWatermark,
      isBranched,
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
      graphs: graphsByStage(this.tasks),
      history,
      rejects,
      warnings,
    };
  }

  /** The sums over all tasks, with the watermark of the task that is furthest behind. */
  private levels(): Levels | null {
    const all = this.tasks.flatMap((task) => task.last?.levels ?? []);
    if (all.length === 0) return null;
    const sum = (of: (levels: Levels) => number): number => all.reduce((total, levels) => total + of(levels), 0);
    const watermarks = all.flatMap(({ watermark }) => watermark ?? []);
    const unit = all.find(({ backlog }) => backlog)?.backlog?.unit;
    return {
      heldRows: sum((levels) => levels.heldRows),
      stateRows: sum((levels) => levels.stateRows),
      stateBytes: sum((levels) => levels.stateBytes),
      watermark: watermarks.length > 0 ? Math.min(...watermarks) : null,
      backlog: unit ? { unit, amount: sum(({ backlog }) => backlog?.amount ?? 0) } : null,
    };
  }

  private noteBatch(task: TaskMetrics, report: BatchReport): void {
    const { progress } = report;
    const at = this.scheduler.now();
    this.extendHistory(at, task.finishBatch(report, at));
    this.counts.batches++;
    this.isBranched ||= task.graph.isBranched;
    this.hasWatermark ||= progress.watermark !== null;
    const newest = report.rejects.slice(-MAX_NOTICES).map(({ kind, reason, bareReason, origin, raw, values }) => ({
      at,
      task: task.name ?? null,
      batchId: progress.batchId,
      late: kind === 'late',
      message: excerpt(bareReason ?? reason, ROW_LENGTH),
      place: origin ? excerpt(originText(origin), MESSAGE_LENGTH) : null,
      text: excerpt(raw ?? values ?? '', ROW_LENGTH),
    }));
    pushBounded(this.rejects, newest, MAX_NOTICES);
  }

  private extendHistory(at: number, steps: StepMillis): void {
    const levels = this.levels();
    if (!levels) return;
    let sample = this.history.at(-1);
    if (!sample || Math.abs(at - sample.at) >= SAMPLE_MILLIS) {
      sample = { at, counts: zeroCounts(), steps: zeroSteps(), levels };
      pushBounded(this.history, [sample], MAX_SAMPLES);
    }
    sample.counts.batches++;
    for (const step of STEPS) sample.steps[step] += steps[step];
    sample.levels = levels;
  }

  private noteWarning(task: TaskMetrics, warning: string, outage: Outage | undefined): void {
    const at = this.scheduler.now();
    const message = excerpt(warning.replaceAll('\n', ' '), MESSAGE_LENGTH);
    task.noteWarning(outage, at);
    pushBounded(this.warnings, [{ at, task: task.name ?? null, message }], MAX_NOTICES);
  }
}

/** Adds to a list, and drops its oldest items beyond `max`. */
function pushBounded<T>(list: T[], items: readonly T[], max: number): void {
  list.push(...items);
  if (list.length > max) list.splice(0, list.length - max);
}
