import { MillraceError } from '../base/errors.js';
import { allSettledOrThrow } from '../base/promises.js';
import { isoText, steadyTime } from '../base/time.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { BatchClock, Commit, EventTime, OffsetLogEntry } from '../checkpoint/records.js';
import { retentionAfter } from '../checkpoint/retention.js';
import { emptyBatch, originText } from '../columns/batch.js';
import type { Environment, Epoch, Warn } from '../contracts/context.js';
import type { Progress, TaskMonitor } from '../contracts/monitor.js';
import type { SourceBatch, SourceReader } from '../contracts/source.js';
import { describeMostlyRejected, refuseAmbiguous, refuseRejects, refuseUnreadable } from './bad-rows.js';
import { BatchSizer } from './batch-size.js';
import { batchClock } from './clock.js';
import { Edges } from './edges.js';
import { type NamedStore, type Outcome, type Output, Pipeline } from './pipeline.js';
import type { QueryPlan } from './plan.js';
import { Replanner, sliceOf } from './replanning.js';
import type { Pending } from './warnings.js';
import { advance, describeLaggard, hasRisen, idleWatermark, NO_EVENT_TIME, rewind } from './watermark.js';

export interface Committed extends Output {
  readonly progress: Progress;
}

/**
 * One checkpoint, and the batches that advance it.
 *
 * The process may die at any point, and the machine may lose whatever was not synced. A failed write or sync is
 * treated the same way: the task is closed, never used again, and the next one recovers.
 */
export class Task {
  private readonly checkpoint: Checkpoint;
  readonly warn: Warn;
  readonly monitor: TaskMonitor | undefined;
  private readonly replanner: Replanner;
  private readonly attempt: string;
  private pipeline: Pipeline | undefined;
  private since: number;
  private hasSwept = false;

  /** Recovers: loads the state of the last commit, publishes that commit again, and discards all else. */
  static async open(plan: QueryPlan, environment: Environment): Promise<Task> {
    const edges = await Edges.open(plan, environment);
    try {
      const sizer = new BatchSizer(plan.batchRows, environment);
      const task = new Task(plan, environment, edges, sizer, await edges.openSource(sizer));
      if (task.source.resolvedSchema) await task.fitPipeline();
      await edges.openSinks();
      return task;
    } catch (error) {
      await edges.close();
      throw await edges.checkpoint.explain(error);
    }
  }

  private constructor(
    private readonly plan: QueryPlan,
    private readonly environment: Environment,
    private readonly edges: Edges,
    private readonly sizer: BatchSizer,
    readonly source: SourceReader,
  ) {
    this.replanner = new Replanner(plan, edges, sizer, source);
    this.checkpoint = edges.checkpoint;
    this.warn = edges.warn;
    this.monitor = edges.monitor;
    this.attempt = environment.randomId().slice(0, 8);
    this.since = environment.scheduler.now();
  }

  private get isDrained(): boolean {
    return this.checkpoint.last?.drained ?? false;
  }

  get nextBatchId(): number {
    return this.checkpoint.nextBatchId;
  }

  get counts(): Pipeline['counts'] {
    return this.pipeline?.counts ?? { stateRows: 0, heldRows: 0 };
  }

  get stores(): NamedStore[] {
    return this.pipeline?.stores ?? [];
  }

  get pending(): Pending {
    return this.pipeline?.pending ?? { heldRows: 0, openWindows: 0 };
  }

  /** The next batch's duration counts from here, so that it includes the reading. */
  startClock(): void {
    this.since = this.environment.scheduler.now();
  }

