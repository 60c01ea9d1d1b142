import { join } from 'node:path';
import { MillraceError } from '../../base/errors.js';
import type { Json } from '../../base/json.js';
import { withCommas } from '../../base/text.js';
import type { ColumnBatch } from '../../columns/batch.js';
import type { Epoch, Warn } from '../../contracts/context.js';
import type { SinkContext, SinkWriter } from '../../contracts/sink.js';
import type { Body, Disk } from '../../contracts/storage.js';
import { isS3, placeIn, resolvePlace } from '../../storage/places.js';
import { MarkedOwnership, markerNames } from './marked-ownership.js';
import { type Marks, type Ownership, PlainOwnership } from './ownership.js';
import type { Partitioning } from './partitions.js';
import { isUnlocked, type StagedFile, type Staging } from './staging.js';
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

type Receipt = {
  readonly marks: Marks;
  readonly partitionBy: string;
  readonly files: readonly StagedFile[];
  readonly waiting?: Waiting;
  /** The segments whose rows have gone into other files. */
  readonly spent: readonly string[];
};

const MANY_FILES = 1000;

/** Whether a folder has any hidden file that a receipt names. No two sinks give one the same name. */
export async function isReceiptOf(folder: string, receipt: Json, disk: Disk): Promise<boolean> {
  const { marks, files, waiting } = receipt as Receipt;
  if (isS3(folder) || marks[1] === resolvePlace(folder)) return marks[1] === resolvePlace(folder);
  const names = [...markerNames(marks), files[0]?.[0] ?? segmentNames(waiting)[0] ?? []].flat();
  return (await Promise.all(names.map((name) => disk.exists(join(folder, name))))).includes(true);
}

/** Appends files to a folder that belongs to one query. */
export class OutputWriter implements SinkWriter {
  private readonly output: OutputFolder;
  private readonly context: SinkContext;
  private readonly ownership: Ownership;
  private readonly staging: Staging;
  private readonly isUnlocked: boolean;
  private readonly segments: Segments;
  private last: Receipt | undefined;
  private waiting: Waiting | undefined;

  constructor(output: OutputFolder, staging: Staging, context: SinkContext) {
    this.output = output;
    this.context = context;
    this.staging = staging;
    this.isUnlocked = isUnlocked(output.folder, context);
    this.ownership = new (this.isUnlocked ? PlainOwnership : MarkedOwnership)(staging, output.extension, context);
    this.segments = new Segments(this.staging, context, () => this.ownership.toTakeItAsItIs('without those rows'));
  }

  get dueAt(): number | undefined {
    return this.waiting && this.waiting.since + this.output.rollAfter;
  }

  async recover(): Promise<void> {
    const { ownership, staging } = this;
    const { nextBatchId, interrupted, warn } = this.context;
    const receipt = this.context.receipt as Receipt | undefined;
    await ownership.verify(receipt?.marks);
    if (receipt) {
      if (!ownership.isUnmarked) this.checkPartitioning(receipt);
      this.waiting = ownership.isUnmarked ? await this.segments.salvage(receipt.waiting) : receipt.waiting;
      const mayBeUnpublished = !ownership.isUnmarked && (await ownership.advance(receipt.marks));
      // What a run renamed just before it died may not be durable yet, so this syncs even if nothing is left to do.
      await staging.publish(receipt.files, receipt.spent);
      if (mayBeUnpublished) await this.warnOfAbsent(receipt);
    } else if (nextBatchId > 0)
      warn('new-output', `${staging.folder} is a new output of this checkpoint: it gets no rows of earlier batches.`);
    if (!this.isUnlocked && (interrupted || !receipt)) await staging.discard(segmentNames(receipt?.waiting));
    this.last = receipt;
  }

  async stage(epoch: Epoch, rows: ColumnBatch): Promise<Receipt> {
    const { waiting } = this;
    if (epoch.clock >= (waiting?.since ?? epoch.clock) + this.output.rollAfter || overflows(waiting, rows))
      return this.flush(epoch, rows);
    await this.prepare();
    return this.receiptOf(epoch, [], rows.length > 0 ? await this.segments.add(epoch, waiting, rows) : waiting);
  }

  async flush(epoch: Epoch, rows?: ColumnBatch): Promise<Receipt> {
    const { partitioning, encode, folder } = this.output;
    const { warn } = this.context;
    await this.prepare();
    const batches = this.waiting ? await this.segments.merge(this.waiting.segments, rows) : rows?.length ? [rows] : [];
    const files = batches
      .flatMap((batch) => partitioning.split(batch))
      .map((part) => ({ ...part, encode: () => encode(part.rows, warn) }));
    if (files.length > MANY_FILES)
      warn(
        'many-files',
        `Batch ${epoch.batchId} writes ${withCommas(files.length)} files to ${folder}, which is slow to write and to read. Give partitionBy columns with fewer values.`,
      );
    return this.receiptOf(epoch, await this.staging.stage(epoch, files), undefined);
  }

  async publish(receipt: Json): Promise<void> {
    const { marks, files, spent } = receipt as Receipt;
    if (await this.ownership.advance(marks)) await this.staging.publish(files, spent);
  }

  async sweep(batchId: number): Promise<void> {
    if (this.isUnlocked) await this.staging.discard(segmentNames(this.waiting), batchId);
  }

  private async prepare(): Promise<void> {
    if (this.last) await this.ownership.verify(this.last.marks);
    await this.ownership.claim();
  }

  private receiptOf(epoch: Epoch, files: readonly StagedFile[], waiting: Waiting | undefined): Receipt {
    const kept = segmentNames(waiting);
    const spent = segmentNames(this.last?.waiting).filter((name) => !kept.includes(name));
    const marks = this.ownership.marksFor(epoch, files.length > 0 || waiting !== this.last?.waiting);
    this.waiting = waiting;
    this.last = { marks, partitionBy: this.output.partitioning.description, files, waiting, spent };
    return this.last;
  }

  /** A copy of the folder from just before the last batch looks like this, but so may one that a consumer has emptied. */
  private async warnOfAbsent({ files }: Receipt): Promise<void> {
    const { staging, context } = this;
    const path = files[0]?.[1];
    if (path === undefined || (await staging.has(path))) return;
    const cause = isS3(staging.folder)
      ? 'its upload was aborted, and its rows are lost'
      : 'this folder is an older copy, and lacks its rows';
    context.warn(
      'absent-output',
      `${placeIn(staging.folder, path)} is committed, but is not there. Unless it was moved away, ${cause}.`,
    );
  }

  private checkPartitioning({ partitionBy }: Receipt): void {
    const { folder, partitioning } = this.output;
    if (partitionBy === partitioning.description) return;
    throw new MillraceError(
      'OUTPUT_IN_USE',
      `${folder} is partitioned by ${partitionBy}, and this job partitions it by ${partitioning.description}.\n` +
        `Undo the change, or use a new folder and checkpoint. ${this.ownership.toTakeItAsItIs('with a mix that many readers refuse')}`,
    );
  }
}
