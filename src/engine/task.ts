import { MillraceError } from '../base/errors.js';
import { allSettledOrThrow } from '../base/promises.js';
import { monotonicTime } from '../base/time.js';
import { Checkpoint } from '../checkpoint/checkpoint.js';
import type { OffsetLogEntry } from '../checkpoint/records.js';
import { emptyBatch } from '../columns/batch.js';
import type { Environment, QueryContext, TaskMonitor, Warn } from '../contracts/context.js';
import type { SourceBatch, SourceReader } from '../contracts/source.js';
import { QueryState } from '../state/query-state.js';
import { validateInput } from './bad-rows.js';
import { type BatchContext, type CommittedBatch, runBatch, runFlush } from './batch.js';
import { BatchSizer } from './batch-size.js';
import { Pipeline } from './pipeline.js';
import { keepsRunning, type QueryPlan } from './plan.js';
import { BatchPlanner } from './planner.js';
import { Replanner, sliceOf } from './replanning.js';
import { Sinks } from './sinks.js';
import { Sources } from './sources.js';
import { createWarn } from './warnings.js';
import { hasRisen, idleWatermark } from './watermark.js';

/**
 * One checkpoint, with the source, state and sinks that it belongs to. It decides which batch runs next.
 *
 * The process may die at any point, and the machine may lose whatever was not synced. A failed write or sync is
 * treated the same way: the task is closed and never used again, and the next task recovers.
 */
export class Task implements BatchContext {
  readonly sizer: BatchSizer;
  readonly pipeline: Pipeline;
  readonly planner: BatchPlanner;
  readonly replanner: Replanner;
  readonly sinks = new Sinks();
  private readonly sources: Sources;
  private readonly context: QueryContext;
  private lapStart: number;

  /** Recovers: loads the state of the last commit, and publishes that commit again. */
  static async open(plan: QueryPlan, environment: Environment): Promise<Task> {
    const stopper = plan.lease?.stopper ?? new AbortController();
    const monitor = environment.monitor?.(plan.lease?.task);
    const warn = createWarn(environment, plan.name, monitor);
    const context = { ...environment, follows: keepsRunning(plan), stopping: stopper.signal, warn };
    const checkpoint = await Checkpoint.open(plan.checkpoint, context, plan.lease).catch((error) => {
      monitor?.close();
      throw error;
    });
    const task = new Task(plan, environment, checkpoint, stopper, monitor, warn);
    try {
      await task.sources.open();
      if (task.source.resolvedSchema) await task.updateSchema();
      await task.sinks.open(plan, task.checkpoint, { ...environment, ...task.context });
      return task;
    } catch (error) {
      await task.close();
      throw await task.checkpoint.explain(error);
    }
  }

  private constructor(
    readonly plan: QueryPlan,
    readonly environment: Environment,
    readonly checkpoint: Checkpoint,
    private readonly stopper: AbortController,
    readonly monitor: TaskMonitor | undefined,
    readonly warn: Warn,
  ) {
    const { scheduler } = environment;
    const { lease, spareRetries } = plan;
    const stopping = stopper.signal;
    const { queryId } = checkpoint;
    this.context = { queryId, task: lease?.task, follows: keepsRunning(plan), stopping, scheduler, spareRetries, warn };
    this.sizer = new BatchSizer(plan.batchRows, environment);
    this.sources = new Sources(plan, checkpoint, { ...this.context, budget: this.sizer });
    const state = new QueryState(checkpoint, { ...environment, ...plan, warn });
    this.pipeline = new Pipeline(plan, state, { warn, stopping });
    this.planner = new BatchPlanner(this, this.sources.identity);
    this.replanner = new Replanner(plan, checkpoint, this.sources, this.sizer);
    this.lapStart = scheduler.now();
  }

  get source(): SourceReader {
    return this.sources.reader;
  }

  lap(): number {
    const start = this.lapStart;
    this.lapStart = this.environment.scheduler.now();
    return this.lapStart - start;
  }

  /**
   * Runs the batch that a crash left unfinished, if any, with the same input and clock. A batch that no longer fits
   * in memory is planned again, and its logged input then takes several batches. So call this until it gives nothing.
   */
  async rerun(): Promise<CommittedBatch | undefined> {
    const { unfinished, last } = this.checkpoint;
    if (!unfinished) return last?.continues && this.runSlice(last.continues, last.continues.slice?.to);
    const { entry, input } = unfinished;
    if (entry.flushes !== undefined) return void (await runFlush(this, entry, entry.flushes));
    let batch: SourceBatch;
    try {
      if (await this.replanner.isTooLarge(unfinished)) {
        this.checkpoint.reopenEntry();
        return entry.logged ? await this.runSlice(entry, entry.slice?.from) : undefined;
      }
      const hasInput = entry.ranges.length > 0;
      batch = hasInput ? sliceOf(await this.source.replay({ ...entry, input }), entry.slice) : this.noInput();
    } catch (error) {
      // Before the first commit nothing depends on the entry, so it must not stand in the way of a corrected run.
      if (last || entry.logged || !(error instanceof MillraceError) || error.code === 'INPUT_GONE') throw error;
      await this.checkpoint.discardEntry();
      return undefined;
    }
    await this.updateSchema();
    return runBatch(this, entry, batch);
  }

