import { resolve } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import { logFirstOutage } from '../../base/retry.js';
import type { Commit, OffsetLogEntry } from '../../checkpoint/records.js';
import { isSameSource } from '../../checkpoint/source-identity.js';
import { emptyBatch } from '../../columns/batch.js';
import type { Environment, Warn } from '../../contracts/context.js';
import type { ResolvedSchema, SourceBatch, SourceOffsets, SourceReader } from '../../contracts/source.js';
import type { QueryPlan } from '../../engine/plan.js';
import { sliceOf } from '../../engine/replanning.js';
import type { History } from '../history.js';

/** Reads the input of committed batches again, in their order. It takes no new input, and tells no server. */
export class Replays {
  /** A source's other warnings are for a running query. */
  private readonly warn: Warn = logFirstOutage((line) => this.environment.log(line));
  private open: { readonly job: QueryPlan; readonly reader: SourceReader } | undefined;

  constructor(
    private readonly history: History,
    private readonly environment: Environment,
    private readonly stopping: AbortSignal,
  ) {}

  /** After a failure, it has to be closed before it reads on. */
  async read(
    job: QueryPlan,
    plan: OffsetLogEntry & SourceOffsets,
    before: Commit | undefined,
  ): Promise<Pick<SourceBatch, 'rows' | 'rejects'> & { readonly resolvedSchema: ResolvedSchema }> {
    if (this.open?.job !== job) {
      await this.close();
      if (plan.storedCommand === undefined) checkSource(job, plan, this.history.location);
      this.open = { job, reader: await this.readerOf(job, before) };
    }
    const { reader } = this.open;
    const batch = plan.ranges.length > 0 ? sliceOf(await reader.replay(plan), plan.slice) : undefined;
    const resolvedSchema = reader.resolvedSchema as ResolvedSchema;
    const gap = batch?.rejects.find(({ kind }) => kind === 'gap');
    if (gap) throw new MillraceError('INPUT_GONE', `${gap.origin?.source}: ${gap.reason}`);
    return { rows: batch?.rows ?? emptyBatch(resolvedSchema.fields), rejects: batch?.rejects ?? [], resolvedSchema };
  }

  async close(): Promise<void> {
    const { open } = this;
    this.open = undefined;
    await open?.reader.close();
  }

  private readerOf(job: QueryPlan, before: Commit | undefined): Promise<SourceReader> {
    const { source, schema, batchRows, readAheadShare, spareRetries } = job;
    return source.open({
      queryId: this.history.queryId,
      task: this.history.task,
      follows: false,
      stopping: this.stopping,
      scheduler: this.environment.scheduler,
      warn: this.warn,
      schema,
      batchRows,
      readAheadShare,
      spareRetries,
      positions: new Map(),
      readerState: before?.readerState,
      ownFolders: [],
      label: undefined,
      onlyReplays: true,
      failsOnGap: true,
      pinned: undefined,
      pin: async () => undefined,
    });
  }
}

function checkSource({ source }: QueryPlan, plan: OffsetLogEntry, location: string): void {
  const identity = source.identify(resolve(location));
  if (isSameSource(plan.source, identity)) return;
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The checkpoint ${location} has read ${plan.source[0]}, and this job reads ${identity[0]}.\nName the job that wrote it, and run this from the folder that the job runs in.`,
  );
}
