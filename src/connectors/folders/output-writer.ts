import { join } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import { forEachConcurrently } from '../../base/promises.js';
import { withCommas } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import type { Epoch, Warn } from '../../contracts/context.js';
import type { SinkContext, SinkWriter } from '../../contracts/sink.js';
import type { Body, Disk } from '../../contracts/storage.js';
import { isS3, joinLocation, resolveLocation } from '../../storage/locations.js';
import { MarkedOwnership } from './marked-ownership.js';
import { isMark, type Marks, markerNames } from './markers.js';
import type { Ownership } from './ownership.js';
import { ParquetLayout, type StoredLayout } from './parquet-layout.js';
import type { Partitioning } from './partitions.js';
import { SharedOwnership } from './shared-ownership.js';
import type { Staged, Staging } from './staging.js';
import { overflows, Segments, segmentNames, type Waiting } from './waiting-rows.js';

export interface OutputFolder {
  readonly folder: string;
  /** The end of its files' names. */
  readonly extension: string;
  readonly partitioning: Partitioning;
  /** In milliseconds. With 0, each batch is published at once. */
  readonly rollAfter: number;
  encode(rows: ColumnBatch, warn: Warn): Body;
}

export type Receipt = Staged & {
  readonly marks: Marks;
  /** Where a shared folder was, by which its sink is known without a request. */
  readonly place?: string;
  readonly partitionBy: string;
  /** Of a Parquet folder, unless format 1 began it. */
  readonly layout?: StoredLayout;
  readonly waiting?: Waiting;
  /** The segments whose rows have gone into other files. */
  readonly spent: readonly string[];
};

const MANY_FILES = 1000;

/** Whether a folder has any hidden file that a receipt names. No two sinks give one the same name. */
export async function isReceiptOf(folder: string, receipt: Receipt, disk: Disk): Promise<boolean> {
  const { marks, files, waiting, place = marks[1] } = receipt;
  if (isS3(folder) || place === resolveLocation(folder)) return place === resolveLocation(folder);
  const names = [...markerNames(marks), files[0]?.[0] ?? segmentNames(waiting)[0] ?? []].flat();
  return (await Promise.all(names.map((name) => disk.exists(join(folder, name))))).includes(true);
}

/** Appends files to a folder that belongs to one query. */
export class OutputWriter implements SinkWriter<Receipt> {
  private readonly ownership: Ownership;
  private readonly segments: Segments;
  private layout: ParquetLayout | undefined;
  private last: Receipt | undefined;
  private waiting: Waiting | undefined;

  constructor(
    private readonly output: OutputFolder,
    private readonly staging: Staging,
    private readonly context: SinkContext<Receipt>,
  ) {
    this.ownership = new (context.isShared ? SharedOwnership : MarkedOwnership)(staging, output.extension, context);
    this.segments = new Segments(this.staging, context, () => this.ownership.toTakeItAsItIs('without those rows'));
  }

  get dueAt(): number | undefined {
    return this.waiting && this.waiting.since + this.output.rollAfter;
  }

  async open(): Promise<void> {
    const { ownership, staging } = this;
    const { receipt, nextBatchId, warn } = this.context;
    await ownership.verify(receipt?.marks);
    if (receipt) {
      if (!ownership.isUnmarked) this.checkPartitioning(receipt);
      this.waiting = ownership.isUnmarked ? await this.segments.salvage(receipt.waiting) : receipt.waiting;
      await this.checkStaged(receipt);
    } else if (nextBatchId > 0)
      warn('new-output', `${staging.folder} is a new output of this checkpoint: it gets no rows of earlier batches.`);
    this.layout = receipt?.layout && new ParquetLayout(this.output.partitioning, receipt.layout);
    this.last = receipt;
  }

  async stage(epoch: Epoch, rows: ColumnBatch): Promise<Receipt> {
    const { waiting } = this;
    if (epoch.clock >= (waiting?.since ?? epoch.clock) + this.output.rollAfter || overflows(waiting, rows))
      return this.flush(epoch, rows);
    await this.prepare();
    return this.receiptOf(
      epoch,
      { files: [] },
      rows.length > 0 ? await this.segments.add(epoch, waiting, rows) : waiting,
    );
  }

