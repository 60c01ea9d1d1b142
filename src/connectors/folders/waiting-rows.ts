import { ByteReader, ByteWriter } from '../../base/bytes.js';
import { errorWithRemedy, hasCode } from '../../base/errors.js';
import { sameJson } from '../../base/json.js';
import type { ColumnBatch } from '../../columns/batch.js';
import { packBatch, unpackBatch } from '../../columns/packing.js';
import { concatBatches } from '../../columns/reshape.js';
import { widthOf } from '../../columns/sparse.js';
import type { Epoch } from '../../contracts/context.js';
import type { SinkContext } from '../../contracts/sink.js';
import { frameBlocks, unframeBlocks } from '../../storage/blocks.js';
import { joinLocation } from '../../storage/locations.js';
import type { Staging } from './staging.js';

// They are merged in memory.
const MOST_BYTES = 64 * 2 ** 20;

/** A hidden file of packed rows. One of level 0 is a batch, and one of a higher level is several of the level below. */
type Segment = readonly [name: string, bytes: number, level: number];

/** Committed rows that no published file has yet, oldest first, and the clock of the first. */
export type Waiting = { readonly since: number; readonly segments: readonly Segment[] };

export function segmentNames(waiting: Waiting | undefined): string[] {
  return waiting?.segments.map(([name]) => name) ?? [];
}

/** Whether `rows` are too many to wait with the others. */
export function overflows(waiting: Waiting | undefined, rows: ColumnBatch): boolean {
  const bytes = waiting?.segments.reduce((sum, [, size]) => sum + size, 0) ?? 0;
  return bytes + 8 * rows.length * widthOf(rows.fields) > MOST_BYTES;
}

/** Batches that follow one another with the same columns become one. */
function joinAlike(batches: readonly ColumnBatch[]): ColumnBatch[] {
  const runs: ColumnBatch[][] = [];
  for (const batch of batches.filter(({ length }) => length > 0)) {
    const run = runs.at(-1);
    if (run && sameJson(run[0].fields, batch.fields)) run.push(batch);
    else runs.push([batch]);
  }
  return runs.map((run) => concatBatches(run[0].fields, run));
}

function pack(batch: ColumnBatch): Uint8Array {
  const out = new ByteWriter();
  packBatch(out, { ...batch, originOf: undefined });
  return out.written();
}

/** The segments of a sink with `rollAfter`. They never change: a commit that no longer lists one has it removed. */
export class Segments {
  constructor(
    private readonly staging: Staging,
    private readonly context: SinkContext,
    private readonly wayOn: () => string,
  ) {}

  /** The newest segments join the rows whenever enough have one level, so that there are few however long rows wait. */
  async add(epoch: Epoch, waiting: Waiting | undefined, rows: ColumnBatch): Promise<Waiting> {
    const { since = epoch.clock, segments = [] } = waiting ?? {};
    const others = this.context.compaction.segments - 1;
    let kept = segments.length;
    let level = 0;
    for (; segments[kept - others]?.[2] === level; level++) kept -= others;
    const blocks = (await this.merge(segments.slice(kept), rows)).map(pack);
    const name = this.staging.names.hidden(epoch, 'waiting');
    await this.staging.write(name, frameBlocks(name, blocks));
    return {
      since,
      segments: [...segments.slice(0, kept), [name, blocks.reduce((sum, { length }) => sum + length, 0), level]],
    };
  }

  /** The rows of `segments` and then `rows`, in as few batches as their columns allow. */
  async merge(segments: readonly Segment[], rows?: ColumnBatch): Promise<ColumnBatch[]> {
    const batches: ColumnBatch[] = [];
    for (const [name] of segments) batches.push(...(await this.read(name)));
    return joinAlike(rows ? [...batches, rows] : batches);
  }

  /** Without the segments that cannot be read. */
  async salvage(waiting: Waiting | undefined): Promise<Waiting | undefined> {
    const segments: Segment[] = [];
    for (const segment of waiting?.segments ?? []) {
      try {
        await this.read(segment[0]);
        segments.push(segment);
      } catch (error) {
        if (!hasCode(error, 'OUTPUT_MISSING')) throw error;
        this.context.warn('lost-segment', `${error.fault}. The query goes on without them.`);
      }
    }
    return waiting && segments.length > 0 ? { ...waiting, segments } : undefined;
  }

  private async read(name: string): Promise<ColumnBatch[]> {
    const path = joinLocation(this.staging.folder, name);
    const refuse = (damage: string): Error =>
      errorWithRemedy(
        'OUTPUT_MISSING',
        `${path} ${damage}, and held rows that waited for rollAfter`,
        `Restore it from a backup. ${this.wayOn()}`,
      );
    const batches: ColumnBatch[] = [];
    for await (const block of unframeBlocks(name, await this.staging.read(name), refuse))
      batches.push(unpackBatch(new ByteReader(block)));
    return batches;
  }
}