  /** Runs a new batch. If it `isLast`, it is also the drain, unless the drain would have work of its own. */
  async run(batch: SourceBatch | undefined, isLast: boolean, watermark?: number | null): Promise<CommittedBatch> {
    const input = batch ?? this.noInput();
    validateInput(input, this);
    await this.updateSchema();
    const drains = isLast && !(batch && this.isTimed);
    const horizon = batch && this.pipeline.usesHorizon ? await this.source.horizon?.() : undefined;
    return runBatch(this, { ...this.planner.entryFor(input, { watermark, drains }), horizon }, input);
  }

  /** Runs batches without input while the watermark has risen or something is due. */
  async *passTime(): AsyncGenerator<CommittedBatch> {
    const { checkpoint, planner, pipeline, sinks } = this;
    if (!checkpoint.last && this.plan.startsWithoutInput) yield await this.run(undefined, false);
    if (!checkpoint.last || checkpoint.isDrained || !this.source.resolvedSchema) return;
    // Timers stand still after the clock was set back, until a commit has recorded that step.
    if (planner.stepBackTo(planner.clock()) > 0) yield await this.run(undefined, false);
    if (!this.isTimed) return;
    const clock = planner.clock();
    planner.warnOfLaggard(clock);
    const isBehind = (): boolean =>
      (pipeline.followsWatermark || sinks.forwardWatermark) && hasRisen(planner.eventTime);
    const watermark = idleWatermark(planner.eventTime, pipeline.watermarkRule, monotonicTime(clock));
    const outlook = await pipeline.dryRun({ ...clock, watermark, drains: false });
    const status = {
      watermark: outlook.watermark,
      clock: monotonicTime(clock),
      hadRows: false,
      offset: this.source.offset,
    };
    if (isBehind() || outlook.isDue || sinks.isWatermarkDue(status)) yield await this.run(undefined, false, watermark);
    // Rows that an operator releases before they reach withWatermark can raise the watermark again.
    while (isBehind()) yield await this.run(undefined, false);
  }

  /** Declares the input finished, after time has caught up with it. */
  async *drain(): AsyncGenerator<CommittedBatch> {
    yield* this.passTime();
    if (!this.checkpoint.isDrained && this.source.resolvedSchema) yield await this.run(undefined, true);
  }

  /** Publishes the rows that sinks have kept back: those that are due, or at a stop all. */
  async flush(which: 'due' | 'all'): Promise<void> {
    const flushes = which === 'all' ? Number.MAX_VALUE : monotonicTime(this.planner.clock());
    if (this.sinks.dueAt > flushes || this.checkpoint.unfinished) return;
    await runFlush(this, { ...this.planner.entryFor(this.noInput()), flushes }, flushes);
  }

  /** Takes no more input, and ends any wait for input or for a server. */
  interrupt(): void {
    this.stopper.abort();
    this.source.interrupt?.();
  }

  async close(): Promise<void> {
    this.stopper.abort();
    try {
      await allSettledOrThrow([this.sources.close(), this.sinks.close(), this.pipeline.state.close()]);
    } finally {
      this.monitor?.close();
      await this.checkpoint.close();
    }
  }

  /** Whether time alone can make a batch worth running. */
  private get isTimed(): boolean {
    return this.pipeline.isTimed || this.sinks.forwardWatermark;
  }

  /** Runs a new batch of the rows that `earlier` has logged, from the row `from` on. */
  private async runSlice(earlier: OffsetLogEntry, from = 0): Promise<CommittedBatch> {
    const { batch, slice } = await this.replanner.nextSlice(earlier, from);
    await this.updateSchema();
    return runBatch(this, { ...this.planner.entryFor(batch), logged: true, slice }, batch);
  }

  private noInput(): SourceBatch {
    const rows = emptyBatch(this.source.resolvedSchema?.fields ?? []);
    const readerState = this.checkpoint.last?.readerState ?? null;
    return { ranges: [], rows, rejects: [], moved: new Map(), readerState };
  }

  private async updateSchema(): Promise<void> {
    const { resolvedSchema } = this.source;
    if (!resolvedSchema) throw new Error('A batch was run before its source had a schema.');
    await this.pipeline.updateSchema(resolvedSchema);
    this.sizer.expect(this.pipeline.fanOut);
  }
}