  async flush(epoch: Epoch, rows?: ColumnBatch): Promise<Receipt> {
    const { partitioning, encode, folder } = this.output;
    const { warn } = this.context;
    await this.prepare();
    const batches = this.waiting ? await this.segments.merge(this.waiting.segments, rows) : rows?.length ? [rows] : [];
    const files = batches.flatMap(
      (batch) =>
        this.layout?.filesOf(batch) ??
        partitioning.split(batch).map(({ subfolder, rows }) => ({ subfolder, encode: () => encode(rows, warn) })),
    );
    if (files.length > MANY_FILES)
      warn(
        'many-files',
        `Batch ${epoch.batchId} writes ${withCommas(files.length)} files to ${folder}, which is slow to write and to read. Give partitionBy columns with fewer values.`,
      );
    return this.receiptOf(epoch, await this.staging.stage(epoch, files), undefined);
  }

  async publish(receipt: Receipt): Promise<void> {
    const isRecovery = receipt === this.context.receipt;
    // Recovery leaves a folder without a marker as it is.
    const hasMoved = !(isRecovery && this.ownership.isUnmarked) && (await this.ownership.advance(receipt.marks));
    // What a run renamed just before it died may not be durable yet, so recovery syncs even if nothing is left to do.
    if (hasMoved || isRecovery) await this.staging.publish(receipt, receipt.spent);
  }

  async sweep(batchId: number): Promise<void> {
    await this.staging.discard(segmentNames(this.last?.waiting), batchId);
  }

  private async prepare(): Promise<void> {
    if (this.last) await this.ownership.verify(this.last.marks);
    await this.ownership.claim();
    if (!this.last && this.output.extension === 'parquet')
      this.layout = await ParquetLayout.claim(this.staging, this.output.partitioning);
  }

  private receiptOf(epoch: Epoch, staged: Staged, waiting: Waiting | undefined): Receipt {
    const kept = segmentNames(waiting);
    const spent = segmentNames(this.last?.waiting).filter((name) => !kept.includes(name));
    const marks = this.ownership.marksFor(epoch, staged.files.length > 0 || waiting !== this.last?.waiting);
    this.waiting = waiting;
    const place = this.context.isShared ? resolveLocation(this.output.folder) : undefined;
    this.last = {
      marks,
      place,
      partitionBy: this.output.partitioning.description,
      layout: this.layout?.stored,
      ...staged,
      waiting,
      spent,
    };
    return this.last;
  }

  /** No file of a batch is published before its marker has moved, so until then no consumer can have taken one. */
  private async checkStaged({ marks, files, backups }: Receipt): Promise<void> {
    const { staging, ownership } = this;
    if (ownership.mark !== marks[0] || !isMark(marks[1])) return;
    const absent: string[] = [];
    await forEachConcurrently([...files.entries()], async ([i, [hidden, path]]) => {
      if (!(await staging.has(backups?.[i][0] ?? hidden)) && !(await staging.has(path))) absent.push(path);
    });
    if (absent.length === 0) return;
    // Another owner may have published them meanwhile.
    await ownership.verify(marks);
    if (ownership.mark !== marks[0]) return;
    throw new MillraceError(
      'OUTPUT_MISSING',
      `${joinLocation(staging.folder, absent.sort()[0])} is committed, but was never published there, so the folder is an older copy, or has lost hidden files.\n` +
        `Put the newer folder back, or a checkpoint that is as old. ${ownership.toTakeItAsItIs('without the rows of its batch')}`,
    );
  }

  private checkPartitioning({ partitionBy }: Receipt): void {
    const { folder, partitioning } = this.output;
    if (partitioning.isDescribedBy(partitionBy)) return;
    throw new MillraceError(
      'OUTPUT_IN_USE',
      `${folder} is partitioned by ${partitionBy}, and this job partitions it by ${partitioning.description}.\n` +
        `Undo the change, or use a new folder and checkpoint. ${this.ownership.toTakeItAsItIs('with a mix that many readers refuse')}`,
    );
  }
}