  /**
   * Runs the batch that a crash left planned, if any, with the same input and clock. One that no longer fits is planned
   * again, and its logged input then takes several batches: so this is called until it gives nothing.
   */
  async rerun(): Promise<Committed | undefined> {
    const { unfinished, last } = this.checkpoint;
    if (!unfinished) return last?.continues && this.runSlice(last.continues, last.continues.slice?.to);
    const { plan, input } = unfinished;
    if (plan.flushes !== undefined) return void (await this.finishFlush(plan, plan.flushes));
    let batch: SourceBatch;
    try {
      if (await this.replanner.isTooLarge(unfinished)) {
        this.checkpoint.reopenPlan();
        return plan.logged ? await this.runSlice(plan, plan.slice?.from) : undefined;
      }
      batch =
        plan.ranges.length > 0 ? sliceOf(await this.source.replay({ ...plan, input }), plan.slice) : this.noInput();
    } catch (error) {
      // Before the first commit nothing depends on the plan, so it must not stand in the way of a corrected run.
      if (last || plan.logged || !(error instanceof MillraceError) || error.code === 'INPUT_GONE') throw error;
      await this.checkpoint.discardPlan();
      return undefined;
    }
    return this.finish(plan, batch);
  }

  /** A batch without input, if the watermark has risen or something is due. */
  async *passTime(): AsyncGenerator<Committed> {
    const { pipeline } = this;
    if (!this.checkpoint.last && this.plan.needsNoInput) yield await this.run(undefined, false);
    // Waits go on only once the step back is committed.
    if (pipeline && !this.isDrained && this.stepBackTo(this.clock()) > 0) yield await this.run(undefined, false);
    if (!pipeline?.isTimed || !this.checkpoint.last || this.isDrained) return;
    const clock = this.clock();
    this.warnOfLaggard(clock);
    const watermark = idleWatermark(this.eventTime, pipeline.watermarkRule, steadyTime(clock));
    const hasWork =
      (pipeline.followsWatermark && hasRisen(this.eventTime)) || pipeline.isDue({ ...clock, watermark, drains: false });
    if (hasWork) yield await this.run(undefined, false, watermark);
    // Rows that were released before the watermark's own step can raise it again.
    while (pipeline.followsWatermark && hasRisen(this.eventTime)) yield await this.run(undefined, false);
  }

  /** Declares the input finished, after time has caught up with it. */
  async *drain(): AsyncGenerator<Committed> {
    yield* this.passTime();
    if (!this.isDrained && this.source.resolvedSchema) yield await this.run(undefined, true);
  }

  /** Plans and runs a batch. With no `batch`, it has no input. The `last` one is also the drain, if that adds nothing. */
  async run(batch: SourceBatch | undefined, last: boolean, watermark = this.eventTime.next): Promise<Committed> {
    const { checkpoint, source } = this;
    const input = batch ?? this.noInput();
    this.validateInput(input);
    const { isTimed } = await this.fitPipeline();
    const plan = this.planFor(input, watermark, last && !(batch && isTimed));
    this.monitor?.step('plan');
    await checkpoint.plan(plan, input.input);
    if (batch) source.planned?.(batch);
    return this.finish(plan, input);
  }

  /** Publishes the rows that sinks have kept back: those that are due, or at a stop all. */
  async flush(which: 'due' | 'all'): Promise<void> {
    const flushes = which === 'all' ? Number.MAX_VALUE : steadyTime(this.clock());
    if (this.edges.sinks.dueAt > flushes || this.checkpoint.unfinished) return;
    const plan = { ...this.planFor(this.noInput(), this.eventTime.next, false), flushes };
    await this.checkpoint.plan(plan, undefined);
    await this.finishFlush(plan, flushes);
  }

  /** The failure to report, given what other owners of the checkpoint have done meanwhile. */
  explain(error: unknown): Promise<unknown> {
    return this.checkpoint.explain(error);
  }

  /** Takes no more input, and ends any wait for it or for a server. */
  interrupt(): void {
    this.edges.interrupt();
  }

  close(): Promise<void> {
    return this.edges.close();
  }

  /** Plans and runs a batch of the rows that `earlier` has logged, from the row `from` on. */
  private async runSlice(earlier: OffsetLogEntry, from = 0): Promise<Committed> {
    const { batch, slice } = await this.replanner.nextSlice(earlier, from);
    const plan = { ...this.planFor(batch, this.eventTime.next, false), logged: true, slice };
    await this.checkpoint.plan(plan, undefined);
    return this.finish(plan, batch);
  }

