import { resolve } from 'node:path';
import { MillraceError } from '../base/errors.js';
import { Checkpoint } from '../checkpoint/checkpoint.js';
import { mismatch } from '../checkpoint/faults.js';
import type { BatchPlan, EventTime } from '../checkpoint/records.js';
import { emptyBatch, placeText } from '../columns/batch.js';
import type { Environment, Epoch, Warn } from '../contracts/context.js';
import type { SourceBatch, SourceReader } from '../contracts/source.js';
import { type Outcome, type Output, Pipeline, type StateEntry } from './pipeline.js';
import type { Progress, QueryPlan } from './plan.js';
import { allEnded, Sinks } from './sinks.js';
import { describeMostlyRejected, refuseRejects, refuseUnreadable } from './vetting.js';
import { warner } from './warnings.js';
import { advance, hasRisen, idleWatermark, NO_EVENT_TIME } from './watermark.js';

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
  readonly source: SourceReader;
  private readonly plan: QueryPlan;
  private readonly environment: Environment;
  private readonly checkpoint: Checkpoint;
  private readonly warn: Warn;
  private readonly identity: readonly string[];
  private readonly attempt: string;
  private pipeline: Pipeline | undefined;
  private sinks!: Sinks;
  private since: number;

  /** Recovers: loads the state of the last commit, publishes that commit again, and discards all else. */
  static async open(plan: QueryPlan, environment: Environment): Promise<Task> {
    const warn = warner(environment, plan.name);
    const checkpoint = await Checkpoint.open(plan.checkpoint, environment);
    let source: SourceReader | undefined;
    try {
      const identity = plan.source.identify(resolve(plan.checkpoint ?? '.'));
      await checkSource(checkpoint, identity);
      source = await plan.source.open({
        schema: plan.schema,
        batchRows: plan.batchRows,
        positions: checkpoint.last?.positions ?? {},
        memory: checkpoint.last?.memory,
        ownFolders: [plan.checkpoint, plan.rejects.folder, ...plan.sinks.map((sink) => sink.folder)].filter(
          (folder) => folder !== undefined,
        ),
        follows: typeof plan.trigger === 'number',
        scheduler: environment.scheduler,
        warn,
      });
      const task = new Task({ plan, environment, checkpoint, source, warn, identity });
      if (source.shape) await task.fitPipeline();
      task.sinks = await Sinks.open(plan, checkpoint, environment.disk, warn);
      return task;
    } catch (error) {
      await source?.close();
      await checkpoint.close();
      throw error;
    }
  }

  private constructor(
    parts: Pick<Task, 'source'> & {
      plan: QueryPlan;
      environment: Environment;
      checkpoint: Checkpoint;
      warn: Warn;
      identity: readonly string[];
    },
  ) {
    this.source = parts.source;
    this.plan = parts.plan;
    this.environment = parts.environment;
    this.checkpoint = parts.checkpoint;
    this.warn = parts.warn;
    this.identity = parts.identity;
    this.attempt = parts.environment.randomId().slice(0, 8);
    this.since = parts.environment.scheduler.now();
  }

  get isDrained(): boolean {
    return this.checkpoint.last?.drained ?? false;
  }

  get heldRows(): number {
    return this.pipeline?.counts.heldRows ?? 0;
  }

  describeState(): StateEntry[] {
    return [...(this.pipeline?.describe() ?? [])];
  }

  /** For the end of a run. */
  warnOfPending(): void {
    const pending = this.pipeline?.pending ?? [];
    if (pending.length === 0) return;
    const fate =
      this.plan.checkpoint === undefined
        ? 'They are lost, as this query has no checkpoint'
        : 'They are safe in the checkpoint, and a later run releases them as time moves on';
    this.warn(
      'held',
      `The run ends with ${pending.join(' and ')}. ${fate}. --drain (the trigger 'drain') releases all, but is final: later input is refused.`,
    );
  }

  /** The next batch's duration counts from here, so that it includes the reading. */
  startClock(): void {
    this.since = this.environment.scheduler.now();
  }

  /** Runs the batch that a crash left planned, if any, with the same input and clock. */
  async rerun(): Promise<Committed | undefined> {
    const { unfinished, last } = this.checkpoint;
    if (!unfinished) return undefined;
    const { plan, input } = unfinished;
    let batch: SourceBatch;
    try {
      batch = plan.ranges.length > 0 ? await this.source.replay({ ...plan, input }) : this.noInput();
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
    if (!pipeline?.isTimed || !this.checkpoint.last || this.isDrained) return;
    const clock = this.clock();
    const watermark = idleWatermark(this.eventTime, pipeline.watermarkRule, clock);
    const hasWork =
      (pipeline.followsWatermark && hasRisen(this.eventTime)) || pipeline.isDue({ clock, watermark, drains: false });
    if (hasWork) yield await this.run(undefined, false, watermark);
    // Rows that were released before the watermark's own step can raise it again.
    while (pipeline.followsWatermark && hasRisen(this.eventTime)) yield await this.run(undefined, false);
  }

  /** Declares the input finished, after time has caught up with it. */
  async *drain(): AsyncGenerator<Committed> {
    yield* this.passTime();
    if (!this.isDrained && this.source.shape) yield await this.run(undefined, true);
  }

  /** Plans and runs a batch. With no `batch`, it has no input. The `last` one is also the drain, if that adds nothing. */
  async run(batch: SourceBatch | undefined, last: boolean, watermark = this.eventTime.next): Promise<Committed> {
    const { checkpoint, source } = this;
    const input = batch ?? this.noInput();
    this.vet(input);
    const { isTimed } = await this.fitPipeline();
    const plan: BatchPlan = {
      batchId: checkpoint.nextBatchId,
      source: this.identity,
      clock: this.clock(),
      watermark,
      drains: last && !(batch && isTimed),
      ranges: input.ranges,
      memory: input.memory,
      logged: input.input !== undefined,
    };
    await checkpoint.plan(plan, input.input);
    if (batch) source.planned?.(batch);
    return this.finish(plan, input);
  }

  async close(): Promise<void> {
    try {
      await this.source.close();
    } finally {
      await this.checkpoint.close();
    }
  }

  /** Runs one planned batch. A crash before the commit reruns it; a crash after it only publishes again. */
  private async finish(plan: BatchPlan, input: SourceBatch): Promise<Committed> {
    const { checkpoint, sinks } = this;
    const { batchId, clock } = plan;
    const epoch: Epoch = { queryId: checkpoint.queryId, batchId, attempt: this.attempt };
    const oldestRetained = batchId + 1 - this.plan.retainBatches;
    const pipeline = await this.fitPipeline();

    await pipeline.state.snapshotIfDue(epoch);
    const output = await pipeline.run(input, plan);
    if (this.plan.strict) refuseRejects(output.rejects);
    const [operators, receipts] = await allEnded([
      pipeline.state.writeDeltas(epoch, oldestRetained),
      sinks.stage(epoch, output),
    ]);
    const { positions, memory } = input;
    await checkpoint.commit({
      batchId,
      source: this.identity,
      clock,
      eventTime: advance(this.eventTime, plan, pipeline.watermarkRule, output.newest),
      drained: plan.drains,
      positions,
      memory,
      operators,
      receipts,
    });
    await sinks.publish(receipts);
    await allEnded([pipeline.state.cleanUp(), checkpoint.forgetBefore(oldestRetained)]);

    return { rows: output.rows, rejects: output.rejects, progress: this.report(plan, input, output, pipeline) };
  }

  private report({ batchId, watermark }: BatchPlan, input: SourceBatch, output: Outcome, pipeline: Pipeline): Progress {
    const inputRows = input.rows.length + input.rejects.length;
    const lateRows = output.rejects.filter((reject) => reject.late).length;
    const warning = describeMostlyRejected(batchId, output.rejects, inputRows);
    if (warning) this.warn('mostly-rejected', warning);
    const durationMs = this.environment.scheduler.now() - this.since;
    this.startClock();
    return {
      batchId,
      inputRows,
      outputRows: output.rows.length,
      rejectedRows: output.rejects.length - lateRows,
      lateRows,
      futureRows: output.futureRows,
      ...pipeline.counts,
      watermark: pipeline.watermarkRule ? Math.max(0, watermark ?? 0) : null,
      durationMs,
    };
  }

  private get eventTime(): EventTime {
    return this.checkpoint.last?.eventTime ?? NO_EVENT_TIME;
  }

  /** It never runs backwards. */
  private clock(): number {
    return Math.max(this.environment.scheduler.now(), this.checkpoint.last?.clock ?? Number.NEGATIVE_INFINITY);
  }

  /** Refuses input before anything is written, so that a corrected run meets no plan of this one. */
  private vet(input: SourceBatch): void {
    if (this.isDrained) {
      const place = input.rows.length > 0 ? input.rows.placeOf?.(0) : input.rejects[0]?.place;
      throw new MillraceError(
        'QUERY_DRAINED',
        `${place ? `${placeText(place)}: ` : ''}this input came after the query was drained, which declared its input finished.\n` +
          'Give it to a query with a new checkpoint and a new output folder.',
      );
    }
    if (this.plan.strict) refuseRejects(input.rejects);
    if (!this.checkpoint.last && this.source.guesses) refuseUnreadable(input);
  }

  private noInput(): SourceBatch {
    const { positions = {}, memory = null } = this.checkpoint.last ?? {};
    return {
      ranges: [],
      rows: emptyBatch(this.source.shape?.fields ?? []),
      rejects: [],
      positions,
      memory,
      last: true,
    };
  }

  private async fitPipeline(): Promise<Pipeline> {
    const { shape } = this.source;
    if (!shape) throw new Error('A batch was run before its source had a schema.');
    this.pipeline ??= await Pipeline.open(this.plan, shape, this.checkpoint, this.warn);
    this.pipeline.fit(shape);
    return this.pipeline;
  }
}

async function checkSource(checkpoint: Checkpoint, identity: readonly string[]): Promise<void> {
  const { last, unfinished, storage } = checkpoint;
  const stored = (last ?? unfinished?.plan)?.source;
  if (!stored || stored.some((each) => identity.includes(each))) return;
  if (!last && !unfinished?.plan.logged) return checkpoint.discardPlan();
  throw mismatch(
    storage.locate(''),
    `its source was ${stored[0]}, and is now ${identity[0]}`,
    'Read from a folder or glob to add files over time',
  );
}
