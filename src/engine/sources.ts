import { resolve } from 'node:path';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import { mismatch } from '../checkpoint/faults.js';
import { isSameSource, wasFileSource } from '../checkpoint/source-identity.js';
import type { QueryContext } from '../contracts/context.js';
import type { SourceContext, SourceOffsets, SourceReader } from '../contracts/source.js';
import type { QueryPlan } from './plan.js';

/** Opens a query's source where the checkpoint says that it stopped. */
export class Sources {
  /** What the offset log and the commit log record of the source, to notice when a job reads another. */
  readonly identity: readonly string[];
  /** Set by `open`. */
  reader!: SourceReader;

  constructor(
    private readonly plan: QueryPlan,
    private readonly checkpoint: Checkpoint,
    private readonly queryContext: QueryContext & Pick<SourceContext, 'budget'>,
  ) {
    this.identity = plan.source.identify(resolve(plan.checkpoint ?? '.'));
  }

  async open(): Promise<void> {
    await this.checkIdentity();
    this.reader = await this.plan.source.open(this.context);
  }

  /** Counts a planned batch with a second reader, so that the positions of the query's own stay where they are. */
  async countRows(offsets: SourceOffsets): Promise<number> {
    const reader = await this.plan.source.open({
      ...this.context,
      budget: undefined,
      label: undefined,
      onlyReplays: true,
    });
    try {
      return (await reader.replay(offsets)).rows.length;
    } finally {
      await reader.close();
    }
  }

  async close(): Promise<void> {
    await this.reader?.close();
  }

  private get context(): SourceContext {
    const { plan, checkpoint } = this;
    const folders = [plan.checkpoint, plan.rejects.folder, ...plan.sinks.map((sink) => sink.folder)];
    return {
      ...this.queryContext,
      schema: plan.schema,
      batchRows: plan.batchRows,
      readAheadShare: plan.readAheadShare,
      strict: plan.strict,
      // The system's temporary folder is often in memory.
      spillFolder: checkpoint.lockedFolder,
      positions: checkpoint.positions.all,
      readerState: checkpoint.last?.readerState,
      ownFolders: folders.filter((folder) => folder !== undefined),
      label: plan.checkpoint === undefined ? undefined : `millrace-${plan.name ?? checkpoint.queryId.slice(0, 8)}`,
      pinned: checkpoint.pinned,
      pin: (start) => checkpoint.pin(start),
    };
  }

  private async checkIdentity(): Promise<void> {
    const { checkpoint, identity } = this;
    const { last, unfinished, storage } = checkpoint;
    const stored = (last ?? unfinished?.entry)?.source;
    if (!stored || isSameSource(stored, identity)) return;
    if (!last && !unfinished?.entry.logged) return checkpoint.discardEntry();
    const areFiles = wasFileSource(stored) && this.plan.source.type === 'files';
    throw mismatch(
      storage.locate(''),
      `its source was ${stored[0]}, and is now ${identity[0]}`,
      areFiles ? 'Read from a folder or glob to add files over time' : undefined,
    );
  }
}