  private planFor(
    { rows, ranges, readerState, partitions, nextTime, input }: SourceBatch,
    watermark: number | null,
    drains: boolean,
  ): OffsetLogEntry {
    const batchId = this.checkpoint.nextBatchId;
    const clock = this.clock();
    const { next } = this.eventTimeAt(clock);
    return {
      batchId,
      attempt: this.attempt,
      source: this.edges.identity,
      ...clock,
      watermark: this.stepBackTo(clock) > 0 ? next : watermark,
      rewinds: next !== this.eventTime.next || undefined,
      drains,
      ranges,
      readerState,
      partitions,
      logged: input !== undefined,
      nextTime,
      storedCommand: this.plan.storedCommand,
      revision: this.checkpoint.revision || undefined,
      size: { rows: rows.length, memoryBytes: this.sizer.memoryBytes },
    };
  }

  /** Runs one planned batch. A crash before the commit reruns it; a crash after it only publishes again. */
  private async finish(plan: OffsetLogEntry, input: SourceBatch): Promise<Committed> {
    const { checkpoint, sinks } = this.edges;
    const { compaction } = this.environment;
    const epoch = this.epochOf(plan);
    const pipeline = await this.fitPipeline();

    this.warnOfStepBack(plan);
    this.monitor?.step('compute');
    await pipeline.state.snapshotIfDue(epoch, compaction.deltas);
    const output = await pipeline.run(input, plan);
    if (this.plan.strict) refuseRejects(output.rejects, true);
    if (input.rows.length > 0) this.sizer.observe(output.fanOut);
    this.monitor?.step('stage');
    await this.replanner.beforeStaging(plan);
    const [deltaBytes, positions, staged] = await allSettledOrThrow([
      pipeline.state.writeDeltas(epoch),
      checkpoint.positions.write(epoch, input.moved, compaction.positions),
      sinks.stage(epoch, output),
    ]);
    if (this.plan.strict) refuseRejects(output.rejects, true);
    const bytes = (input.input ?? []).reduce((sum, block) => sum + block.length, deltaBytes);
    const retention = retentionAfter(checkpoint.last?.retention, { ...plan, bytes }, this.plan.retainBatches);
    await this.commitAndPublish({
      batchId: plan.batchId,
      attempt: this.attempt,
      source: this.edges.identity,
      clock: plan.clock,
      setBack: plan.setBack,
      eventTime: advance(this.eventTimeAt(plan), plan, pipeline.watermarkRule, output.seen),
      drained: plan.drains || this.isDrained,
      positions,
      readerState: input.readerState,
      operators: pipeline.state.retain(retention.oldest - 1),
      retention,
      revision: plan.revision,
      continues: plan.slice && plan.slice.to < plan.slice.rows ? plan : undefined,
      ...staged,
    });
    this.source.committed?.(input.moved);
    await allSettledOrThrow([
      pipeline.state.cleanUp(),
      checkpoint.positions.cleanUp(),
      checkpoint.forgetBefore(retention.oldest - 1, compaction.deltas),
    ]);

    const { rows, rejects } = output;
    const progress = this.report(plan, input, output, pipeline);
    this.monitor?.batch({ progress, rejects, backlog: input.backlog, stateBytes: pipeline.state.liveBytes });
    return { rows, rejects, progress };
  }

  /** The operators do not run, so when a flush comes changes no result. */
  private async finishFlush(plan: OffsetLogEntry, time: number): Promise<void> {
    const { batchId, revision } = plan;
    const last = this.checkpoint.last as Commit;
    const staged = await this.edges.sinks.flush(this.epochOf(plan), time, last.receipts);
    await this.commitAndPublish({ ...last, batchId, revision, attempt: this.attempt, ...staged });
  }

  private async commitAndPublish(commit: Commit): Promise<void> {
    this.monitor?.step('commit');
    await this.checkpoint.commit(commit);
    this.monitor?.step('publish');
    await this.edges.sinks.publish(commit.receipts);
    if (!this.hasSwept) await this.edges.sinks.sweep(this.checkpoint, commit.batchId);
    this.hasSwept = true;
  }

