// The two-phase commit of one batch: plan, compute, stage, commit, publish.
import { allSettledOrThrow } from '../base/promises.js';
import { monotonicTime } from '../base/time.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { Commit, OffsetLogEntry } from '../checkpoint/records.js';
import { retentionAfter } from '../checkpoint/retention.js';
import type { ColumnBatch } from '../columns/batch.js';
import type { Epoch, Reject, TaskMonitor, Warn } from '../contracts/context.js';
import type { Progress } from '../contracts/progress.js';
import type { SourceBatch, SourceReader } from '../contracts/source.js';
import { describeMostlyRejected, refuseRejects } from './bad-rows.js';
import type { BatchSizer } from './batch-size.js';
import type { BatchOutput, Pipeline } from './pipeline.js';
import type { QueryPlan } from './plan.js';
import type { BatchPlanner } from './planner.js';
import type { Replanner } from './replanning.js';
import type { Sinks } from './sinks.js';

/** The parts of a task that a batch goes through. */
export interface BatchContext {
  readonly plan: QueryPlan;
  readonly checkpoint: Checkpoint;
  readonly source: SourceReader;
  readonly pipeline: Pipeline;
  readonly sinks: Sinks;
  readonly planner: BatchPlanner;
  readonly replanner: Replanner;
  readonly sizer: BatchSizer;
  readonly monitor: TaskMonitor | undefined;
  readonly warn: Warn;
  /** The milliseconds since the round began or the previous batch ended. */
  lap(): number;
}

export interface CommittedBatch {
  readonly rows: ColumnBatch;
  readonly rejects: readonly Reject[];
  readonly progress: Progress;
}

/** Runs one batch. A crash before the commit reruns it from its offset log entry. A crash after it only publishes again. */
export async function runBatch(task: BatchContext, entry: OffsetLogEntry, input: SourceBatch): Promise<CommittedBatch> {
  const { checkpoint, source, pipeline, sinks, monitor } = task;
  const isRerun = entry === checkpoint.unfinished?.entry;

  monitor?.step('plan');
  if (!isRerun) await checkpoint.plan(entry, input.input);
  if (!isRerun && input.input) source.planned?.(input);

  monitor?.step('compute');
  const output = await compute(task, entry, input);

  monitor?.step('stage');
  source.prefetch?.();
  const commit = await stage(task, entry, input, output);

  monitor?.step('commit');
  await checkpoint.commit(commit);

  monitor?.step('publish');
  await sinks.publish(commit.receipts);
  source.committed?.(input.moved);
  await pipeline.state.afterCommit();
  await checkpoint.cleaner.cleanUp(commit, () => sinks.sweep(checkpoint, commit.batchId));
  return report(task, entry, input, output);
}

/** Publishes rows that sinks have kept back. No operator runs, so the moment of a flush changes no result. */
export async function runFlush(task: BatchContext, entry: OffsetLogEntry, dueBy: number): Promise<void> {
  const { checkpoint, sinks, planner, monitor } = task;
  const { batchId, revision } = entry;
  const last = checkpoint.last as Commit;
  if (entry !== checkpoint.unfinished?.entry) await checkpoint.plan(entry, undefined);
  const staged = await sinks.flush(planner.epochOf(entry), dueBy, last.receipts);
  const commit = { ...last, batchId, revision, attempt: planner.attempt, ...staged };
  monitor?.step('commit');
  await checkpoint.commit(commit);
  monitor?.step('publish');
  await sinks.publish(commit.receipts);
  await checkpoint.cleaner.cleanUp(commit, () => sinks.sweep(checkpoint, batchId));
}

async function compute(task: BatchContext, entry: OffsetLogEntry, input: SourceBatch): Promise<BatchOutput> {
  const { pipeline, planner } = task;
  planner.warnOfStepBack(entry);
  await pipeline.state.snapshotIfDue(planner.epochOf(entry));
  const output = await pipeline.run(input, entry);
  if (task.plan.strict) refuseRejects(output.rejects, true);
  if (input.rows.length > 0) task.sizer.observe(output.fanOut);
  return output;
}

/** Writes the state's deltas, the source's positions and the sinks' hidden output. Gives the commit that names them. */
async function stage(
  { plan, checkpoint, source, pipeline, sinks, planner, replanner }: BatchContext,
  entry: OffsetLogEntry,
  input: SourceBatch,
  output: BatchOutput,
): Promise<Commit> {
  const epoch: Epoch = planner.epochOf(entry);
  const { watermark } = output;
  await replanner.beforeStaging(entry);
  sinks.writeWatermark({
    watermark,
    clock: monotonicTime(entry),
    hadRows: input.rows.length > 0,
    offset: source.offset,
  });
  const [deltaBytes, positions, staged] = await allSettledOrThrow([
    pipeline.state.writeDeltas(epoch),
    checkpoint.positions.write(epoch, input.moved),
    sinks.stage(epoch, output),
  ]);
  if (plan.strict) refuseRejects(output.rejects, true);
  const bytes = (input.input ?? []).reduce((sum, block) => sum + block.length, deltaBytes);
  const retention = retentionAfter(checkpoint.last?.retention, { ...entry, bytes }, plan.retainBatches);
  return {
    batchId: entry.batchId,
    attempt: epoch.attempt,
    source: planner.sourceIdentity,
    clock: entry.clock,
    setBack: entry.setBack,
    eventTime: planner.eventTimeAfter(entry, output.eventTimeStats),
    drained: entry.drains || checkpoint.isDrained,
    positions,
    readerState: input.readerState,
    operators: pipeline.state.retain(retention.oldest - 1),
    retention,
    revision: entry.revision,
    continues: entry.slice && entry.slice.to < entry.slice.rows ? entry : undefined,
    ...staged,
  };
}

function report(task: BatchContext, entry: OffsetLogEntry, input: SourceBatch, output: BatchOutput): CommittedBatch {
  const { pipeline } = task;
  const { rows, rejects, futureRows } = output;
  const { stateRows, heldRows } = pipeline.counts;
  const inputRows = input.rows.length + input.rejects.length;
  const lateRows = rejects.filter((reject) => reject.kind === 'late').length;
  const warning = describeMostlyRejected(entry.batchId, rejects, inputRows + (input.waitingRows ?? 0));
  if (warning) task.warn('mostly-rejected', warning);
  task.planner.warnOfLaggard(entry);
  const progress = {
    batchId: entry.batchId,
    inputRows,
    outputRows: rows.length,
    rejectedRows: rejects.length - lateRows,
    lateRows,
    futureRows,
    ...(input.tombstones !== undefined && { tombstones: input.tombstones }),
    stateRows,
    heldRows,
    watermark: pipeline.watermarkRule ? Math.max(0, entry.watermark ?? 0) : null,
    durationMs: task.lap(),
  };
  task.monitor?.batch({ progress, rejects, backlog: input.backlog, stateBytes: pipeline.state.liveBytes });
  return { rows, rejects, progress };
}
