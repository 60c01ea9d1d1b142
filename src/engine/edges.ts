import { resolve } from 'node:path';
import { allSettledOrThrow } from '../base/promises.js';
import { Checkpoint } from '../checkpoint/checkpoint.js';
import { mismatch } from '../checkpoint/faults.js';
import { isSameSource } from '../checkpoint/source-identity.js';
import type { Environment, QueryContext, Warn } from '../contracts/context.js';
import type { TaskMonitor } from '../contracts/monitor.js';
import type { BatchBudget, SourceContext, SourceOffsets, SourceReader } from '../contracts/source.js';
import { QueryState } from '../state/query-state.js';
import { keepsRunning, type QueryPlan } from './plan.js';
import { Sinks } from './sinks.js';
import { warner } from './warnings.js';

/** Opens and closes all that a task holds outside itself: its source, its sinks, its state and its checkpoint. */
export class Edges {
  readonly sinks = new Sinks();
  readonly state = new QueryState();
  readonly warn: Warn;
  readonly monitor: TaskMonitor | undefined;
  /** Of the source, as a plan or a commit records it. */
  readonly identity: readonly string[];
  private source: SourceReader | undefined;

  /** Opens the checkpoint alone. */
  static async open(plan: QueryPlan, environment: Environment): Promise<Edges> {
    const stopper = plan.lease?.stopper ?? new AbortController();
    const storageContext = { ...environment, follows: keepsRunning(plan), stopping: stopper.signal };
    return new Edges(plan, environment, await Checkpoint.open(plan.checkpoint, storageContext, plan.lease), stopper);
  }

  private constructor(
    private readonly plan: QueryPlan,
    private readonly environment: Environment,
    readonly checkpoint: Checkpoint,
    readonly stopper: AbortController,
  ) {
    this.monitor = environment.monitor?.(plan.lease?.task);
    this.warn = warner(environment, plan.name, this.monitor);
    this.identity = plan.source.identify(resolve(plan.checkpoint ?? '.'));
  }

  async openSource(budget: BatchBudget): Promise<SourceReader> {
    await this.checkSource();
    this.source = await this.plan.source.open({ ...this.sourceContext, budget });
    return this.source;
  }

  /** Reads a planned batch apart from the query's own reader, whose positions stay where they are. */
  async countRows(plan: SourceOffsets): Promise<number> {
    const reader = await this.plan.source.open({ ...this.sourceContext, label: undefined, onlyReplays: true });
    try {
      return (await reader.replay(plan)).rows.length;
    } finally {
      await reader.close();
    }
  }

  openSinks(): Promise<void> {
    return this.sinks.open(this.plan, this.checkpoint, { ...this.environment, ...this.context });
  }

  interrupt(): void {
    this.stopper.abort();
    this.source?.interrupt?.();
  }

  async close(): Promise<void> {
    this.stopper.abort();
    try {
      await allSettledOrThrow([this.source?.close(), this.sinks.close(), this.state.close()]);
    } finally {
      this.monitor?.close();
      await this.checkpoint.close();
    }
  }

  private get context(): QueryContext {
    return {
      queryId: this.checkpoint.queryId,
      task: this.plan.lease?.task,
      follows: keepsRunning(this.plan),
      stopping: this.stopper.signal,
      scheduler: this.environment.scheduler,
      warn: this.warn,
    };
  }

  private get sourceContext(): SourceContext {
    const { plan, checkpoint } = this;
    return {
      ...this.context,
      schema: plan.schema,
      batchRows: plan.batchRows,
      strict: plan.strict,
      // The system's temporary folder is often in memory.
      spillFolder: checkpoint.storage.sharing ? undefined : plan.checkpoint,
      positions: checkpoint.positions.all,
      readerState: checkpoint.last?.readerState,
      ownFolders: [plan.checkpoint, plan.rejects.folder, ...plan.sinks.map((sink) => sink.folder)].filter(
        (folder) => folder !== undefined,
      ),
      label: plan.checkpoint === undefined ? undefined : `millrace-${plan.name ?? checkpoint.queryId.slice(0, 8)}`,
      pinned: checkpoint.pinned,
      pin: (start) => checkpoint.pin(start),
    };
  }

  private async checkSource(): Promise<void> {
    const { checkpoint, identity } = this;
    const { last, unfinished, storage } = checkpoint;
    const stored = (last ?? unfinished?.plan)?.source;
    if (!stored || isSameSource(stored, identity)) return;
    if (!last && !unfinished?.plan.logged) return checkpoint.discardPlan();
    const areFiles = [stored[0], identity[0]].every((each) => each.startsWith('the files'));
    throw mismatch(
      storage.locate(''),
      `its source was ${stored[0]}, and is now ${identity[0]}`,
      areFiles ? 'Read from a folder or glob to add files over time' : undefined,
    );
  }
}