  private epochOf(plan: OffsetLogEntry): Epoch {
    return { queryId: this.checkpoint.queryId, batchId: plan.batchId, attempt: this.attempt, clock: steadyTime(plan) };
  }

  private report(
    { batchId, watermark, clock, setBack }: OffsetLogEntry,
    input: SourceBatch,
    output: Outcome,
    pipeline: Pipeline,
  ): Progress {
    const inputRows = input.rows.length + input.rejects.length;
    const lateRows = output.rejects.filter((reject) => reject.kind === 'late').length;
    const warning = describeMostlyRejected(batchId, output.rejects, inputRows + (input.waitingRows ?? 0));
    if (warning) this.warn('mostly-rejected', warning);
    this.warnOfLaggard({ clock, setBack });
    const durationMs = this.environment.scheduler.now() - this.since;
    this.startClock();
    return {
      batchId,
      inputRows,
      outputRows: output.rows.length,
      rejectedRows: output.rejects.length - lateRows,
      lateRows,
      futureRows: output.futureRows,
      ...(input.tombstones !== undefined && { tombstones: input.tombstones }),
      ...pipeline.counts,
      watermark: pipeline.watermarkRule ? Math.max(0, watermark ?? 0) : null,
      durationMs,
    };
  }

  private warnOfLaggard(clock: BatchClock): void {
    const warning = describeLaggard(this.eventTime, this.pipeline?.watermarkRule, steadyTime(clock));
    if (warning) this.warn('laggard', warning);
  }

  private get eventTime(): EventTime {
    return this.checkpoint.last?.eventTime ?? NO_EVENT_TIME;
  }

  private clock(): BatchClock {
    return batchClock(this.environment.scheduler.now(), this.checkpoint.last);
  }

  /** Above 0 if the clock has been set back since the last commit. */
  private stepBackTo({ clock }: BatchClock): number {
    return (this.checkpoint.last?.clock ?? clock) - clock;
  }

  private eventTimeAt(clock: BatchClock): EventTime {
    const step = this.stepBackTo(clock);
    return step > 0 ? rewind(this.eventTime, this.pipeline?.watermarkRule, step, clock) : this.eventTime;
  }

  private warnOfStepBack(plan: OffsetLogEntry): void {
    const step = this.stepBackTo(plan);
    if (step <= 0) return;
    this.warn(
      'clock',
      `The clock has gone back from ${isoText(plan.clock + step)} to ${isoText(plan.clock)}. What waits for it keeps the time that it had left.` +
        (plan.rewinds ? ' The watermark goes back too, so a window that was closed early can get a second row.' : ''),
    );
  }

  /** Refuses input before anything is written, so that a corrected run meets no plan of this one. */
  private validateInput(input: SourceBatch): void {
    if (this.isDrained && input.rows.length + input.rejects.length > 0) {
      const origin = input.rows.length > 0 ? input.rows.originOf?.(0) : input.rejects[0]?.origin;
      throw new MillraceError(
        'QUERY_DRAINED',
        `${origin ? `${originText(origin)}: ` : ''}this input came after the query was drained, which declared its input finished.\n` +
          'Give it to a query with a new checkpoint and a new output folder.',
      );
    }
    if (this.plan.strict) refuseRejects(input.rejects, false);
    if (this.checkpoint.last) return;
    if (this.source.guesses || !this.source.resolvedSchema) refuseUnreadable(input);
    else refuseAmbiguous(input);
  }

  private noInput(): SourceBatch {
    return {
      ranges: [],
      rows: emptyBatch(this.source.resolvedSchema?.fields ?? []),
      rejects: [],
      moved: new Map(),
      readerState: this.checkpoint.last?.readerState ?? null,
      last: true,
    };
  }

  private async fitPipeline(): Promise<Pipeline> {
    const { resolvedSchema } = this.source;
    if (!resolvedSchema) throw new Error('A batch was run before its source had a schema.');
    this.pipeline ??= await Pipeline.open(this.plan, resolvedSchema, this.edges, this.environment);
    this.pipeline.updateSchema(resolvedSchema);
    this.sizer.expect(this.pipeline.fanOut);
    return this.pipeline;
  }
}
