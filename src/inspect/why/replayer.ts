import { resolve } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import { logFirstOutage } from '../../base/retry.js';
import type { LoggedInputs } from '../../checkpoint/log-files.js';
import type { Commit, OffsetLogEntry, SourceRef } from '../../checkpoint/records.js';
import { isSameSource } from '../../checkpoint/source-identity.js';
import { emptyBatch } from '../../columns/batch.js';
import type { Environment, Warn } from '../../contracts/context.js';
import type { ResolvedSchema, SourceBatch, SourceReader } from '../../contracts/source.js';
import type { QueryPlan } from '../../engine/plan.js';
import { sliceOf } from '../../engine/replanning.js';
import type { History } from '../history.js';

/** Reads the input of committed batches again, in order. It takes no new input, and writes to no server. */
export class InputReplayer {
  /** Only an outage is worth a line. A source's other warnings are meant for a running query. */
  private readonly warn: Warn = logFirstOutage((line) => this.environment.log(line));
  private open: { readonly plan: QueryPlan; readonly reader: SourceReader } | undefined;

  constructor(
    private readonly history: History,
    private readonly environment: Environment,
    private readonly stopping: AbortSignal,
  ) {}

  /** After a failure, `close` must be called before the next read. */
  async read(
    plan: QueryPlan,
    { entry: planned, inputs }: { entry: OffsetLogEntry; inputs: LoggedInputs },
    before: Commit | undefined,
  ): Promise<Pick<SourceBatch, 'rows' | 'rejects'> & { readonly resolvedSchema: ResolvedSchema }> {
    const entry = { ...planned.sources[0], input: inputs.get(planned.sources[0].id) };
    if (this.open?.plan !== plan) {
      await this.close();
      if (planned.storedCommand === undefined) checkSource(plan, entry, this.history.location);
      this.open = { plan, reader: await this.openReader(plan, before) };
    }
    const { reader } = this.open;
    const batch = entry.ranges.length > 0 ? sliceOf(await reader.replay(entry), planned.slice) : undefined;
    const resolvedSchema = reader.resolvedSchema as ResolvedSchema;
    // The query itself went on without some input here, as skipMissing allows.
    const gap = batch?.rejects.find(({ kind }) => kind === 'gap');
    if (gap) throw new MillraceError('INPUT_GONE', `${gap.origin?.source}: ${gap.reason}`);
    return { rows: batch?.rows ?? emptyBatch(resolvedSchema.fields), rejects: batch?.rejects ?? [], resolvedSchema };
  }

  async close(): Promise<void> {
    const { open } = this;
    this.open = undefined;
    await open?.reader.close();
  }

  private openReader(plan: QueryPlan, before: Commit | undefined): Promise<SourceReader> {
    const {
      sources: [{ source, schema }],
      batchRows,
      readAheadShare,
      spareRetries,
    } = plan;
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
      readerState: before?.sources[0].readerState,
      ownFolders: [],
      label: undefined,
      onlyReplays: true,
      failsOnGap: true,
      pinned: undefined,
      pin: async () => undefined,
    });
  }
}

function checkSource({ sources: [{ source }] }: QueryPlan, entry: SourceRef, location: string): void {
  const identity = source.identify(resolve(location));
  if (isSameSource(entry.identity, identity)) return;
  throw new MillraceError(
    'CHECKPOINT_MISMATCH',
    `The checkpoint ${location} has read ${entry.identity[0]}, and this job reads ${identity[0]}.\nName the job that wrote it, and run this from the folder that the job runs in.`,
  );
}
