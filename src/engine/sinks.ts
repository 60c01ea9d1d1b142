import type { Json } from '../base/json.js';
import { allSettledOrThrow } from '../base/promises.js';
import type { Checkpoint } from '../checkpoint/checkpoint.js';
import type { Commit } from '../checkpoint/records.js';
import { checkpointSpool, sweepSpool } from '../checkpoint/spool.js';
import type { ColumnBatch } from '../columns/batch.js';
import type { Environment, Epoch, QueryContext, Reject, StorageContext } from '../contracts/context.js';
import type { SinkContext, SinkOf, SinkWriter, WatermarkStatus } from '../contracts/sink.js';
import { resolveLocation } from '../storage/locations.js';
import type { BatchOutput } from './pipeline.js';
import type { QueryPlan } from './plan.js';
import { checkRemovable } from './removed-sinks.js';
import { nameSinks } from './sink-names.js';

/** The sinks' part of a commit. */
type Staged = Pick<Commit, 'receipts' | 'waiting' | 'folders'>;

interface Opened<Content> {
  /** Of its receipt. */
  readonly name: string;
  readonly writer: SinkWriter<Content>;
  readonly folder: string | undefined;
}

/** All of a query's sinks, and its rejected rows, as one. */
export class Sinks {
  private readonly outputs: Opened<ColumnBatch>[] = [];
  private rejected: Opened<readonly Reject[]> | undefined;
  /** The sinks of the last commit that the job no longer has. */
  private removed: string[] = [];

  /** Opens the sinks, and publishes the last commit again. After a failure too, it has to be closed. */
  async open(
    plan: QueryPlan,
    checkpoint: Checkpoint,
    context: QueryContext & StorageContext & Pick<Environment, 'compaction'>,
  ): Promise<void> {
    const { last, nextBatchId, unfinished, storage } = checkpoint;
    const shared = {
      ...context,
      nextBatchId,
      interrupted: unfinished !== undefined,
      checkpoint: storage.locate(''),
      rejectedFolder: plan.rejects.folder,
      isShared: storage.sharing !== undefined,
      confirm: () => checkpoint.confirm(),
    };
    const rejectsName = `${plan.rejects.type}-0`;
    const names = await nameSinks(plan.sinks, last?.receipts ?? {}, context.disk);
    this.removed = Object.keys(last?.receipts ?? {}).filter((name) => !names.includes(name) && name !== rejectsName);
    const contextOf = (name: string): SinkContext => ({
      ...shared,
      name,
      spool: checkpointSpool(checkpoint, name),
      receipt: last?.receipts[name],
    });
    for (const name of this.removed) await checkRemovable(plan, last as Commit, contextOf(name));
    const open = async <Content>(sink: SinkOf<Content>, name: string): Promise<Opened<Content>> => ({
      name,
      folder: sink.folder && resolveLocation(sink.folder),
      writer: await sink.open(contextOf(name)),
    });
    for (const [i, sink] of plan.sinks.entries()) this.outputs.push(await open(sink, names[i]));
    this.rejected = await open(plan.rejects, rejectsName);
    // The last run may have ended between its commit and the end of publishing.
    if (last) await this.publish(last.receipts);
  }

  /** When rows that were kept back are next due. Infinity if there are none. */
  get dueAt(): number {
    return Math.min(...this.outputs.map(({ writer }) => writer.dueAt ?? Number.POSITIVE_INFINITY));
  }

  /** Whether a sink passes the watermark on, so that each rise of it is worth a batch. */
  get forwardWatermark(): boolean {
    return this.outputs.some(({ writer }) => writer.watermarks);
  }

  isWatermarkDue(status: WatermarkStatus): boolean {
    return this.outputs.some(({ writer }) => writer.watermarks?.isDue(status));
  }

  writeWatermark(status: WatermarkStatus): void {
    for (const { writer } of this.outputs) writer.watermarks?.write(status);
  }

  /** The rejected rows come last, since a sink may add to them. */
  async stage(epoch: Epoch, { rows, rejects }: BatchOutput): Promise<Staged> {
    const { name, writer } = this.rejected as Opened<readonly Reject[]>;
    const reject = (row: Reject): void => void rejects.push(row);
    const receipts = await this.receiptsOf((sink) => sink.writer.stage(epoch, rows, reject));
    return this.staged({ ...receipts, [name]: await writer.stage(epoch, rejects, reject) });
  }

  /** Stages the rows that are due by `time`. The other sinks keep their receipts. */
  async flush(epoch: Epoch, time: number, last: Commit['receipts']): Promise<Staged> {
    const receipts = await this.receiptsOf(async ({ name, writer }) =>
      writer.flush && writer.dueAt !== undefined && writer.dueAt <= time ? writer.flush(epoch) : last[name],
    );
    return this.staged({ ...last, ...receipts });
  }

  async publish(receipts: Commit['receipts']): Promise<void> {
    await allSettledOrThrow(
      this.all.map(({ name, writer }) => receipts[name] !== undefined && writer.publish(receipts[name])),
    );
  }

  /** Once a batch is published, nothing that other attempts have staged for it, or for an earlier one, is of use. */
  async sweep(checkpoint: Checkpoint, batchId: number): Promise<void> {
    for (const { name, writer } of this.all) {
      await writer.sweep?.(batchId);
      if (checkpoint.storage.sharing) await sweepSpool(checkpoint, name, batchId);
    }
    for (const name of this.removed) await sweepSpool(checkpoint, name, batchId);
  }

  async close(): Promise<void> {
    await allSettledOrThrow(this.all.map(({ writer }) => writer.close?.()));
  }

  private get all(): Opened<never>[] {
    return this.rejected ? [...this.outputs, this.rejected] : this.outputs;
  }

  private async receiptsOf(receiptOf: (sink: Opened<ColumnBatch>) => Promise<Json>): Promise<Commit['receipts']> {
    const receipts = await allSettledOrThrow(this.outputs.map(receiptOf));
    return Object.fromEntries(this.outputs.map(({ name }, i) => [name, receipts[i]]));
  }

  private staged(receipts: Commit['receipts']): Staged {
    return {
      receipts,
      waiting: this.outputs.flatMap(({ name, writer }) => (writer.dueAt === undefined ? [] : [name])),
      folders: Object.fromEntries(this.outputs.flatMap(({ name, folder }) => (folder ? [[name, folder]] : []))),
    };
  }
}
